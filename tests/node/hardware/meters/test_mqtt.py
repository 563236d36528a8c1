import json

import pytest

from node.devices import Equipment
from node.hardware.checkup import check_hardware
from node.hardware.meters.mqtt import Decoder, MqttMeter
from node.hardware.settings import Hardware
from node.hardware.wiring.faults import DeviceError
from tests.node.hardware.stand_ins import START, SetClock, causes, make_home, mqtt_device, running, until

UNUSED_BROKER = {"home_broker": {"url": "mqtt://127.0.0.1:1"}}


def decoder(**keys):
    return Decoder(MqttMeter.model_validate({"kind": "mqtt", "topic": "m", **keys}).terms(), 120)


def play(keys, reports):
    """The home after `reports`: (seconds, {topic: payload})."""
    meter = {"kind": "mqtt", "topic": "m", **keys}
    home, decode = make_home({"meter": meter, **UNUSED_BROKER}), decoder(**keys)
    for seconds, messages in reports:
        for topic, payload in messages.items():
            if sample := decode.feed(topic, json.dumps(payload).encode(), False, START + seconds):
                home.take_grid(sample)
    return home


def totals(home):
    metered = home.finished(START + 86_400)
    return sum(m.import_wh for m in metered), sum(m.export_wh for m in metered)


@pytest.mark.parametrize(
    ("name", "keys", "topic"),
    [
        ("shelly-gen1-em-status.json", {"preset": "shelly-gen1"}, "m/info"),
        ("shelly-gen2-pro3em-status.json", {"preset": "shelly-pro-3em"}, "m/status"),
        ("tasmota-sensor-plug.json", {"preset": "tasmota"}, "m"),
        ("tasmota-sensor-3phase.json", {"preset": "tasmota"}, "m"),
        ("tasmota-sml-status10.json", {"preset": "tasmota-sml"}, "m"),
        ("zigbee2mqtt-spm01.json", {"preset": "zigbee2mqtt"}, "m"),
        ("zigbee2mqtt-pj1203a.json", {"preset": "zigbee2mqtt", "channels": ["b"]}, "m"),
    ],
)
def test_real_messages(shared, name, keys, topic):
    right = json.loads((shared / "data/live/expected.json").read_text())[name]
    sample = decoder(**keys).feed(topic, (shared / "data/live" / name).read_bytes(), False, 0)
    registers = {"import": right["import_kwh"], "export": right["export_kwh"]}
    if keys["preset"] == "tasmota":  # Its total already has the exports taken off.
        registers = {"net": right["import_kwh"]}
    assert sample.power_kw * 1000 == pytest.approx(right["power_w"])
    assert sample.registers_kwh == pytest.approx(registers, abs=1e-9)


def test_real_messages_by_other_clamps_and_by_paths(shared):
    def read(name, **keys):
        return decoder(**keys).feed("m", (shared / "data/live" / name).read_bytes(), False, 0)

    solar = read("zigbee2mqtt-pj1203a.json", preset="zigbee2mqtt", channels=["a"])
    assert (solar.power_kw, solar.registers_kwh) == (pytest.approx(-0.1308), {"import": 0, "export": 2948.58})
    paths = {
        "import_energy": {"path": "ENERGY.Total", "unit": "kWh"},
        "export_energy": {"path": "ENERGY.ExportActive", "unit": "kWh"},
    }
    registers = read("tasmota-sensor-3phase.json", **paths).registers_kwh
    assert registers == pytest.approx({"import": 0.00627, "export": 0.02467})


def gen1_phases(seconds):
    messages = {}
    for phase, watts in enumerate([-600, 200, 100]):
        messages[f"m/emeter/{phase}/power"] = watts
        messages[f"m/emeter/{phase}/total"] = 9000 + max(watts, 0) * seconds / 3600
        messages[f"m/emeter/{phase}/total_returned"] = 4000 + max(-watts, 0) * seconds / 3600
    return messages


def pro_phases(seconds):
    counters = {"total_act": 9000 + 300 * seconds / 3600, "total_act_ret": 4000 + 600 * seconds / 3600}
    return {"m/status/em:0": {"total_act_power": -300}, "m/status/emdata:0": counters}


@pytest.mark.parametrize(
    ("keys", "report", "wh"),
    [
        ({"preset": "shelly-gen1", "channels": [0, 1, 2]}, gen1_phases, (0, 300)),
        ({"preset": "shelly-pro-3em"}, pro_phases, (0, 300)),
        ({"power": {"path": "p", "unit": "W"}}, lambda _: {"m": {"p": [-600, 200, 100]}}, (0, 300)),
        ({"preset": "shelly-pro-3em", "net_phases": False}, pro_phases, (300, 600)),
    ],
)
def test_phases_are_netted(keys, report, wh):
    home = play(keys | {"has_solar": True}, [(seconds, report(seconds)) for seconds in range(0, 3601, 36)])
    assert totals(home) == wh


@pytest.mark.parametrize(("value", "unit"), [(1.2, "kW"), (1200, "W"), ("1200", "W")])
def test_watts_and_kilowatts(value, unit):
    assert totals(play({"power": {"unit": unit}}, [(s, {"m": value}) for s in range(0, 901, 60)])) == (300, 0)


@pytest.mark.parametrize("power", [{"path": "p"}, "p", {"path": "p", "unit": "kWh"}, {"unit": "mW"}])
def test_a_value_with_no_unit_of_power_is_refused(power):
    with pytest.raises(ValueError, match="unit"):
        decoder(power=power)


