"""What every kind of control has in common."""

from abc import abstractmethod
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

from pydantic import Field, StrictBool, model_validator

from node.devices import KINDS, Device
from node.devices.abilities import WRITES_PER_DAY, Abilities, Takes, WritesPerDay
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import Table
from protocol.model import Size

# Run by itself; at a power; so that the meter shows a power; without discharging; or charging from the grid.
Mode = Literal["auto", "setpoint", "grid", "hold", "charge"]
# A tank is always warming or cooling, so even a sensor that reports only changes is heard within this time.
THERMOMETER_SECONDS = 3 * 3600.0
# They need a plug's state or a temperature, which an inverter's registers do not give.
LOADS = frozenset({"car", "water_heater"})


@dataclass(frozen=True)
class DeviceState:
    """A device's state. Power is positive into a battery, and out of a generator."""

    at: float
    power_kw: float | None = None
    charge: float | None = None  # From 0 to 1.
    unsafe: DeviceError | None = None  # Why it must not be steered, although it can be read.
    plugged: bool | None = None
    temperature_c: float | None = None


class Need(NamedTuple):
    energy_kwh: float
    by: float


@dataclass(frozen=True)
class Command:
    """An order until `expires`. Without `order`, a power is a setpoint, and none hands the device back."""

    device: str
    power_kw: float | None
    at: float
    expires: float
    order: Mode | None = None
    need: Need | None = None  # What a car still lacks, for a control that can see to that without us.

    @property
    def mode(self) -> Mode:
        return self.order or ("auto" if self.power_kw is None else "setpoint")

    def fields(self) -> dict[str, Any]:
        """As the device's side receives it, over MQTT and in Home Assistant alike."""
        return {
            "version": 1,
            "device": self.device,
            "mode": self.mode,
            "power_w": None if self.power_kw is None else round(self.power_kw * 1000),
            "expires": int(self.expires),
            "valid_seconds": int(self.expires - self.at),  # For devices that do not know the time.
        }


class Port(Protocol):
    """An open way to one device. Both methods raise `DeviceError`."""

    async def read(self) -> DeviceState | None:
        """None while the first figures are still on their way."""

    async def send(self, command: Command) -> None: ...


class Control(Table):
    """`[control.NAME]`. A kind of control adds its own keys, and says how the device is reached."""

    needs: ClassVar[str | None] = None  # The table that says how to reach it.
    serves: ClassVar[frozenset[str]] = frozenset(KINDS)  # The devices that it can control.

    enabled: StrictBool = False
    watchdog: StrictBool = False
    stale_seconds: float = Field(120.0, ge=10)
    obey_seconds: float | None = Field(None, ge=10, le=3600)  # By default, the kind of device's own.
    takes: Takes = "power"
    least_kw: Size = 0.0
    step_kw: Size = 0.0
    writes_per_day: WritesPerDay = WRITES_PER_DAY

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.enabled and not self.watchdog:
            raise ValueError(
                "control needs a watchdog on the device's side that ends a setpoint when it expires, because "
                "a dead node cannot. Install one (see docs/control.md), then set `watchdog = true`"
            )
        return self

    @property
    def abilities(self) -> Abilities:
        return Abilities(**{name: getattr(self, name) for name in Abilities.model_fields})

    @property
    def only_switches(self) -> bool:
        """It can stop the device or leave it alone, and nothing in between."""
        return False

    def check_for(self, device: type[Device]) -> None:
        """Raises `ValueError` for keys that do not suit this kind of device."""

    @property
    @abstractmethod
    def reads(self) -> frozenset[str]:
        """Which of "power", "charge", "plugged" and "temperature" the owner has said where to find."""

    @abstractmethod
    def connect(self, context: Context) -> AbstractAsyncContextManager[Port]: ...
