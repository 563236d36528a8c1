"""A charger and a heater over MQTT: what their messages mean, and for how long."""

import json

import pytest

from node.hardware.controls.base import THERMOMETER_SECONDS, Command
from node.hardware.controls.mqtt import MqttControl
from node.hardware.controls.mqtt_reports import ChangeReports
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.signals import Board
from tests.node.hardware.stand_ins import START, SetClock, mqtt_device, open_port, until

CAR = {"plugged": {"topic": "plug"}, "power": {"topic": "power", "unit": "W"}}
HEATER = {"temperature": {"topic": "tank", "path": "t", "unit": "°F"}}


def reports(keys, *messages, retained=False):
    made = ChangeReports(Board(MqttControl(kind="mqtt", **keys).terms()), "will", 120)
    for topic, payload in messages:
        made.take(topic, payload, retained, 0)
    return made


@pytest.mark.parametrize(
    ("plugged", "payloads"),
    [
        (True, [b"true", b"ON", b"1", b"1.0", b"B", b'"C2"', b"Plugged in", b"SuspendedEVSE"]),
        (False, [b"false", b"off", b"0", b"A", b"not_connected", b"Available"]),
    ],
)
def test_a_plug_is_read_in_its_usual_spellings(plugged, payloads):
    for payload in payloads:
        assert reports(CAR, ("plug", payload)).state(0).plugged is plugged
        inverted = {"plugged": {"topic": "plug", "invert": True}}
        assert reports(inverted, ("plug", payload)).state(0).plugged is not plugged


@pytest.mark.parametrize("payload", [b"E", b"Ready", b"2", b"-1", b"null", b"", b"\xff", b"[true, true]"])
def test_a_doubtful_plug_voids_the_last_one(payload):
    car = reports(CAR, ("plug", b"B"), ("power", b"0"))
    with pytest.raises(DeviceError):
        car.take("plug", payload, False, 1)
    with pytest.raises(DeviceError, match="from plug was ignored"):
        car.missing()
    car.take("plug", b"A", False, 2)
    assert (car.missing(), car.state(2).plugged) == (None, False)


def test_a_misspelt_plug_is_named():
    car = reports({"plugged": {"topic": "car", "path": "Plug"}}, ("car", b'{"plug": true}'))
    assert "which has `plug`" in car.board.misspelt().cause


def test_what_rests_is_as_fresh_as_the_last_sign_of_life():
    car = reports(CAR, ("plug", b"B"), ("power", b"0"), retained=True)
    assert "not a retained one" in car.missing()
    car.take("power", b"0", False, 500)
    assert (car.missing(), car.state(900).at) == (None, 500)
    car.take("will", b"Online", True, 900)
    assert car.state(90_000).at == 90_000
    car.lose_touch()
    assert car.state(90_000).at == 500
    car.take("will", b"Offline", False, 90_000)
    with pytest.raises(DeviceError, match="is offline"):
        car.missing()


def test_a_power_that_flows_must_be_repeated():
    car = reports(CAR, ("will", b"online"), ("plug", b"C"), ("power", b"7000"), retained=True)
    assert "power" in car.missing()
    car.take("power", b"7000", False, 10)
    assert car.state(500).at == 10


def test_a_thermometer_may_be_silent_for_hours_but_not_for_ever():
    heater = reports(HEATER, ("will", b"true"), ("tank", b'{"t": 131}'))
    assert (heater.state(7200).at, heater.state(7200).temperature_c) == (7200, pytest.approx(55))
    heater.take("tank", b'{"t": 131}', True, 7200)
    assert heater.state(THERMOMETER_SECONDS + 1).at == 0


@pytest.mark.parametrize("payload", ["json", "on-off"])
async def test_a_heater_is_read_and_switched_through_a_broker(mosquitto, payload):
    async def read():
        states.append(await port.read())

    table = {
        "kind": "mqtt",
        **HEATER,
        "availability_topic": "will",
        "command_topic": "set",
        "payload": payload,
    }
    states = [None]
    async with mqtt_device(mosquitto, "set") as relay:
        await relay.publish("will", "Online", qos=1, retain=True)
        await relay.publish("tank", '{"t": 122}', qos=1, retain=True)
        async with open_port("water_heater", table, SetClock(), home_broker={"url": mosquitto.url}) as port:
            assert (await until(lambda: states[-1], read)).temperature_c == pytest.approx(50)
            for power_kw in (0.0, None):
                await port.send(Command("water_heater", power_kw, START, START + 180))
            await until(lambda: len(relay.heard) == 2)
    heard = [json.loads(text)["mode"] if payload == "json" else text for _, text in relay.heard]
    assert heard == (["setpoint", "auto"] if payload == "json" else [b"off", b"on"])
