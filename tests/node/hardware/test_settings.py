import re
import tomllib
from pathlib import Path

import pytest

from feira.files.toml import read_toml
from node.devices import KINDS
from node.hardware.settings import Hardware
from protocol.errors import InputError
from tests.node.hardware.stand_ins import make_home

DSMR = '[meter]\nkind = "dsmr"\ndevice = "/dev/ttyUSB0"\n'
MQTT = '[meter]\nkind = "mqtt"\ntopic = "m"\n'
BROKER = '[home_broker]\nurl = "mqtt://127.0.0.1"\n'
ASSISTANT = '[home_assistant]\nurl = "http://127.0.0.1:8123"\ntoken = "t"\n'
BATTERY = '[control.battery]\nkind = "home-assistant"\npower = "sensor.p"\ncharge = "sensor.c"\n'
EVCC = 'kind = "evcc"\nurl = "http://127.0.0.1:7070"\n'
HEATER = '[control.water_heater]\nkind = "mqtt"\ntopic = "t"\n'
MODBUS = 'kind = "modbus"\nmap = "victron-gx"\nurl = "tcp://127.0.0.1:502"\n'
SUNSPEC = 'kind = "sunspec"\nurl = "tcp://127.0.0.1:502"\n'


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (DSMR + ASSISTANT + BATTERY + "enabled = true", "line 7: .*watchdog = true"),
        (DSMR + ASSISTANT + BATTERY + 'enabled = "yes"', "line 11"),
        (DSMR + BATTERY, r"needs a \[home_assistant\] table"),
        (DSMR + ASSISTANT + BATTERY.replace('power = "sensor.p"\n', ""), "both `power` and `charge`"),
        (DSMR + ASSISTANT + BATTERY.replace("sensor.p", "../config"), "line 9: .*entity's id"),
        (DSMR + BROKER + '[control.solar]\nkind = "mqtt"\nenabled = true\nwatchdog = true', "solar_meter"),
        (DSMR + "inverted = true", "line 4: .*Did you mean 'invert'"),
        (DSMR + "max_kw = nan", "line 4"),
        (DSMR + 'url = "tcp://127.0.0.1:23"', "either device"),
        (DSMR + "[discovery]", r"needs a \[home_broker\]"),
        (DSMR + BROKER.replace("//", "//me:secret@"), "keep the login out"),
        (DSMR + BROKER.replace("mqtt://", ""), "like mqtt://"),
        ('[meter]\nkind = "p1"', "'dsmr', 'mqtt'"),
        ('[meter]\ndevice = "/dev/ttyUSB0"', "needs a `kind`"),
        (BROKER + MQTT, "choose a `preset`"),
        (BROKER + MQTT + 'preset = "shelly"', "shelly-gen1"),
        (BROKER + MQTT + 'preset = "shelly-gen1"\nchannels = [0, 0]', "once"),
        (BROKER + MQTT.replace('"m"', '"tele/+/SENSOR"') + 'preset = "tasmota"', "line 5: .*wildcards"),
        (BROKER + MQTT + 'power = { path = "p" }', "no unit"),
        (BROKER + MQTT + 'power = { path = "p", units = "W" }', "line 6: .*Did you mean 'unit'"),
        (BROKER + MQTT + 'has_solar = true\nimport_energy = { unit = "Wh" }', "needs `export_energy`"),
        (DSMR + "[control.car]\n" + EVCC, "number of its `loadpoint`"),
        (DSMR + "[control.battery]\n" + EVCC + "loadpoint = 1", "`loadpoint` does not apply"),
        (DSMR + "[control.water_heater]\n" + EVCC, 'cannot have kind = "evcc"'),
        (DSMR + "[control.water_heater]\n" + MODBUS, 'cannot have kind = "modbus"'),
        (DSMR + "[control.car]\n" + SUNSPEC, 'cannot have kind = "sunspec"'),
        (DSMR + BROKER + HEATER + 'temperature = { path = "t" }', "°C or °F"),
        (DSMR + BROKER + HEATER + 'payload = "on-off"', "relay's `command_topic`"),
        (DSMR + BROKER + '[control.solar]\nkind = "mqtt"\navailability_topic = "a"', "does not apply"),
        (DSMR + "[charging]\nhome_assistant = true", r"needs a \[home_assistant\] table"),
        (DSMR + "[charging]\nenergy_kwh = 10", "both `energy_kwh` and `ready_by`"),
        (DSMR + "[charging]", "or `home_assistant = true`"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_a_mistake_is_named(tmp_path, text, said):
    (tmp_path / "node.toml").write_text(text)
    with pytest.raises(InputError, match=said) as raised:
        read_toml(tmp_path / "node.toml", Hardware)
    assert "secret" not in str(raised.value).replace(str(tmp_path), "")


def test_a_device_whose_limits_are_unknown_is_not_steered():
    with pytest.raises(InputError, match=r"Add a \[battery\] table"):
        make_home(tomllib.loads(DSMR + ASSISTANT + BATTERY + "enabled = true\nwatchdog = true"))


def test_the_examples_in_the_manual_are_valid():
    pages = (
        Path(__file__).parents[3] / f"docs/{name}.md" for name in ("hardware", "control", "home-assistant")
    )
    manual = "".join(page.read_text() for page in pages)
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    assert len(examples) >= 6
    for example in examples:
        tables = {name: table for name, table in tomllib.loads(example).items() if name not in KINDS}
        Hardware.model_validate(tomllib.loads(DSMR + BROKER + ASSISTANT) | tables)
