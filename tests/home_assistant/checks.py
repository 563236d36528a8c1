"""The package and the node's adapters against a real Home Assistant. Start these with `run`.

The file's name keeps it out of the usual suite: it needs Home Assistant installed, and waits in real time.
"""

import asyncio
import re
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from broker.clock import WallClock
from node.devices import Equipment
from node.hardware.checkup import check_hardware
from node.hardware.controls.base import Command
from node.hardware.discovery import Discovery, DiscoverySettings, Status
from node.hardware.settings import Hardware
from node.hardware.uses.wishes import ChargingSettings, Wishes
from node.hardware.wiring import home_assistant
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import HomeAssistantSettings, HomeBrokerSettings
from tests.conftest import Mosquitto
from tests.home_assistant.rig import METER, Rig, command, unused_port
from tests.node.hardware.stand_ins import BATTERY, causes, make_home, running, until

HERE = Path(__file__).parent
SHIPPED = {path.name: path.read_text() for path in (HERE.parents[1] / "deploy/home-assistant").glob("*.yaml")}
FIRST = {path.name: path.read_text() for path in (HERE / "first_release").glob("*.yaml")}
DEVICES = "feira_devices.yaml"
FEEDING = """
  feira_devices:
    mode: parallel
    sequence:
      - variables:
          devices:
            battery: {setpoint: {script.feira_apply: lease}, auto: {script.feira_release: run}}
      - stop: Described
        response_variable: devices
"""
# The shipped example of a car and a heater, switched on. Helpers stand in for their entities.
EXAMPLE = re.sub(r"(?m)^( {12})# ", r"\1", SHIPPED[DEVICES])
LOADS = {
    DEVICES: EXAMPLE.replace("switch.", "input_boolean.").replace("number.charger", "input_number.charger"),
    "loads.yaml": (HERE / "loads.yaml").read_text(),
}
NO_IDLE = re.sub(r"idle:\n +input_boolean.charger: .*", "", LOADS[DEVICES])
PACKAGES = {
    "loads": SHIPPED | LOADS,
    "loads without idle": SHIPPED | LOADS | {DEVICES: NO_IDLE},
    "loads with power in auto": SHIPPED | LOADS | {DEVICES: LOADS[DEVICES].replace(": 16", ": power / 690")},
    "shipped": SHIPPED,
    "every order": SHIPPED | {DEVICES: (HERE / "every_order.yaml").read_text()},
    "old devices": SHIPPED | {DEVICES: FIRST[DEVICES]},
    "old package": SHIPPED | FIRST,
    "old scripts with a timer": SHIPPED | {DEVICES: FIRST[DEVICES] + FEEDING},
    "devices missing": {"feira.yaml": SHIPPED["feira.yaml"]},
    "no package": {},
}


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    """Starts each Home Assistant when it is first wanted, with a broker of its own."""
    started, brokers = {}, []

    def rig(name):
        if name not in started:
            folder = tmp_path_factory.mktemp("home-assistant")
            mosquitto = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
            assert mosquitto, "Install Mosquitto."
            brokers.append(Mosquitto(mosquitto, folder, unused_port()))
            brokers[-1].start()
            started[name] = Rig(folder, brokers[-1], PACKAGES[name])
            started[name].start()
        return started[name]

    yield rig
    for each in started.values():
        each.kill()
    for broker in brokers:
        broker.stop()


@pytest.fixture
def rig(rigs, request):
    name = getattr(request, "param", "shipped")
    rig = rigs(name)
    if PACKAGES[name]:
        rig.reset()
    before = len(rig.log())
    yield rig
    print(rig.log()[before:])
    assert "Template variable" not in rig.log()[before:]


def using(*names):
    return pytest.mark.parametrize("rig", names, indirect=True)


def lease(rig):
    return rig.state("timer.feira_battery")["attributes"].get("finishes_at")


async def findings(rig, user="users"):
    tables = rig.tables(user, METER | {"stale_seconds": 10, "every_seconds": 1}, stale_seconds=10)
    if rig.state("automation.feira_watchdog").get("state") != "on":
        del tables["control"]
    equipment = Equipment.model_validate({"battery": BATTERY})
    return await check_hardware(Hardware.model_validate(tables), equipment, "UTC", WallClock())


