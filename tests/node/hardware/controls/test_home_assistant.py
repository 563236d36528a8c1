"""The node's side of steering through Home Assistant. The package's side is in tests/home_assistant/."""

import asyncio
import threading
from contextlib import asynccontextmanager

import pytest

from node.hardware.controls.base import Command
from node.hardware.settings import Hardware
from node.hardware.wiring import home_assistant
from node.hardware.wiring.faults import DeviceError
from tests.node.hardware.stand_ins import (
    BATTERY,
    START,
    HomeAssistantStandIn,
    SetClock,
    causes,
    make_home,
    open_port,
    running,
    until,
)

CONTROL = {"kind": "home-assistant", "power": "sensor.battery", "charge": "sensor.soc"}


@pytest.fixture
def assistant():
    with HomeAssistantStandIn() as stand_in:
        stand_in.set("automation.feira_watchdog", "on")
        stand_in.set("sensor.grid", 1000, "W")
        stand_in.set("sensor.battery", 0, "W")
        stand_in.set("sensor.soc", 50, "%")
        yield stand_in


def tables(assistant):
    return {
        "meter": {"kind": "home-assistant", "power": "sensor.grid"},
        "control": {"battery": CONTROL | {"enabled": True, "watchdog": True}},
        "home_assistant": assistant.table,
    }


@asynccontextmanager
async def port_to(assistant, clock=None):
    hardware = Hardware.model_validate(tables(assistant))
    context = hardware.context(
        "control.battery",
        clock=clock or SetClock(),
        timezone="UTC",
        series=None,
        warn=print,
        patience_seconds=30,
    )
    async with hardware.control.battery.connect(context) as port:
        yield port


def command(power_kw=None, order=None, at=START):
    return Command("battery", power_kw, at, at + 180, order)


@pytest.mark.parametrize(
    ("first_kw", "then_kw", "fault"),
    [
        (-4.0, 0.0, "number.inverter_power is unavailable"),
        (-0.5, 5.0, "select.inverter_mode is unavailable"),
        (-3.0, 0.0, "number.inverter_power takes 100 to 5000, not 0"),
        (-3.0, -1.0, "Home Assistant is stopping"),
    ],
    ids=["power fails half-way", "mode fails half-way", "a least power", "an orderly stop"],
)
async def test_a_fault_under_status_200_hands_back_and_warns(assistant, first_kw, then_kw, fault):
    assistant.install_package(lambda command: fault if command["power_w"] == then_kw * 1000 else "")
    clock = SetClock()
    async with running(make_home(tables(assistant), clock, {"battery": BATTERY})) as home:
        home.steer({"battery": first_kw}, START, START + 900)
        await until(lambda: any(call["power_w"] == first_kw * 1000 for call in assistant.calls))
        home.steer({"battery": then_kw}, START, START + 900)
        await until(lambda: fault in causes(home, clock) and assistant.calls[-1]["mode"] == "auto")
        assert not home.present(START).controlled


async def test_a_hand_back_that_fails_is_sent_again(assistant):
    assistant.install_package(lambda command: "select.inverter_mode is unavailable")
    clock = SetClock()
    async with running(make_home(tables(assistant), clock, {"battery": BATTERY})) as home:
        await until(lambda: len(assistant.calls) > 1)
        assert "could not be handed back" in causes(home, clock)


async def test_a_change_of_direction_is_one_command_and_a_renewal_changes_only_the_lease(assistant):
    """The package can order its writes, and leave out those that change nothing, only if this holds."""
    assistant.install_package()
    async with port_to(assistant) as port:
        for each in (command(-0.2), command(5.0), command(5.0, at=START + 45)):
            await port.send(each)
    assert [call["power_w"] for call in assistant.calls] == [-200, 5000, 5000]
    assert assistant.calls[2] == assistant.calls[1] | {"expires": START + 225}


