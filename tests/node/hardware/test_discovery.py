import json
import re

from node.hardware.discovery import Discovery, DiscoverySettings, Status
from node.hardware.wiring.settings import HomeBrokerSettings
from tests.node.hardware.stand_ins import START, mqtt_device, running, until


def discovery(url, member="Casa da Zé/#1"):
    broker = HomeBrokerSettings(url=url)
    return Discovery(DiscoverySettings(), broker, community="rua", member=member, currency="BRL")


async def test_a_home_assistant_that_comes_later_finds_price_plan_and_savings(mosquitto):
    service = discovery(mosquitto.url)
    service.update(Status(price=0.51))
    async with mqtt_device(mosquitto, "feira/#") as early, running(service):
        await until(lambda: (service.topic("availability"), b"online") in early.heard)
        service.update(Status(0.62, -1.5, float("nan"), 12.34567, ((START, 0.62, -1.5),)))
        await until(lambda: any(b'net_kw": -1.5}' in payload for _, payload in early.heard))
        async with mqtt_device(mosquitto, "#") as late:
            await until(lambda: len(late.heard) == 7)
    heard = dict(late.heard)
    shown = {}
    for topic in [topic for topic in heard if topic.startswith("homeassistant/")]:
        assert re.fullmatch(r"homeassistant/sensor/[a-z0-9_]+/[a-z_]+/config", topic)
        config = json.loads(heard[topic])
        key = re.fullmatch(r"{{ value_json\.(\w+) }}", config["value_template"])[1]
        shown[config["name"]] = json.loads(heard[config["state_topic"]])[key], config["unit_of_measurement"]
        assert heard[config["availability_topic"]] == b"online"
    assert shown == {
        "Price": (0.62, "BRL/kWh"),
        "Planned grid power": (-1.5, "kW"),
        "Planned battery power": (None, "kW"),
        "Savings": (12.3457, "BRL"),
    }
    assert json.loads(heard[service.topic("plan")]) == {
        "plan": [{"start": START, "price": 0.62, "net_kw": -1.5}]
    }
    async with mqtt_device(mosquitto, service.topic("availability")) as after:
        await until(lambda: (service.topic("availability"), b"offline") in after.heard)


def test_names_that_differ_only_in_odd_characters_stay_apart():
    assert len({discovery("mqtt://127.0.0.1", name).topic("state") for name in ("a b", "a/b", "A b")}) == 3
