"""evcc as meter, solar meter and control, end to end against a stand-in."""

from contextlib import asynccontextmanager

import pytest

from node.devices import Equipment
from node.hardware.checkup import check_hardware
from node.hardware.controls.base import Command
from node.hardware.settings import Hardware
from node.hardware.wiring import http
from node.hardware.wiring.faults import DeviceError
from tests.node.hardware.stand_ins import BATTERY, START, SetClock, causes, make_home, running, until
from tests.node.hardware.web_stand_ins import EvccStandIn

HOLD, RELEASE = ("POST", "/api/batterymode/hold"), ("DELETE", "/api/batterymode")


@pytest.fixture
def clock():
    return SetClock()


@pytest.fixture
async def evcc(clock):
    async with EvccStandIn(clock) as stand_in:
        yield stand_in


def tables(evcc, enabled=True, **meter):
    table = {"kind": "evcc", "url": evcc.url}
    return {
        "meter": table | meter,
        "solar_meter": table,
        "control": {"battery": table | {"enabled": enabled}},
    }


async def check(evcc, clock, **keys):
    hardware = Hardware.model_validate(tables(evcc, **keys))
    equipment = Equipment.model_validate({"battery": BATTERY})
    findings = await check_hardware(hardware, equipment, "UTC", clock, seconds=0.1)
    return {finding.subject: finding for finding in findings}


@asynccontextmanager
async def node(evcc, clock):
    async with running(make_home(tables(evcc), clock, {"battery": BATTERY})) as home:
        await until(lambda: (now := home.present(clock.time)) and now.controlled and now.pv_kw)
        await until(lambda: evcc.writes)
        yield home


@asynccontextmanager
async def port(evcc, clock):
    hardware = Hardware.model_validate(tables(evcc))
    context = hardware.context(
        "control.battery", clock=clock, timezone="UTC", series=None, warn=print, patience_seconds=60
    )
    async with hardware.control.battery.connect(context) as opened:
        yield opened


async def steered(home, evcc, clock, mode="charge"):
    home.steer({"battery": 5.0 if mode == "charge" else 0.0}, clock.time, clock.time + 900)
    await until(lambda: evcc.mode == mode and home._drivers["battery"].is_steered(clock.time))