def test_a_reversed_clamp():
    def report(seconds):
        return seconds, {"m": {"power": -800, "energy": 3, "produced_energy": 7 + 0.8 * seconds / 3600}}

    reports = [report(seconds) for seconds in range(0, 901, 90)]
    home = play({"preset": "zigbee2mqtt"}, reports)
    assert home.present(START + 900) is None
    assert "invert = true" in causes(home, SetClock())
    assert home.finished(START + 900)[0].load_kwh is None

    home = play({"preset": "zigbee2mqtt", "invert": True}, reports)
    assert home.present(START + 900).load_kw == 0.8
    (metered,) = home.finished(START + 900)
    assert (metered.import_wh, metered.export_wh, metered.load_kwh, metered.pv_kwh) == (200, 0, 0.2, 0)


@pytest.mark.parametrize(
    "payload",
    [b"", b"\xff\xfe\x00", b"{", b'{"p": NaN}', b'{"p": 1e999}', b'{"p": true}', b'{"p": [1, null]}',
     b'{"p": "1,2"}', b'{"p": {"a": 1}}', b"[" * 60_000, b'{"p": ' + b"9" * 5000 + b"}",
     b" " * 70_000 + b'{"p": 1}'],
    ids=range(12),
)  # fmt: skip
def test_rubbish_is_no_reading(payload):
    with pytest.raises(DeviceError, match="ignored"):
        decoder(power={"path": "p", "unit": "W"}).feed("m", payload, False, 0)


def test_a_retained_message_is_no_reading_but_supplies_a_register_that_never_changes():
    decode = decoder(
        import_energy={"topic": "in", "unit": "kWh"}, export_energy={"topic": "out", "unit": "kWh"}
    )
    assert decode.feed("in", b"4", True, 0) is None
    assert decode.feed("out", b"2", True, 0) is None
    decode.feed("in", b"5", False, 10)
    assert decode.feed("in", b"6", False, 20).registers_kwh == {"import": 6, "export": 2}


# What each device publishes, by its maker's documentation, for (W, Wh in, Wh out).
DEVICES = {
    "tasmota": lambda w, i, o: {"m": {"ENERGY": {"Total": (i - o) / 1000, "Today": 0.1, "Power": w}}},
    "tasmota-sml": lambda w, i, o: {
        "m": {"Time": "", "SML": {"Total_in": i / 1000, "Total_out": o / 1000, "Power_curr": w}}
    },
    "shelly-gen1": lambda w, i, o: {
        "m/emeter/0/power": w,
        "m/emeter/0/total": i,
        "m/emeter/0/total_returned": o,
    },
    "shelly-pro-3em": lambda w, i, o: {
        "m/events/rpc": {"method": "NotifyStatus", "params": {"ts": 1, "em:0": {"total_act_power": w}}},
        "m/status/emdata:0": {"id": 0, "total_act": i, "total_act_ret": o},
    },
    "shelly-pro-em": lambda w, i, o: {
        "m/status/em1:0": {"id": 0, "act_power": w},
        "m/status/em1data:0": {"id": 0, "total_act_energy": i, "total_act_ret_energy": o},
    },
    "zigbee2mqtt": lambda w, i, o: {"m": {"power": w, "energy": i / 1000, "produced_energy": o / 1000}},
}


@pytest.mark.parametrize("preset", DEVICES)
async def test_a_slot_through_a_broker(mosquitto, preset):
    clock = SetClock()
    tables = {
        "meter": {"kind": "mqtt", "preset": preset, "topic": "m"},
        "home_broker": {"url": mosquitto.url},
    }
    async with mqtt_device(mosquitto) as device, running(make_home(tables, clock)) as home:

        async def report(*figures):
            await device.publish("m", b"Offline")
            for topic, payload in DEVICES[preset](*figures).items():
                await device.publish(topic, json.dumps(payload))

        await until(
            lambda: home.present(START) and home.snapshot()["registers"], lambda: report(1200, 9000, 4000)
        )
        assert home.present(START).load_kw == pytest.approx(1.2)
        await until(lambda: home.net_kwh(START), lambda: report(1200, 9300, 4000))
        clock.time += 900
        assert home.present(clock.time) is None
        (metered,) = await until(lambda: home.finished(clock.time), lambda: report(1200, 9300, 4000))
    assert (metered.slot, metered.import_wh, metered.export_wh) == (START, 300, 0)


async def test_reading_goes_on_after_the_broker_restarts(mosquitto):
    clock = SetClock()
    tables = {
        "meter": {"kind": "mqtt", "topic": "m", "power": {"unit": "W"}},
        "home_broker": {"url": mosquitto.url},
    }
    async with running(make_home(tables, clock)) as home:
        for _ in range(2):
            async with mqtt_device(mosquitto) as device:
                await until(lambda: home.present(clock.time), lambda: device.publish("m", "500"))
            mosquitto.stop()
            mosquitto.start()
            clock.time += 600
            assert home.present(clock.time) is None


async def test_the_check_names_the_missing_path_and_ignores_what_is_retained(mosquitto):
    meter = {"kind": "mqtt", "topic": "m", "power": {"path": "p", "unit": "W"}}
    hardware = Hardware.model_validate({"meter": meter, "home_broker": {"url": mosquitto.url}})
    async with mqtt_device(mosquitto) as device:
        await device.publish("m", '{"p": 5}', qos=1, retain=True)
        (finding,) = await check_hardware(hardware, Equipment(), "UTC", SetClock(), seconds=0.3)
    assert not finding.ok
    assert "`p` on m" in finding.detail
    assert "mosquitto_sub" in finding.remedy
