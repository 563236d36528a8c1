"""What every kind of meter has in common."""

from abc import abstractmethod
from collections.abc import AsyncGenerator, Sized
from dataclasses import dataclass, field
from typing import ClassVar

from pydantic import Field

from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.settings import Table

EXPORTING_KW = 0.05  # A meter that shows this much going out must count exports.


@dataclass(frozen=True)
class Sample:
    """What a meter said at one moment: its power, its registers, or both. Import is positive."""

    at: float
    power_kw: float | None = None
    # "import" and "export" only rise. "net" is a single register that runs both ways.
    registers_kwh: dict[str, float] = field(default_factory=dict)


class Meter(Table):
    """`[meter]` or `[solar_meter]`. A kind of meter adds its own keys, and says how it is read."""

    needs: ClassVar[str | None] = None  # The table that says how to reach it.
    can_be_reversed: ClassVar[bool] = True
    sees_devices: ClassVar[bool] = True  # Whether a battery's power shows in it.

    invert: bool = False
    has_solar: bool = False
    net_phases: bool | None = None
    includes_battery: bool | None = None  # Of a solar meter. By default it is found out.
    max_kw: float = Field(100.0, gt=0)
    stale_seconds: float = Field(120.0, ge=10)

    @property
    def has_registers(self) -> bool:
        """If not, energy is integrated from power."""
        return True

    @property
    def has_power(self) -> bool:
        return True

    @property
    def nets_phases(self) -> bool:
        """Whether imports on one phase must still be set against exports on another."""
        return bool(self.net_phases)

    def check_polled(self, every_seconds: float) -> None:
        if 2 * every_seconds > self.stale_seconds:
            raise ValueError("`stale_seconds` must be at least twice `every_seconds`")

    def too_much(self, power_kw: float) -> DeviceError | None:
        if abs(power_kw) <= self.max_kw:
            return None
        return DeviceError(
            f"the meter reads {power_kw:.0f} kW, which is more than `max_kw`",
            "Check its unit (W or kW), or raise `max_kw` if the connection is that large.",
        )

    @abstractmethod
    def samples(self, context: Context) -> AsyncGenerator[Sample, None]:
        """Connects and reads without end. After a `DeviceError` it is called again."""


def check_quantities(meter: Meter, power: Sized, imports: Sized, exports: Sized, net: Sized) -> None:
    """Refuses a choice of figures under which energy would go uncounted, or be counted twice."""
    if not (power or imports or exports or net):
        raise ValueError("name at least `power` or `import_energy`")
    if net and (imports or exports):
        raise ValueError("give either `net_energy`, or `import_energy` and `export_energy`")
    if exports and not imports:
        raise ValueError("`export_energy` needs `import_energy` beside it")
    if imports and not exports and (meter.has_solar or meter.invert):
        raise ValueError("with `has_solar` or `invert`, `import_energy` needs `export_energy` beside it")