@using("shipped", "old devices", "old package")
async def test_a_node_reads_the_meter_steers_and_hands_back(rig):
    async with running(make_home(rig.tables(), WallClock(), {"battery": BATTERY})) as home:
        await rig.eventually(lambda: (present := home.present(time.time())) and present.controlled)
        present = home.present(time.time())
        assert (present.load_kw, present.stored_kwh) == (pytest.approx(1.2), {"battery": 5.0})
        home.steer({"battery": -3.0}, time.time(), time.time() + 900)
        await rig.eventually(lambda: rig.inverter["power_w"] == -3000)
        assert causes(home, WallClock()) == ""
    assert rig.handed_back


async def test_a_node_warns_of_a_write_that_fails_and_stops_offering_the_battery(rig):
    async with running(make_home(rig.tables(), WallClock(), {"battery": BATTERY})) as home:
        home.steer({"battery": -4.0}, time.time(), time.time() + 900)
        await rig.eventually(lambda: rig.inverter["power_w"] == -4000)
        rig.change(away=["power"])
        home.steer({"battery": 0.0}, time.time(), time.time() + 900)
        await rig.eventually(lambda: "number.inverter_power is unavailable" in causes(home, WallClock()))
        assert rig.handed_back
        assert not home.present(time.time()).controlled
    assert max(rig.powers) <= 0


@using("shipped", "old devices")
async def test_with_the_mode_unavailable_no_power_is_written_and_the_watchdog_tries_again(rig):
    async with rig.control() as port:
        await port.send(command(-0.2))
        rig.change(away=["mode"])
        for order in (command(5.0), command(5.0), command()):
            with pytest.raises(DeviceError, match="could not be"):
                await port.send(order)
    assert (rig.inverter["power_w"], lease(rig)) == (-200, None)
    rig.change(away=[])
    await rig.eventually(lambda: rig.handed_back, seconds=35)


@pytest.mark.parametrize(("fault", "said"), [("refusing", "failed"), ("deaf", "still shows")])
async def test_a_write_that_is_refused_or_ignored_ends_the_order(rig, fault, said):
    async with rig.control() as port:
        await port.send(command(-0.2))
        rig.change(**{fault: ["power"]})
        with pytest.raises(DeviceError, match=f"number.inverter_power {said}"):
            await port.send(command(5.0))
    assert rig.handed_back
    assert max(map(abs, rig.powers)) == 200


@using("shipped", "old devices", "every order")
async def test_below_a_least_power_the_battery_stops_over_mqtt(rig):
    async def renew():
        await port.send(command(-3.0))
        await asyncio.sleep(0.5)

    rig.change(least=100)
    async with rig.control(over_mqtt=True) as port:
        # A Home Assistant that has just started takes a moment to subscribe.
        await until(lambda: rig.inverter["power_w"] == -3000, renew)
        for _ in range(3):
            await port.send(command(0.0))
        await rig.eventually(lambda: rig.inverter["power_w"] == 0, seconds=5)
        await asyncio.sleep(1)
    assert max(rig.powers) == 0
    assert rig.inverter["values"]["mode"] == "Stop" or (rig.handed_back and lease(rig) is None)


@using("every order")
async def test_a_power_is_fitted_to_the_entity(rig):
    rig.change(least=100)
    async with rig.control() as port:
        for asked_kw, given_w in ((-1.239, -1230), (9.0, 5000), (-0.05, 0)):
            await port.send(command(asked_kw))
            assert rig.inverter["power_w"] == given_w


@using("shipped", "old devices")
async def test_a_change_of_direction_passes_through_nothing_larger(rig):
    before = 0
    async with rig.control() as port:
        for watts in (-200, 5000, -200, -5000, 200, 0, -3000, 3000):
            seen = len(rig.powers)
            await port.send(command(watts / 1000))
            assert all(min(before, watts, 0) <= w <= max(before, watts, 0) for w in rig.powers[seen:])
            assert rig.inverter["power_w"] == watts
            before = watts