async def test_slow_writes_are_waited_for_longer_than_a_reading(assistant, monkeypatch):
    written = threading.Event()
    assistant.install_package(lambda command: "" if written.wait(30) else "never released")
    monkeypatch.setattr(home_assistant, "TIMEOUT_SECONDS", 1.0)
    async with port_to(assistant) as port:
        asyncio.get_running_loop().call_later(1.2, written.set)
        await port.send(command(1.0))


async def test_a_script_that_hangs_is_not_blamed_on_the_connection(assistant, monkeypatch):
    written = threading.Event()
    assistant.install_package(lambda command: written.wait(30))
    monkeypatch.setattr(home_assistant, "SCRIPT_SECONDS", 0.05)
    async with port_to(assistant) as port:
        with pytest.raises(DeviceError, match="did not answer /api/services/script/feira_command"):
            await port.send(command(1.0))
    written.set()


async def test_the_earliest_package_takes_setpoints_and_no_other_order(assistant):
    async with port_to(assistant) as port:
        await port.send(command(1.0))
        await port.send(command())
        for each in (command(1.0, "grid"), command(order="hold"), command(order="charge")):
            with pytest.raises(DeviceError, match=f'does not know the mode "{each.mode}"'):
                await port.send(each)


async def test_silence_from_a_package_that_answers_is_a_failure(assistant):
    assistant.install_package()
    assistant.scripts["feira_command"] = lambda command: {}
    async with port_to(assistant) as port:
        with pytest.raises(DeviceError, match="without saying"):
            await port.send(command(1.0))


async def test_a_power_frozen_beside_a_live_charge_is_stale_and_a_steady_one_fresh(assistant):
    assistant.install_package()
    assistant.set("sensor.battery", -3000, "W", age_seconds=600)
    async with port_to(assistant) as port:
        with pytest.raises(DeviceError, match=r"sensor\.battery has not been reported"):
            await port.read()
        assistant.report_again("sensor.battery")
        assert (await port.read()).power_kw == -3


async def test_a_silent_charge_is_stale_only_once_energy_has_flowed(assistant):
    assistant.set("sensor.battery", 0, "W", age_seconds=7200)
    assistant.set("sensor.soc", 50, "%", age_seconds=7200)
    clock = SetClock()
    async with port_to(assistant, clock) as port:
        assert (await port.read()).charge == 0.5
        assistant.set("sensor.battery", -5000, "W")
        for _ in range(8):  # 0.97 kWh.
            await port.read()
            clock.time += 100
        with pytest.raises(DeviceError, match=r"sensor\.soc has not been reported"):
            await port.read()
        assistant.set("sensor.soc", 40, "%")
        assert (await port.read()).charge == 0.4


async def read(assistant, device, **keys):
    table = {"kind": "home-assistant", **keys}
    async with open_port(device, table, SetClock(), home_assistant=assistant.table) as port:
        return await port.read()


async def test_a_charger_at_rest_may_be_silent_but_not_unavailable(assistant):
    keys = {"plugged": "sensor.status", "power": "sensor.charger"}
    assistant.set("sensor.charger", 0, "W", age_seconds=86_400)
    for state, plugged in (("on", True), ("SuspendedEVSE", True), ("A", False)):
        assistant.set("sensor.status", state, age_seconds=86_400)
        assert (await read(assistant, "car", **keys)).plugged is plugged
    for state in ("unavailable", "Ready"):
        assistant.set("sensor.status", state)
        with pytest.raises(DeviceError, match=f"sensor.status: '{state}' does not say"):
            await read(assistant, "car", **keys)


async def test_a_thermometer_may_be_silent_for_hours_but_not_for_ever(assistant):
    assistant.set("sensor.tank", 131, "°F", age_seconds=7200)
    reading = await read(assistant, "water_heater", temperature="sensor.tank")
    assert (reading.temperature_c, reading.power_kw) == (pytest.approx(55), None)
    for unit, age, said in (("°C", 4 * 3600, "has not been reported"), (None, 0, "has no unit")):
        assistant.set("sensor.tank", 55, unit, age_seconds=age)
        with pytest.raises(DeviceError, match=said):
            await read(assistant, "water_heater", temperature="sensor.tank")
