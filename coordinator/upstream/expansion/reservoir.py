"""A hydro plant's store of energy, and its part in the plan.

Periods follow one another in their order. Each scenario is dispatched knowing its whole year, which no
operator does, so the least cost with a reservoir is a lower bound.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coordinator.upstream.contracts.programme import Floats


@dataclass(frozen=True)
class Reservoir:
    capacity_mwh: float
    inflow_mw: Floats
    """By scenario and period. What is neither used nor stored is spilled."""
    start: float = 0.5
    """The share that is full as the year begins, and at least as full as it must end."""

    def room_mwh(self) -> tuple[Floats, Floats]:
        """How far the level may be below and above its start, at each period's end."""
        lowest = np.full(self.inflow_mw.shape, -self.start * self.capacity_mwh)
        lowest[:, -1] = 0
        return lowest, np.full(lowest.shape, (1 - self.start) * self.capacity_mwh)

    def balance(self, hours: Floats) -> Any:
        """Rows that give, from the levels, the MW drawn from the store in each scenario and period."""
        drawn = sparse.diags_array(1 / hours) @ (
            sparse.eye_array(len(hours), k=-1) - sparse.eye_array(len(hours))
        )
        return sparse.kron(sparse.eye_array(len(self.inflow_mw)), drawn, format="csr")

    def offered_mw(self, needed_mw: Floats, turbines_mw: Floats, hours: Floats) -> Floats:
        """What is needed, and on top of it the water that would otherwise overflow."""
        level = np.full(len(needed_mw), self.start * self.capacity_mwh)
        offered = np.empty_like(needed_mw)
        for period, length in enumerate(hours):
            level = level + length * (self.inflow_mw[:, period] - needed_mw[:, period])
            overflow = np.maximum(level - self.capacity_mwh, 0)
            offered[:, period] = np.minimum(needed_mw[:, period] + overflow / length, turbines_mw[:, period])
            level -= overflow
        return offered