@using("shipped", "old package")
async def test_slow_writes_work(rig):
    rig.change(delay=3)
    async with rig.control() as port:
        await port.send(command(2.0))
        assert rig.inverter["power_w"] == 2000
        await port.send(command())
    assert rig.handed_back


@using("shipped", "old devices")
async def test_an_unchanged_setpoint_is_written_once_and_its_lease_renewed(rig):
    async with rig.control() as port:
        await port.send(command(-1.234, seconds=60))
        first = lease(rig)
        for _ in range(30):
            await port.send(command(-1.234))
        assert len(rig.writes) == 2
        assert lease(rig) > first
        await port.send(command())
    await asyncio.sleep(0.5)
    assert len(rig.writes) == 3


@using("every order")
async def test_the_inverters_own_timer_is_armed_first_and_renewed_alone(rig):
    async with rig.control() as port:
        for seconds in (170, 170, 50):
            await port.send(command(1.0, seconds))
    assert rig.writes == [("timeout", 3), ("mode", "Charge"), ("power", 1000), ("timeout", 3), ("timeout", 1)]


@pytest.mark.parametrize(
    "fault", [{"away": ["power"]}, {"refusing": ["timeout"]}, {"values": {"mode": "Discharge"}}], ids=str
)
@using("every order")
async def test_a_failed_renewal_ends_the_lease(rig, fault):
    async with rig.control() as port:
        await port.send(command(1.0))
        rig.change(**fault)
        with pytest.raises(DeviceError, match="could not be steered"):
            await port.send(command(1.0))
    assert (rig.handed_back, lease(rig)) == (True, None)


@using("every order")
async def test_a_grid_target_and_modes_reach_their_entities(rig):
    async with rig.control() as port:
        await port.send(command(-1.5, order="grid"))
        assert rig.writes == [("grid", -1.5), ("mode", "Grid")]
        for order, option in (("hold", "Hold"), ("charge", "Fill")):
            await port.send(command(order=order))
            assert rig.inverter["values"]["mode"] == option


@using("shipped", "old devices", "old package")
async def test_an_order_without_a_branch_hands_back(rig):
    async with rig.control() as port:
        for order in (command(3.0, order="grid"), command(order="hold"), command(order="charge")):
            await port.send(command(-0.5))
            with pytest.raises(DeviceError, match=order.mode):
                await port.send(order)
            assert rig.handed_back
    assert max(rig.powers) == 0


@pytest.mark.parametrize(
    ("device", "said"),
    [("solar", 'no option "Self consumption"'), ("generator", "status"), ("car_of_the_future", "no device")],
)
@using("every order")
async def test_a_mistake_in_the_owners_file_leaves_nothing_steered(rig, device, said):
    async with rig.control() as port:
        with pytest.raises(DeviceError, match=said):
            await port.send(replace(command(1.0), device=device))
    await rig.eventually(lambda: rig.handed_back, seconds=3)


@using("every order")
async def test_scripts_switches_buttons_and_other_units_are_written(rig):
    async with rig.control() as port:
        for _ in range(2):
            await port.send(replace(command(0.7, seconds=100), device="elastic"))
        assert rig.writes == [("grid", 0.7)] * 2
        assert [rig.state(e)["state"] for e in ("input_boolean.heater", "input_number.amperes")] == [
            "on",
            "3.0",
        ]
        await port.send(replace(command(), device="elastic"))
    assert rig.state("input_boolean.heater")["state"] == "off"
    assert rig.state("input_button.heater_reset")["state"] != "unknown"


@using("devices missing")
async def test_without_an_owners_file_the_fault_is_named(rig):
    async with rig.control() as port:
        with pytest.raises(DeviceError, match=r"feira_devices\.yaml is missing"):
            await port.send(command(1.0))


@using("old scripts with a timer")
async def test_an_old_script_that_feeds_a_timer_can_be_run_at_each_renewal(rig):
    async with rig.control() as port:
        for each in (command(1.0), command(1.0), command()):
            await port.send(each)
    assert [key for key, _ in rig.writes] == ["power", "mode", "power", "mode", "mode"]


async def test_the_call_of_an_older_node_works(rig):
    rig.call("script.feira_command", **command(-1.5).fields())
    assert rig.inverter["power_w"] == -1500
    rig.call("script.feira_command", **command().fields())
    assert rig.handed_back


