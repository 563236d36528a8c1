"""A real Home Assistant with a simulated inverter and meter. `run` starts this under Home Assistant's Python.

Only the integrations that the package needs are set up, so nothing searches the network or calls out.
The checks reach the simulation through the service `house.change`, and read `inverter.json`, which outlives
the process as a real inverter would.
"""

import asyncio
import json
import logging
import signal
import sys
from datetime import timedelta
from pathlib import Path
from types import MappingProxyType

from homeassistant import auth, bootstrap, config, config_entries, core, core_config, loader
from homeassistant.components import http
from homeassistant.components.network import util as network
from homeassistant.components.number import NumberEntity
from homeassistant.components.select import SelectEntity
from homeassistant.exceptions import HomeAssistantError
from homeassistant.setup import async_setup_component

INTEGRATIONS = (
    "homeassistant persistent_notification http api number select timer mqtt "
    "input_boolean input_button input_datetime input_number input_text script automation"
)
SOUND = {"away": [], "deaf": [], "refusing": [], "frozen": [], "delay": 0, "least": 0, "grid_w": 1200}


class Inverter:
    def __init__(self, hass, file):
        self.hass, self.file, self.conditions, self.writes = hass, file, dict(SOUND), []
        self.values = {"mode": "Self-consumption", "power": 0, "timeout": 0, "grid": 0}
        if file.exists():
            self.values = json.loads(file.read_text())["values"]
        self.numbers = [
            Number(self, "power", "W", 0, 5000, 10),
            Number(self, "timeout", "min", 0, 60, 1),
            Number(self, "grid", "kW", -10, 10, 0.01),
        ]
        self.mode, self.imported_kwh = Mode(self, "mode"), 100.0

    @property
    def power_w(self):
        return {"Charge": 1, "Discharge": -1}.get(self.values["mode"], 0) * self.values["power"]

    async def write(self, key, value):
        await asyncio.sleep(self.conditions["delay"])
        if key in self.conditions["refusing"]:
            raise HomeAssistantError("The inverter refused the write")
        if key not in self.conditions["deaf"]:
            self.values[key] = value
        self.writes.append({"key": key, "value": value, "power_w": self.power_w})
        self.report()

    async def change(self, call):
        changes = dict(call.data)
        self.values |= changes.pop("values", {})
        if changes.pop("reset", False):
            self.conditions, self.writes = dict(SOUND), []
        self.conditions |= changes
        self.report()

    def report(self):
        draft = self.file.with_suffix(".draft")
        draft.write_text(json.dumps({"values": self.values, "writes": self.writes, "power_w": self.power_w}))
        draft.replace(self.file)
        for entity in (*self.numbers, self.mode):
            entity.async_write_ha_state()
        self.imported_kwh += 0.0001
        for name, value, unit in (
            ("grid", self.conditions["grid_w"] + self.power_w, "W"),
            ("imported", round(self.imported_kwh, 4), "kWh"),
            ("battery_power", self.power_w, "W"),
            ("battery_level", 50, "%"),
        ):
            if name not in self.conditions["frozen"]:
                self.hass.states.async_set(f"sensor.{name}", value, {"unit_of_measurement": unit})


class Setting:
    _attr_should_poll = False

    def __init__(self, inverter, key):
        self.inverter, self.key, self._attr_name = inverter, key, f"inverter {key}"

    @property
    def available(self):
        return self.key not in self.inverter.conditions["away"]


class Number(Setting, NumberEntity):
    def __init__(self, inverter, key, unit, least, most, step):
        super().__init__(inverter, key)
        self._attr_native_unit_of_measurement, self.least = unit, least
        self._attr_native_max_value, self._attr_native_step = most, step

    @property
    def native_min_value(self):
        return self.inverter.conditions["least"] if self.key == "power" else self.least

    @property
    def native_value(self):
        return self.inverter.values[self.key]

    async def async_set_native_value(self, value):
        await self.inverter.write(self.key, value)


class Mode(Setting, SelectEntity):
    @property
    def options(self):
        return ["Self-consumption", "Charge", "Discharge", "Stop", "Grid", "Hold", "Fill"]

    @property
    def current_option(self):
        return self.inverter.values["mode"]

    async def async_select_option(self, option):
        await self.inverter.write("mode", option)


def keep_on_loopback(port):
    """Home Assistant's stored settings, and its fallback to every interface, would override a YAML table."""
    load = http.async_load_config

    async def on_loopback(hass, settings):
        return {**await load(hass, settings), "server_host": ["127.0.0.1"], "server_port": port}

    def only_loopback(hass, settings, *others):
        assert settings.get("server_host") == ["127.0.0.1"], "the port is taken"
        return make(hass, settings, *others)

    make, http.make_server, http.async_load_config = http.make_server, only_loopback, on_loopback
    network.async_get_source_ip = lambda target: "127.0.0.1"  # It asks for the route to a public address.


async def token_for(hass, group):
    user = await hass.auth.async_create_user(group, group_ids=[group])
    lasting = await hass.auth.async_create_refresh_token(
        user,
        client_name="feira",
        token_type="long_lived_access_token",
        access_token_expiration=timedelta(days=1),
    )
    return hass.auth.async_create_access_token(lasting)


async def join_broker(hass, port):
    if not hass.config_entries.async_entries("mqtt"):
        entry = config_entries.ConfigEntry(
            domain="mqtt",
            title="home",
            data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
            options={},
            source="user",
            version=2,
            minor_version=1,
            unique_id=None,
            discovery_keys=MappingProxyType({}),
            subentries_data=None,
        )
        await hass.config_entries.async_add(entry)


async def main(folder, port, broker_port):
    keep_on_loopback(port)
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await loader.async_get_custom_components(hass)
    await bootstrap.async_load_base_functionality(hass)
    settings = await config.async_hass_config_yaml(hass)
    await core_config.async_process_ha_core_config(hass, settings["homeassistant"])
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    for name in INTEGRATIONS.split():
        assert await async_setup_component(hass, name, settings), name
    await join_broker(hass, broker_port)

    inverter = Inverter(hass, folder / "inverter.json")
    await hass.data["number"].async_add_entities(inverter.numbers)
    await hass.data["select"].async_add_entities([inverter.mode])
    hass.services.async_register("house", "change", inverter.change)
    inverter.report()
    await hass.async_start()
    tokens = {group: await token_for(hass, f"system-{group}") for group in ("admin", "users")}
    print(json.dumps(tokens), flush=True)

    stopping = asyncio.Event()
    hass.loop.add_signal_handler(signal.SIGTERM, stopping.set)
    while not stopping.is_set():
        inverter.report()
        await asyncio.sleep(0.25)
    await hass.async_stop()


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])))
