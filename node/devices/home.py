"""A node's view of its house. Real meters and the testbed's replay both stand behind this interface."""

from dataclasses import dataclass, field
from typing import Protocol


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


@dataclass(frozen=True)
class Metered:
    """A slot that is over: the two registers of the grid meter, and what the forecast learns from."""

    slot: int
    import_wh: int
    export_wh: int
    load_kwh: float | None  # None where the slot was not observed well enough to learn from.
    pv_kwh: float | None
    estimated: bool = False  # The registers were not read near the slot's ends.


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