@using("shipped", "old devices")
async def test_the_watchdog_ends_a_lease(rig):
    async with rig.control() as port:
        await port.send(command(2.0, seconds=3))
    assert rig.inverter["power_w"] == 2000
    await rig.eventually(lambda: rig.handed_back, seconds=6)


async def test_a_lease_that_ends_during_a_slow_write_is_handed_back(rig):
    rig.change(delay=3)
    async with rig.control() as port:
        with pytest.raises(DeviceError, match="ended while"):
            await port.send(command(2.0, seconds=2.9))
    await rig.eventually(lambda: rig.state("input_boolean.feira_battery")["state"] == "off")
    assert rig.handed_back


async def test_nothing_is_steered_late_or_without_the_watchdog(rig):
    async with rig.control() as port:
        with pytest.raises(DeviceError, match="expired"):
            await port.send(Command("battery", 1.0, time.time() - 200, time.time() - 20))
        rig.call("automation.turn_off", entity_id="automation.feira_watchdog")
        assert (await port.read()).unsafe
        with pytest.raises(DeviceError, match="not on"):
            await port.send(command(1.0))
    assert rig.writes == []


@using("shipped", "old devices")
async def test_an_orderly_stop_hands_back_while_the_node_keeps_asking(rig):
    async with rig.control() as port:
        await port.send(command(-3.0))
        rig.change(delay=3)
        rig.process.terminate()
        while rig.process.poll() is None:
            with suppress(DeviceError):
                await port.send(command(-3.0))
            await asyncio.sleep(0.2)
    handed_back = rig.handed_back
    rig.kill()
    rig.start()
    assert handed_back


async def test_a_start_after_a_crash_hands_back(rig):
    async with rig.control() as port:
        await port.send(command(-3.0))
    rig.kill()
    assert not rig.handed_back
    rig.start()
    await rig.eventually(lambda: rig.handed_back)


async def test_steady_is_fresh_and_frozen_is_stale(rig):
    rig.change(grid_w=2000, values={"mode": "Discharge", "power": 2000})
    assert all(finding.ok for finding in await findings(rig))  # This also fills the API's cache.
    await asyncio.sleep(12)
    meter, battery = await findings(rig)
    assert (meter.ok, battery.ok, "importing 0.000 kW" in meter.detail) == (True, True, True)
    rig.change(frozen=["grid", "battery_power"])
    await asyncio.sleep(12)
    meter, battery = await findings(rig)
    assert "sensor.grid has not been reported" in meter.detail
    assert "sensor.battery_power has not been reported" in battery.detail


@using("no package")
async def test_without_the_package_only_an_administrator_sees_that_a_meter_is_steady(rig):
    assert (await findings(rig))[0].ok
    await asyncio.sleep(12)
    assert (await findings(rig, "admin"))[0].ok
    for _ in range(3):
        assert "feira.yaml" in (await findings(rig))[0].remedy
    assert rig.log().count("invalid authentication") <= 1


async def test_discovery_shows_every_sensor(rig):
    broker = HomeBrokerSettings(url=rig.broker.url)
    service = Discovery(
        DiscoverySettings(), broker, community="rua", member="ana", currency="EUR", battery=True
    )
    service.update(Status(0.21, -1.5, 2.0, 12.5, ((900, 0.21, -1.5),), ((900, 2.0, 5.5),), 3.25))

    def sensors(part):
        states = [s for s in rig.api("states").json() if s["entity_id"].startswith("sensor.feira_ana")]
        return {s["attributes"]["friendly_name"].removeprefix("feira ana "): part(s) for s in states}

    shown = {
        "Price": "0.21",
        "Planned grid power": "-1.5",
        "Planned battery power": "2.0",
        "Savings": "12.5",
        "Earned against going alone": "3.25",
    }
    plans = dict.fromkeys(shown) | {
        "Planned grid power": [{"start": 900, "price": 0.21, "net_kw": -1.5}],
        "Planned battery power": [{"start": 900, "power_kw": 2.0, "stored_kwh": 5.5}],
    }
    async with running(service):
        await rig.eventually(lambda: sensors(lambda s: s["state"]) == shown)
        await rig.eventually(lambda: sensors(lambda s: s["attributes"].get("plan")) == plans)
    await rig.eventually(lambda: set(sensors(lambda s: s["state"]).values()) == {"unavailable"})


