"""What every kind of control has in common."""

from abc import abstractmethod
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

from pydantic import Field, StrictBool, model_validator

from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import Table


@dataclass(frozen=True)
class DeviceState:
    """A device's state. Power is positive into a battery, and out of a generator."""

    at: float
    power_kw: float | None = None
    charge: float | None = None  # From 0 to 1.
    unsafe: DeviceError | None = None  # Why it must not be steered, although it can be read.


@dataclass(frozen=True)
class Command:
    """A setpoint until `expires`; or, with no power, the order to run by itself again."""

    device: str
    power_kw: float | None
    at: float
    expires: float

    def fields(self) -> dict[str, Any]:
        """As the device's side receives it, over MQTT and in Home Assistant alike."""
        return {
            "version": 1,
            "device": self.device,
            "mode": "auto" if self.power_kw is None else "setpoint",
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

    enabled: StrictBool = False
    watchdog: StrictBool = False
    stale_seconds: float = Field(120.0, ge=10)

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if self.enabled and not self.watchdog:
            raise ValueError(
                "control needs a watchdog on the device's side that ends a setpoint when it expires, because "
                "a dead node cannot. Install one (see docs/hardware.md), then set `watchdog = true`"
            )
        return self

    @property
    @abstractmethod
    def reads(self) -> frozenset[str]:
        """Which of "power" and "charge" the owner has said where to find."""

    @abstractmethod
    def connect(self, context: Context) -> AbstractAsyncContextManager[Port]: ...
