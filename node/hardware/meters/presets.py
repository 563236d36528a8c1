"""Where common MQTT meters put their figures. A new preset is one function and one line in `PRESETS`."""

from collections.abc import Callable, Sequence

from node.hardware.wiring.signals import Term

Channels = Sequence[int | str]
FROM_W = FROM_WH = 1e-3


def _tasmota(topic: str, quantity: str, path: str, scale: float, *, optional: bool = False) -> Term:
    # The second place is the same document in the reply to the command `Status 10`.
    return Term(quantity, ((topic, path), (topic, f"StatusSNS.{path}")), scale, optional)


def tasmota(topic: str, channels: Channels) -> list[Term]:
    # `Total` runs backwards on export, so adding `ExportActive` to it would count exports twice.
    return [_tasmota(topic, "power", "ENERGY.Power", FROM_W), _tasmota(topic, "net", "ENERGY.Total", 1.0)]


def tasmota_sml(topic: str, channels: Channels) -> list[Term]:
    # The key above the figures is whatever the reader's script calls the meter, often nothing.
    return [
        _tasmota(topic, "power", "*.Power_curr", FROM_W, optional=True),
        _tasmota(topic, "import", "*.Total_in", 1.0),
        _tasmota(topic, "export", "*.Total_out", 1.0, optional=True),
    ]


def shelly_gen1(topic: str, channels: Channels) -> list[Term]:
    keys = {"power": "power", "import": "total", "export": "total_returned"}
    return [
        Term(quantity, ((f"{topic}/emeter/{i}/{key}", ""), (f"{topic}/info", f"emeters.{i}.{key}")), FROM_W)
        for i in channels or [0]
        for quantity, key in keys.items()
    ]


def _shelly(topic: str, quantity: str, component: str, key: str) -> Term:
    places = (
        (f"{topic}/status/{component}", key),
        (f"{topic}/status", f"{component}.{key}"),
        (f"{topic}/events/rpc", f"params.{component}.{key}"),
    )
    return Term(quantity, places, FROM_W if quantity == "power" else FROM_WH)


def shelly_pro_3em(topic: str, channels: Channels) -> list[Term]:
    return [
        _shelly(topic, "power", "em:0", "total_act_power"),
        _shelly(topic, "import", "emdata:0", "total_act"),
        _shelly(topic, "export", "emdata:0", "total_act_ret"),
    ]


def shelly_pro_em(topic: str, channels: Channels) -> list[Term]:
    return [
        term
        for i in channels or [0]
        for term in (
            _shelly(topic, "power", f"em1:{i}", "act_power"),
            _shelly(topic, "import", f"em1data:{i}", "total_act_energy"),
            _shelly(topic, "export", f"em1data:{i}", "total_act_ret_energy"),
        )
    ]


def zigbee2mqtt(topic: str, channels: Channels) -> list[Term]:
    if not channels:
        return [
            Term("power", ((topic, "power"),), FROM_W),
            Term("import", ((topic, "energy"),), 1.0),
            Term("export", ((topic, "produced_energy"),), 1.0, optional=True),
        ]
    return [
        term
        for x in channels
        for term in (
            Term("power", ((topic, f"power_{x}"),), FROM_W, negative_when=(f"energy_flow_{x}", "producing")),
            Term("import", ((topic, f"energy_{x}"),), 1.0),
            Term("export", ((topic, f"energy_produced_{x}"),), 1.0),
        )
    ]


# Name: (the terms, the channels that the owner may choose from).
PRESETS: dict[str, tuple[Callable[[str, Channels], list[Term]], Channels]] = {
    "tasmota": (tasmota, ()),
    "tasmota-sml": (tasmota_sml, ()),
    "shelly-gen1": (shelly_gen1, (0, 1, 2)),
    "shelly-pro-3em": (shelly_pro_3em, ()),
    "shelly-pro-em": (shelly_pro_em, (0, 1, 2)),
    "zigbee2mqtt": (zigbee2mqtt, ("a", "b", "c")),
}
