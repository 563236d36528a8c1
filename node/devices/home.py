"""A node's view of its house. Real meters and the testbed's replay both stand behind this interface."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self


@dataclass(frozen=True)
class Present:
    """What the house is doing now.

    `load_kw` and `pv_kw` leave out whatever the node controls, and `pv_kw` is before curtailment. With
    only a grid meter, net import is load and net export is solar.
    """

    load_kw: float
    pv_kw: float
    controlled: frozenset[str] = frozenset()  # The names of the devices that can be steered now.
    stored_kwh: dict[str, float] = field(default_factory=dict)  # By device, for those that store.
    modes_only: frozenset[str] = frozenset()  # Those that cannot be told a power.
    uses: dict[str, Any] = field(default_factory=dict)  # What each `Reservoir`'s habit is to know.


@dataclass(frozen=True)
class Metered:
    """A slot that is over: the two registers of the grid meter, and what the forecast learns from."""

    slot: int
    import_wh: int
    export_wh: int
    load_kwh: float | None  # None where the slot was not observed well enough to learn from.
    pv_kwh: float | None
    estimated: bool = False  # The registers were not read near the slot's ends.


class Soundness(NamedTuple):
    meter: bool
    clock: bool
    control: bool  # True too for a home that steers nothing.


class Holding(float):
    """A planned power, and a band for the home's meter that serves the plan better.

    A `Home` that can follow its meter leaves the device idle while the rest of the house is within the band,
    and otherwise runs it so that the meter stays at the nearer edge. Any other takes it as a plain power.

    >>> selling = Holding(-1.3, -math.inf, -1.0)
    >>> selling.needed(0.25), selling.needed(2.25), selling.needed(-2.0)
    (-1.25, -3.25, 0.0)
    """

    low_kw: float
    high_kw: float

    def __new__(cls, power_kw: float, low_kw: float, high_kw: float) -> Self:
        made = super().__new__(cls, power_kw)
        made.low_kw, made.high_kw = low_kw, high_kw
        return made

    def needed(self, rest_kw: float) -> float:
        """What the device is to add to the meter, which without it would show `rest_kw`."""
        return min(max(rest_kw, self.low_kw), self.high_kw) - rest_kw


# Power in kW by device, as each one's `setpoint` means it. A device that is left out runs by itself.
Setpoints = dict[str, float]


class Home(Protocol):
    """Times are seconds since 1970, UTC. No method may block."""

    def present(self, now: float) -> Present | None:
        """None while readings are missing, stale or implausible; the node then offers nothing."""

    def net_kwh(self, slot: int) -> float:
        """Imports less exports that the grid meter has counted in the slot so far."""

    def finished(self, now: float) -> list[Metered]:
        """The slots completed since the last call, oldest first. Each is given once."""

    def steer(self, setpoints: Setpoints, now: float, expires: float) -> None:
        """Run the devices so until `expires`, after which they fall back to serving the home."""
