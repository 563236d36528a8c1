"""The tables of the node's own file that describe its hardware, and the rules between them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Self

from pydantic import create_model, model_validator

from broker.clock import Clock
from node.devices import KINDS, Car, Equipment
from node.hardware.controls import AnyControl
from node.hardware.controls.base import Control
from node.hardware.discovery import DiscoverySettings
from node.hardware.meters import AnyMeter
from node.hardware.meters.base import Meter
from node.hardware.meters.replay import ReplayMeter
from node.hardware.uses.wishes import ChargingSettings
from node.hardware.weather import WeatherSettings
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.recording import Recording
from node.hardware.wiring.settings import HomeAssistantSettings, HomeBrokerSettings, Table
from protocol.errors import InputError


class _Controls(Table):
    @model_validator(mode="after")
    def _read_what_is_needed(self) -> Self:
        for name, control in self.present().items():
            kind = KINDS[name]
            if name not in control.serves:
                given = getattr(control, "kind", None)
                raise ValueError(f'[control.{name}] cannot have kind = "{given}": see docs/control.md')
            control.check_for(kind)
            if not kind.must_read <= control.reads:
                needed = " and ".join(f"`{each}`" for each in sorted(kind.must_read, reverse=True))
                raise ValueError(f"[control.{name}] needs {'both ' * (len(kind.must_read) == 2)}{needed}")
            if control.takes != "power" and not kind.follows_meter:
                raise ValueError(f'[control.{name}] can only have takes = "power"')
            if unused := sorted(control.reads - kind.may_read):
                raise ValueError(f"`{unused[0]}` does not apply to [control.{name}]")
        topics = [getattr(each, "command_topic", None) for each in self.present().values()]
        if len({topic for topic in topics if topic}) < sum(map(bool, topics)):
            raise ValueError("two devices have the same `command_topic`")
        return self

    def present(self) -> dict[str, Control]:
        return {name: control for name, control in self if control is not None}


if TYPE_CHECKING:
    Controls = _Controls
else:  # A table [control.NAME] for each kind of device.
    Controls = create_model("Controls", __base__=_Controls, **dict.fromkeys(KINDS, (AnyControl | None, None)))


class Hardware(Table):
    """Its fields are top-level tables of the node's file, so the file's model can derive from this one."""

    meter: AnyMeter
    solar_meter: AnyMeter | None = None
    control: Controls = Controls()
    charging: ChargingSettings | None = None
    weather: WeatherSettings | None = None
    discovery: DiscoverySettings | None = None
    home_broker: HomeBrokerSettings | None = None
    home_assistant: HomeAssistantSettings | None = None

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        for table, adapter in self.adapters().items():
            if adapter.needs and getattr(self, adapter.needs) is None:
                raise ValueError(f"[{table}] needs a [{adapter.needs}] table with its `url`")
        if self.discovery and self.discovery.enabled and self.home_broker is None:
            raise ValueError(
                "[discovery] needs a [home_broker] table with the `url` of Home Assistant's broker"
            )
        if self.charging and self.charging.home_assistant and self.home_assistant is None:
            raise ValueError("[charging] needs a [home_assistant] table with its `url`")
        if self.solar_meter and not self.solar_meter.has_power:
            raise ValueError("[solar_meter] needs `power`")
        for name, control in self.control.present().items():
            if KINDS[name].curtails and control.enabled and self.solar_meter is None:
                raise ValueError(f"[control.{name}] needs a [solar_meter], to know what there is to limit")
        if isinstance(self.solar_meter, ReplayMeter) and (
            self.solar_meter.file or not isinstance(self.meter, ReplayMeter)
        ):
            raise ValueError("a replayed [solar_meter] has no `file`: it reads that of a replayed [meter]")
        return self

    def adapters(self) -> dict[str, Meter | Control]:
        """By the name of their table."""
        meters = {"meter": self.meter, "solar_meter": self.solar_meter}
        return {
            **{table: meter for table, meter in meters.items() if meter},
            **{f"control.{name}": control for name, control in self.control.present().items()},
        }

    def check_against(self, equipment: Equipment, series: Recording | None) -> None:
        """Refuses to steer a device whose limits are unknown, and a replay with nothing to play."""
        for name, control in self.control.present().items():
            if control.enabled and equipment.device(name) is None:
                raise InputError(
                    f"[control.{name}] is enabled, but the limits of the {name} are not given",
                    remedy=f"Add a [{name}] table to the node's file.",
                )
        car, charger = equipment.car, self.control.present().get(Car.name)
        if car and charger and charger.enabled and charger.only_switches and car.min_kw < car.power_kw:
            raise InputError(
                "[control.car] can only pause the car, but [car] says that it can charge slowly",
                remedy=f"Set min_kw = {car.power_kw:g} in [car].",
            )
        if self.charging and car is None:
            raise InputError(
                "[charging] says what a car needs, but there is no car",
                remedy="Add a [car] table to the node's file, or remove [charging].",
            )
        if isinstance(self.meter, ReplayMeter) and series is None:
            raise InputError(
                "a replayed [meter] has nothing to play", remedy='Set file = "home.csv" in [meter].'
            )

    def context(
        self,
        table: str,
        *,
        clock: Clock,
        timezone: str,
        series: Recording | None,
        warn: Callable[[DeviceError], None],
        patience_seconds: float,
    ) -> Context:
        role = table.removeprefix("control.")
        return Context(
            role, clock, timezone, warn, patience_seconds, self.home_broker, self.home_assistant, series
        )
