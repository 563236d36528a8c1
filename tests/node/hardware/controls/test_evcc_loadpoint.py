"""A car through evcc, against a stand-in that ranks a plan, a limit and a mode as evcc does."""

from datetime import UTC, datetime

import pytest

from node.hardware.controls.base import Command, Need
from node.hardware.wiring.faults import DeviceError
from protocol.errors import InputError
from tests.node.hardware.stand_ins import START, SetClock, causes, make_home, open_port, running, until
from tests.node.hardware.web_stand_ins import EvccStandIn

NEED = Need(20.0, START + 10 * 3600)
PAUSE, AUTO = Command("car", 0.0, START, START + 180, need=NEED), Command("car", None, START, START)
CHARGER_KW = 11.0


class Charger(EvccStandIn):
    """Without a tariff, so that a plan runs as late as it can."""

    def __init__(self, clock):
        super().__init__(clock)
        self.point = {"connected": True, "mode": "now", "limitEnergy": 0, "planEnergy": 0}
        self.car_kw, self.charged_kwh, self.by, self.counts_from_kwh = CHARGER_KW, 1.0, 0, 0.0
        self.is_old = self.ignores_plans = self.started = False
        self.refused = None

    @property
    def plan_seconds(self):
        lacks = self.point["planEnergy"] - self.charged_kwh + self.counts_from_kwh
        return 0 if self.ignores_plans or not self.point["planEnergy"] else max(3600 * lacks / CHARGER_KW, 0)

    @property
    def power_kw(self):
        self.started = self.plan_seconds and (
            self.started or self._clock.now() >= self.by - self.plan_seconds
        )
        limited = 0 < self.point["limitEnergy"] <= self.charged_kwh
        return self.car_kw * bool(self.point["connected"] and (self.started or not limited))

    def run_until(self, end):
        while self._clock.time < end:
            self.charged_kwh += self.power_kw / 360
            self._clock.time += 10

    def answer(self, method, path):
        if self.refused and self.refused in path:
            return 400, {"error": "no"}
        match method, path.removeprefix("/api/loadpoints/1/").split("/"):
            case "GET", ["plan"]:
                by = datetime.fromtimestamp(self.by, UTC).isoformat()
                return 200, {"planTime": by, "duration": int(self.plan_seconds), "power": CHARGER_KW * 1000}
            case "POST", ["plan", "energy", kwh, by]:
                self.point["planEnergy"], self.by = float(kwh), datetime.fromisoformat(by).timestamp()
                self.counts_from_kwh = 0.0 if self.is_old else self.charged_kwh
            case "DELETE", ["plan", "energy"]:
                self.point["planEnergy"] = 0
            case "POST", ["limitenergy", kwh]:
                self.point["limitEnergy"] = float(kwh)
            case _:
                return super().answer(method, path)
        return 200, {}

    def _state(self):
        point = self.point | {"chargePower": self.power_kw * 1000, "chargedEnergy": self.charged_kwh * 1000}
        state = super()._state() | {"loadpoints": [point], "vehicles": {"zoe": {"capacity": 52}}}
        state["grid"]["power"] += point["chargePower"]
        return state


@pytest.fixture
def clock():
    return SetClock()


@pytest.fixture
async def evcc(clock):
    async with Charger(clock) as stand_in:
        yield stand_in


def table(evcc, loadpoint=1):
    return {"kind": "evcc", "url": evcc.url, "loadpoint": loadpoint, "enabled": True}


@pytest.fixture
async def port(evcc, clock):
    async with open_port("car", table(evcc), clock) as opened:
        yield opened


@pytest.mark.parametrize("car_kw", [11.0, 3.7])
async def test_a_paused_car_is_ready_in_time_without_the_node(evcc, port, car_kw):
    evcc.car_kw = car_kw
    reading = await port.read()
    assert (reading.power_kw, reading.plugged, reading.unsafe) == (car_kw, True, None)
    for _ in range(3):
        await port.send(PAUSE)
    assert (evcc.power_kw, len(evcc.writes)) == (0, 2)
    evcc.run_until(NEED.by)
    assert evcc.charged_kwh - 1 == pytest.approx(NEED.energy_kwh, abs=0.1)


async def test_a_node_that_was_killed_clears_its_own_settings(evcc, port, clock):
    before = dict(evcc.point)
    await port.send(PAUSE)
    async with open_port("car", table(evcc), clock) as successor:
        assert not (await successor.read()).unsafe
        await successor.send(AUTO)
    assert evcc.point == before


@pytest.mark.parametrize(
    ("owners", "said"),
    [
        ({"mode": "off"}, "mode is 'off'"),
        ({"mode": "smart"}, "mode is 'smart'"),
        ({"limitEnergy": 10}, "of your own"),
        ({"planEnergy": 25}, "of your own"),
        ({"vehicleName": "zoe", "vehicleSoc": 40}, "knows this car's charge"),
    ],
)
async def test_what_the_owner_sets_in_evcc_stands(evcc, port, owners, said):
    before = dict(evcc.point)
    await port.send(PAUSE)
    evcc.point |= owners
    assert said in (await port.read()).unsafe.cause
    with pytest.raises(DeviceError, match=said):
        await port.send(PAUSE)
    await port.send(AUTO)
    assert evcc.point == before | owners


@pytest.mark.parametrize("trouble", [{"ignores_plans": True}, {"is_old": True}, {"refused": "plan"}], ids=str)
async def test_without_a_plan_that_holds_there_is_no_pause(evcc, port, trouble):
    vars(evcc).update(trouble)
    with pytest.raises(DeviceError):
        await port.send(PAUSE)
    assert evcc.point["limitEnergy"] == 0


async def test_a_limit_that_cannot_be_lifted_keeps_its_plan(evcc, port):
    await port.send(PAUSE)
    evcc.refused = "limitenergy"
    with pytest.raises(DeviceError, match="refused"):
        await port.send(AUTO)
    assert evcc.point["planEnergy"]


async def test_nothing_is_written_for_an_order_that_cannot_be_made_safe(evcc, port):
    for power_kw, need, said in ((5.0, NEED, "only be paused"), (0.0, None, "only under a plan")):
        with pytest.raises(DeviceError, match=said):
            await port.send(Command("car", power_kw, START, START + 180, need=need))
    evcc.point["connected"] = False
    await port.send(PAUSE)
    assert evcc.writes == []


async def test_a_loadpoint_that_is_not_there_is_named(evcc, clock):
    async with open_port("car", table(evcc, 2), clock) as port:
        with pytest.raises(DeviceError, match="loadpoint 2"):
            await port.read()


async def test_a_node_pauses_the_car_and_hands_it_back(evcc, clock):
    async def step():
        evcc.run_until(clock.time + 30)
        home.steer({"car": 0.0}, clock.time, clock.time + 900)
        await evcc.asked(4)

    tables = {
        "meter": {"kind": "evcc", "url": evcc.url},
        "control": {"car": table(evcc)},
        "charging": {"energy_kwh": 20, "ready_by": "07:00"},
    }
    with pytest.raises(InputError, match="can only pause"):
        make_home(tables, clock, {"car": {"power_kw": 11}})
    before = dict(evcc.point)
    async with running(make_home(tables, clock, {"car": {"power_kw": 11, "min_kw": 11}})) as home:
        await until(lambda: evcc.power_kw == 0, step)
        assert 15 < evcc.point["planEnergy"] < 20
        assert "evcc" not in causes(home, clock)
    assert evcc.point == before
