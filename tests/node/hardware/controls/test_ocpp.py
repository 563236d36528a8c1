"""A charger over OCPP: its port, a whole home, and the checkup."""

import asyncio
import re
import subprocess
import sys
import tomllib
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from pydantic import ValidationError

from node.devices import Equipment
from node.hardware.checkup import check_hardware
from node.hardware.controls.base import Command
from node.hardware.controls.driver import REST_SECONDS
from node.hardware.controls.ocpp import OcppControl
from node.hardware.meters.base import Sample
from node.hardware.ocpp import session
from node.hardware.settings import Hardware
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.recording import Recording
from tests.node.hardware.ocpp.charge_point import (
    CARD,
    ChargePoint,
    ForeignLink,
    PlainLink,
    listening,
    reading,
    seconds,
    table,
)
from tests.node.hardware.stand_ins import START, SetClock, causes, make_home, running, until

CAR = {"car": {"power_kw": 11.0, "min_kw": 4.2}}
METER, SERIES = {"kind": "replay"}, Recording(0, 3600, [0], [0])
SET, CLEAR = "SetChargingProfile", "ClearChargingProfile"


@pytest.fixture
def clock():
    return SetClock()


@pytest.fixture
def charger(free_port, clock):
    return ChargePoint(free_port, clock)


@asynccontextmanager
async def charging(charger, **keys):
    async with listening(charger.port, charger.clock, **keys) as port, charger:
        await charger.plug_in()
        await reading(port, plugged=True)
        yield port


def order(clock, power_kw):
    return Command("car", power_kw, clock.time, clock.time + (0 if power_kw is None else 180))