async def pass_time(home, clock, seconds):
    for _ in range(seconds // 15):
        clock.time += 15
        await until(
            lambda: (reading := home._drivers["battery"].reading(clock.time)) and reading.at == clock.time
        )


@pytest.mark.parametrize("shape", range(4))
async def test_every_shape_of_the_state_is_read_with_feiras_signs(evcc, clock, shape):
    evcc.shape = shape
    async with node(evcc, clock) as home:
        assert (home.present(START).load_kw, home.present(START).pv_kw) == pytest.approx((3.0, 2.0))
        assert home.present(START).stored_kwh == {"battery": 5.0}
        assert (await check(evcc, clock))["control.battery"].detail.startswith(
            "charge 50%, discharging 1.000 kW"
        )
        await steered(home, evcc, clock)
        found = await check(evcc, clock)
    assert found["meter"].detail.startswith("importing 6.000 kW")
    assert found["control.battery"].detail.startswith("charge 50%, charging 5.000 kW")


async def test_modes_are_kept_alive_and_handed_back(evcc, clock):
    async with node(evcc, clock) as home:
        assert evcc.writes == [RELEASE]  # An earlier run may have left a mode.
        await steered(home, evcc, clock, "hold")
        for _ in range(14):
            await pass_time(home, clock, 15)
            assert evcc.mode == "hold"
        assert set(evcc.writes[1:]) == {HOLD}
        await steered(home, evcc, clock, "charge")
        assert causes(home, clock) == ""
    assert (evcc.writes[-1], evcc.mode) == (RELEASE, None)


async def test_a_mode_is_repeated_while_and_only_while_its_lease_lasts(evcc, clock):
    async with port(evcc, clock) as battery:
        await battery.send(Command("battery", None, START, START + 180, "hold"))
        for clock.time in range(START + 5, START + 400, 5):
            await battery.read()
            assert evcc.mode == ("hold" if clock.time < START + 180 else None)
    assert evcc.writes == [HOLD] * 9 + [RELEASE]


async def test_a_mode_that_evcc_has_forgotten_is_not_revived_at_once(evcc, clock):
    async with port(evcc, clock) as battery:
        await battery.send(Command("battery", None, START, START + 180, "hold"))
        clock.time += 61
        assert "taken the battery back" in (await battery.read()).unsafe.cause
        clock.time += 120
        assert (await battery.read()).unsafe is None
        with pytest.raises(DeviceError, match="cannot be given a setpoint"):
            await battery.send(Command("battery", 1.0, clock.time, clock.time + 180))
    assert evcc.writes == [HOLD]


@pytest.mark.parametrize("renewal", [False, True], ids=["an order", "its renewal"])
@pytest.mark.parametrize(
    ("trouble", "said"),
    [
        ((400, {"error": "battery control not available"}), "status 400: 'battery control not available'"),
        ((404, "404 page not found"), "Update evcc"),
        ("drop", "broke off"),
        ("stall", "no answer in"),
    ],
    ids=["refused", "too old", "dropped", "slow"],
)
async def test_a_failed_write_hands_the_battery_back(evcc, clock, monkeypatch, trouble, said, renewal):
    async with node(evcc, clock) as home:
        if renewal:
            await steered(home, evcc, clock)
        with monkeypatch.context() as patch:
            evcc.trouble, evcc.troubled = trouble, {"POST"}
            if trouble == "stall":
                patch.setattr(http, "TIMEOUT_SECONDS", 0.2)
            clock.time += 25
            home.steer({"battery": 5.0}, clock.time, START + 900)
            await until(lambda: said in causes(home, clock) and evcc.writes.count(RELEASE) > 1)
        assert evcc.mode is None


async def test_when_evcc_cannot_be_reached_its_own_timer_ends_the_mode(evcc, clock):
    async with node(evcc, clock) as home:
        await steered(home, evcc, clock)
        evcc.trouble = "drop"
        await until(lambda: home.present(clock.time) is None)
        clock.time += 61
        assert evcc.mode is None
        evcc.trouble = None
        assert not (await until(lambda: home.present(clock.time))).controlled
        clock.time += 130
        await until(lambda: (now := home.present(clock.time)) and now.controlled)


async def test_a_battery_that_ignores_its_mode_is_handed_back(evcc, clock):
    evcc.obeys = False
    async with node(evcc, clock) as home:
        await steered(home, evcc, clock)
        await pass_time(home, clock, 210)
        await until(lambda: evcc.writes[-1] == RELEASE)
        assert "told to charge" in causes(home, clock)


async def test_with_control_off_nothing_is_written(evcc, clock):
    evcc.controllable = False
    async with running(make_home(tables(evcc, enabled=False), clock, {"battery": BATTERY})) as home:
        home.steer({"battery": 5.0}, START, START + 900)
        await evcc.asked(12)
    assert (await check(evcc, clock, enabled=False))["control.battery"].ok
    assert "not control it" in (await check(evcc, clock))["control.battery"].detail
    assert evcc.writes == []


@pytest.mark.parametrize(
    ("overrides", "table", "said"),
    [
        ({"gridConfigured": False}, "meter", "no reading of a grid meter"),
        ({"grid": None}, "meter", "no reading of a grid meter"),
        ({"grid": {"power": "NaN"}}, "meter", "not a usable number"),
        ({"pv": []}, "solar_meter", "no reading of a solar meter"),
        ({"battery": None}, "control.battery", "no reading of a battery"),
        (
            {"battery": {"power": 0, "soc": 50, "devices": [{"power": 0}]}},
            "control.battery",
            "battery's charge",
        ),
    ],
)
async def test_what_evcc_guesses_or_lacks_is_no_reading(evcc, clock, overrides, table, said):
    evcc.overrides = overrides
    found = await check(evcc, clock)
    assert [name for name, finding in found.items() if not finding.ok] == [table]
    assert said in found[table].detail


async def test_a_slot_from_registers_and_then_a_frozen_meter(evcc, clock):
    evcc.overrides = {"grid": {"power": 1200, "energy": 100.0}}
    assert "no export register" in (await check(evcc, clock, registers=True, has_solar=True))["meter"].detail
    async with running(make_home({"meter": tables(evcc, registers=True)["meter"]}, clock)) as home:
        for minute in range(16):
            clock.time = START + 60 * minute
            evcc.overrides = {"grid": {"power": 1200, "energy": 100 + 0.02 * minute, "returnEnergy": 50.0}}
            await evcc.asked(2)
        (metered,) = await until(lambda: home.finished(clock.time))
        assert (metered.import_wh, metered.export_wh) == (300, 0)
        clock.time += 150
        await until(lambda: "very same figures" in causes(home, clock))
        assert home.present(clock.time) is None


async def test_the_address_may_be_pasted_from_a_browser(evcc, clock):
    for ending in ("/", "/#/", "/api", "/api/state"):
        assert (await check(evcc, clock, url=evcc.url + ending))["meter"].ok
    assert "as evcc does" in (await check(evcc, clock, url=evcc.url + "/other"))["meter"].detail


@pytest.mark.parametrize(("name", "keys"), [("battery", {"takes": "power"}), ("generator", {})])
def test_no_generator_and_a_battery_only_by_modes(name, keys):
    table = {"kind": "evcc", "url": "http://127.0.0.1:7070"}
    with pytest.raises(ValueError, match=r'takes|cannot have kind = "evcc"'):
        Hardware.model_validate({"meter": table, "control": {name: table | keys}})