def loads(rig):
    """The charger's current, its switch, and the heater's."""
    entities = "input_number.charger_current", "input_boolean.charger", "input_boolean.water_heater"
    return tuple(rig.state(entity)["state"] for entity in entities)


def to(device, power_kw=None, seconds=180):
    return replace(command(power_kw, seconds), device=device)


FULL = "16.0", "on", "on"


@using("loads")
async def test_loads_are_limited_and_paused_and_the_watchdog_brings_them_back(rig):
    async with rig.control() as port:
        for power_kw, shown in (
            (4.2, ("6.0", "on")),
            (7.0, ("10.0", "on")),
            (4.1, ("10.0", "off")),
            (22.0, ("16.0", "on")),
            (0.0, ("16.0", "off")),
            (5.0, ("7.0", "on")),
        ):
            await port.send(to("car", power_kw))
            assert loads(rig)[:2] == shown
        for device in ("car", "water_heater"):
            await port.send(to(device, 0.0, seconds=5))
    assert loads(rig) == ("7.0", "off", "off")
    await rig.eventually(lambda: loads(rig) == FULL)


@using("loads without idle")
async def test_loads_get_no_current_under_six_amperes(rig):
    async with rig.control() as port:
        await port.send(to("car", 0.0))
        assert loads(rig)[0] == "0.0"
        with pytest.raises(DeviceError, match="takes 6 to 16, not 3"):
            await port.send(to("car", 2.1))
    assert loads(rig)[:2] == FULL[:2]


@using("loads with power in auto")
async def test_loads_whose_way_back_is_no_current_are_not_steered(rig):
    async with rig.control() as port:
        with pytest.raises(DeviceError, match="its full value"):
            await port.send(to("car", 0.0))


@using("loads")
async def test_loads_run_again_after_a_crash(rig):
    async with rig.control() as port:
        for device in ("car", "water_heater"):
            await port.send(to(device, 0.0))
    rig.kill()
    rig.start()
    await rig.eventually(lambda: loads(rig) == FULL)


@using("loads")
async def test_loads_are_read(rig):
    rig.api("states/sensor.tank", {"state": "131", "attributes": {"unit_of_measurement": "°F"}})
    rig.api("states/binary_sensor.plug", {"state": "on"})
    control = {"kind": "home-assistant"}
    controls = {
        "car": control | {"plugged": "binary_sensor.plug", "power": "sensor.battery_power"},
        "water_heater": control | {"temperature": "sensor.tank"},
    }
    hardware = Hardware.model_validate(rig.tables() | {"control": controls})
    found = {f.subject: f.detail for f in await check_hardware(hardware, Equipment(), "UTC", WallClock())}
    assert "plugged in" in found["control.car"]
    assert "55.0 °C" in found["control.water_heater"]


@using("loads")
async def test_loads_get_the_drivers_wish_from_the_helpers(rig):
    """This Home Assistant keeps UTC, so of the two readings of a time, the earlier one is either's."""

    async def wish(zone):
        wishes, now = Wishes(ChargingSettings(home_assistant=True), ZoneInfo(zone)), time.time()
        async with home_assistant.connect(HomeAssistantSettings(**rig.tables()["home_assistant"])) as client:
            await wishes.ask(client, now)
        return wishes.of(now, now)

    assert await wish("UTC") is None
    rig.call("input_number.set_value", entity_id="input_number.feira_car_energy", value=20)
    by = "2099-01-05 07:00:00"
    rig.call("input_datetime.set_datetime", entity_id="input_datetime.feira_car_ready_by", datetime=by)
    assert await wish("America/Sao_Paulo") == (20, datetime.fromisoformat(f"{by}Z").timestamp())
    assert await wish("Europe/Berlin") == (20, datetime.fromisoformat(f"{by}+01:00").timestamp())
    rig.call("input_button.press", entity_id="input_button.feira_charge_now")
    assert await wish("UTC") is None