@pytest.mark.parametrize(
    ("unit", "asked_kw", "limit"),
    [
        ("Current", 7.5, 10),
        ("Current,Power", 6.9, 10),
        ("Current", 0, 0),
        ("Current", 1.4, 6),
        ("Power", 6.9, 6900),
        ("Power", 4.2, 4554),
        ("Power", 0, 0),
    ],
)
async def test_a_limit_is_in_the_chargers_unit_and_never_pauses_by_accident(
    charger, clock, unit, asked_kw, limit
):
    charger.keys["ChargingScheduleAllowedChargingRateUnit"] = unit
    async with charging(charger) as port:
        await port.send(order(clock, asked_kw))
    (profile,) = charger.profiles.values()
    assert profile["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] == limit
    assert bool(charger.amperes) == bool(asked_kw)
    assert ["min_kw = 4.2" in text for text in port.warned] == [True] * (asked_kw == 1.4)


@pytest.mark.parametrize("ahead", [0, -7200, 7200])
@pytest.mark.parametrize(("keys", "lasts"), [({}, 600), ({"grace_seconds": 0}, 180)])
async def test_a_pause_ends_without_the_node_whatever_the_chargers_clock(charger, clock, ahead, keys, lasts):
    charger.ahead = ahead
    async with listening(charger.port, clock, **keys) as port, charger:
        await charger.plug_in()
        clock.time += 30
        await charger.report()
        await reading(port, power_kw=pytest.approx(11.04))
        await port.send(order(clock, 0))
    (profile,) = charger.profiles.values()
    assert seconds(profile["validTo"]) == clock.time + ahead + lasts
    assert charger.amperes == 0
    clock.time += lasts - 1
    assert charger.amperes == 0
    clock.time += 1
    assert charger.amperes == 16


async def test_few_renewals_reach_the_charger_and_only_our_profile_is_cleared(charger, clock):
    async with charging(charger) as port:
        for clock.time in range(START, START + 3600, 45):
            await port.send(order(clock, 7 + clock.time % 2 / 10))
            assert charger.amperes == 10
        assert charger.count(SET) == 8
        await port.send(order(clock, None))
    assert (charger.asked[-1], charger.amperes) == ((CLEAR, {"id": 3347}), 16)


async def test_a_restarted_charger_is_given_its_profile_again(charger, clock):
    async with charging(charger) as port:
        await port.send(order(clock, 0))
        charger.profiles.clear()
        await charger.call("BootNotification", chargePointVendor="Stand-in", chargePointModel="One")
        await port.send(order(clock, 0))
        assert charger.amperes == 0


async def test_a_restarted_node_finds_the_charge_and_lifts_the_old_limit(charger, clock):
    async with charging(charger) as port:
        await port.send(order(clock, 0))
    async with listening(charger.port, clock) as port:
        assert await port.read() is None
        await port.send(order(clock, None))
        await charger.connect()  # With no BootNotification, and no word of its status.
        await reading(port, plugged=True)
        assert charger.amperes == 16
        await until(lambda: port._connector.transaction == charger.transaction)
        await charger.cut()
    assert charger.count("ChangeConfiguration") == 3  # All by the first run: one was refused.
    assert charger.keys["MeterValuesSampledData"] == "Energy.Active.Import.Register,Power.Active.Import"


async def test_a_silent_pause_is_no_power_and_one_that_is_not_ours_is_named(charger, clock):
    async with charging(charger) as port:
        await port.send(order(clock, 0))
        await charger.tell_status()
        clock.time += 200
        await reading(port, power_kw=0, plugged=True, at=clock.time)
        charger.profiles = {1: charger.profiles.popitem()[1]}
        await port.send(order(clock, None))
        await port.read()
        assert port.warned == []
        clock.time += 301
        await port.read()
    assert "holds the car back" in port.warned[0]


async def test_a_fault_stops_the_steering(charger):
    async with charging(charger) as port:
        await charger.call("StatusNotification", connectorId=1, status="Faulted", errorCode="GroundFailure")
        assert "GroundFailure" in (await reading(port, plugged=True, power_kw=0)).unsafe.cause


@pytest.mark.parametrize("answer", [{"status": "NotSupported"}, {"status": 4}, [], None])
async def test_anything_but_acceptance_is_a_failure(charger, clock, monkeypatch, answer):
    async with charging(charger) as port:
        charger.answers[SET] = answer
        if answer is None:
            monkeypatch.setattr(port._server.session._link, "_response_timeout", 0.05)
        with pytest.raises(session.NoAnswer if answer is None else DeviceError, match="answer"):
            await port.send(order(clock, 0))


async def test_a_connection_that_breaks_during_an_order_is_a_failure(charger, clock):
    async with charging(charger) as port:
        charger.answers[SET] = None
        sending = asyncio.create_task(port.send(order(clock, 0)))
        await until(lambda: charger.count(SET))
        await charger.cut()
        with pytest.raises(session.NoAnswer):
            await sending


async def test_a_profile_that_is_refused_because_the_car_has_just_left_is_no_fault(charger, clock):
    async with charging(charger) as port:
        charger.answers[SET] = None
        sending = asyncio.create_task(port.send(order(clock, 0)))
        await until(lambda: charger.count(SET))
        await charger.unplug()
        await charger.link.send(f'[3,"{charger.last_call}",{{"status":"Rejected"}}]')
        await sending


class House:
    """A home that wants 20 kWh by the morning. The grid meter's samples are fed by hand."""

    def __init__(self, charger):
        self.charger, self.clock, self.asked_kw = charger, charger.clock, 0.0
        tables = {
            "meter": METER,
            "control": {"car": table(charger.port, enabled=True)},
            "charging": {"energy_kwh": 20.0, "ready_by": "07:00"},
        }
        self.home = make_home(tables, self.clock, CAR, series=SERIES)
        self.driver = self.home._drivers["car"]

    def steer(self, asked_kw):
        self.asked_kw, now = asked_kw, self.clock.time
        self.home.take_grid(Sample(now, 0.5 + 0.69 * self.charger.amperes))
        self.home.steer({"car": asked_kw}, now, now + 900)

    async def wait(self, span):
        for _ in range(int(span // 60)):
            self.clock.time += 60
            self.steer(self.asked_kw)
            await self.charger.report()
            await until(lambda: self.driver._reading and self.driver._reading.at == self.clock.time)

    @property
    def needs_kwh(self):
        present = self.home.present(self.clock.time)
        return present and "car" in present.controlled and -present.stored_kwh["car"]


@pytest.fixture(params=[PlainLink, ForeignLink], ids=["plain", "ocpp-rpc"])
async def house(request, free_port, clock):
    """Its car has shown its speed, and is now paused."""
    house = House(charger := ChargePoint(free_port, clock, request.param()))
    house.steer(0.0)
    async with running(house.driver):
        await until(lambda: house.driver._sent)
        async with charger:
            assert await charger.call("Authorize", idTag=CARD) == {"idTagInfo": {"status": "Accepted"}}
            await charger.call("Heartbeat")
            await charger.call("DataTransfer", vendorId="Stand-in")
            await charger.call("FirmwareStatusNotification", status="Idle")
            await charger.plug_in()
            await until(lambda: house.home.uses()["car"].get("drawing_since"))
            await house.wait(120)
            assert charger.count(SET) == 0
            await house.wait(480)  # What has been switched on stays on for ten minutes.
            await charger.is_at(0)
            await until(lambda: house.driver.is_steered(clock.time))
            assert causes(house.home, clock) == ""
            yield house


async def test_the_car_charges_through_a_lost_connection_and_is_steered_after_it(house, clock):
    charger = house.charger
    await charger.cut()
    await until(lambda: "lost its connection" in causes(house.home, clock) and not house.needs_kwh)
    clock.time += 600
    assert charger.amperes == 16
    await charger.connect()
    await house.wait(120)
    house.steer(7.0)
    await until(lambda: house.needs_kwh)
    await house.wait(600)
    await charger.is_at(10)


async def test_the_car_charges_after_a_rejected_profile(house, clock):
    charger = house.charger
    await house.wait(540)
    charger.answers[SET] = {"status": "Rejected"}
    clock.time += 60
    house.steer(7.0)
    await charger.is_at(16)
    assert "10 A, the charger answered with Rejected" in causes(house.home, clock)
    tries = charger.count(SET)
    await house.wait(REST_SECONDS - 60)
    assert (charger.count(SET), house.needs_kwh) == (tries, False)
    del charger.answers[SET]
    await house.wait(60)
    await charger.is_at(10)


async def test_an_early_unplugging_ends_the_need_and_the_next_stay_starts_afresh(house, clock):
    charger = house.charger
    assert 18 < house.needs_kwh < 20
    await charger.unplug()
    await until(lambda: house.home.uses() == {"car": {}} and not house.driver.is_steered(clock.time))
    await charger.plug_in()
    await until(lambda: house.needs_kwh == 20)
    assert (charger.amperes, causes(house.home, clock)) == (16, "")


async def test_the_car_charges_when_the_market_falls_silent(house, clock):
    house.home.steer({"car": 0.0}, clock.time, clock.time + 30)
    clock.time += 30
    await house.charger.is_at(16)


async def test_a_node_that_stops_lifts_its_limit(charger, clock):
    house = House(charger)
    house.driver._decide = lambda now: order(clock, 0)
    async with running(house.driver):
        await charger.__aenter__()
        await charger.plug_in()
        clock.time += 45
        await charger.is_at(0)
    assert charger.amperes == 16
    await charger.cut()


async def check(port, clock, seconds):
    hardware = Hardware.model_validate({"meter": METER, "control": {"car": table(port)}})
    equipment = Equipment.model_validate(CAR)
    return (await check_hardware(hardware, equipment, "UTC", clock, series=SERIES, seconds=seconds))[-1]


async def test_the_checkup_reads_the_charger_and_names_its_offline_keys(charger, clock):
    charger.keys["LocalAuthorizeOffline"], charger.transaction = "False", 7
    checking = asyncio.create_task(check(charger.port, clock, 30))
    await charger.connect()
    finding = await checking
    await charger.cut()
    assert finding.ok
    assert re.match(r"plugged in, \w+ 11.040 kW, control is off; but with LocalAuthorizeOff", finding.detail)
    assert charger.count(SET) == charger.count(CLEAR) == 0


async def test_the_checkup_says_why_no_charger_comes(free_port, clock):
    assert "Set `listen`" in (await check(free_port, clock, 0.05)).remedy
    async with listening(free_port, clock):
        assert "another program listens" in (await check(free_port, clock, 0.05)).detail


@pytest.mark.parametrize(
    "keys",
    [
        {"password": "short"},
        {"cards": []},
        {"cards": CARD},
        {"listen": ""},
        {"cert_file": "/a"},
        {"id": "a:b"},
    ],
)
def test_doubtful_settings_are_refused(keys):
    with pytest.raises(ValidationError):
        OcppControl.model_validate(table(9000, **keys))


def test_the_manuals_example_is_valid():
    page = (Path(__file__).parents[4] / "docs/ocpp.md").read_text(encoding="utf-8")
    tables = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    Equipment.model_validate({"car": tables.pop("car")})
    assert Hardware.model_validate({"meter": METER, **tables}).control.car.watchdog


def test_a_node_without_a_charger_does_not_load_the_libraries():
    code = (
        "import sys, node.hardware.live; assert not {'ocpp', 'websockets', 'jsonschema'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
