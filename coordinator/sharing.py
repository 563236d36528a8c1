"""The coordinator's step of sharing ADMM.

Node i answers with the schedule x that minimises

    own cost(x) + price @ x + rho / (2 w) @ (x - (last answer - w * correction))**2

where w is its weight times its pliancy, so a wind farm takes on more of each correction than a flat does.
The coordinator stands for the utility and the transformer. Its step has a closed form, and its dual is
the local price.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from protocol.charter import Charter
from protocol.model import Vector
from protocol.planning import PlanningPrices, planning_prices, shifted

RHO = 0.5  # In units of the tariff's scale.
RHO_RANGE = 1e-2, 1e3
RHO_STEP = 1.4
IMBALANCE = 10.0

# What a kWh past a grid limit is taken to cost, in units of the tariff. It is dearer than any device, so
# a limit that can be met is met, and one that cannot is missed by as little as possible.
BREACH_PRICE = 100.0


def breach_price(prices: PlanningPrices) -> float:
    return BREACH_PRICE * max(prices.scale, float(np.abs(prices.buy).max()))


class Mover(NamedTuple):
    net_kwh: Vector
    weight: float
    pliancy: Vector


class Sharing:
    """One negotiation's prices. Given an `earlier` one, it starts where that ended."""

    def __init__(self, charter: Charter, slot: int, earlier: "Sharing | None" = None) -> None:
        self.slot = slot
        self._prices = prices = planning_prices(charter, slot)
        grid, hours = charter.grid, charter.calendar.slot_hours
        self._most = np.inf if grid.import_limit_kw is None else grid.import_limit_kw * hours
        self._least = -np.inf if grid.export_limit_kw is None else -grid.export_limit_kw * hours
        self.price = (prices.buy + prices.sell) / 2
        self.correction = np.zeros(charter.steps)
        self.rho = np.full(charter.steps, RHO * prices.scale)
        self._targets = np.zeros((0, 0))
        if earlier and len(earlier.price) == charter.steps:
            moved = (slot - earlier.slot) // charter.calendar.slot_seconds
            # Carried over as a place within the spread, since the tariff and its tilt have moved on.
            old = earlier._prices
            within = np.clip(earlier.price, old.sell, old.buy)
            place = (within - old.sell) / np.maximum(old.buy - old.sell, 1e-12)
            place, scarcity = shifted(
                np.array([place, earlier.price - within]), moved, charter.calendar.slots_per_day
            )
            self.price = (
                prices.sell
                + place * (prices.buy - prices.sell)
                + scarcity.clip(-3 * prices.scale, 3 * prices.scale)
            )

    @property
    def scarcity(self) -> Vector:
        """What a grid limit adds to the price."""
        return self.price - np.clip(self.price, self._prices.sell, self._prices.buy)

    def step(self, total: Vector, movers: Sequence[Mover]) -> float:
        """Take the sum of all answers, and the answers of those who can move.

        Returns how far from agreement the round was, as a share of what the nodes can move.
        """
        prices, weight = self._prices, sum(mover.weight for mover in movers)
        if weight == 0:
            # Nothing can move, unless a price below zero brings curtailment into play.
            self.price = np.where(total > 0, prices.buy, prices.sell)
            self.price[total < self._least] = min(prices.sell.min(), 0) - 0.01 * prices.scale
            return 0.0
        shares = np.array([mover.weight * mover.pliancy for mover in movers])
        pliant = shares.sum(axis=0)
        slope, cap = self.rho / pliant, breach_price(prices)
        price = np.clip(self.price + slope * total, prices.sell, prices.buy)
        price = np.maximum(price, np.minimum(self.price + slope * (total - self._most), prices.buy + cap))
        price = np.minimum(price, np.maximum(self.price + slope * (total - self._least), prices.sell - cap))
        correction = (price - self.price) / self.rho

        # Each node's own price differs from the common one by rho times how far its target has moved.
        targets = np.array([mover.net_kwh for mover in movers]) - shares * correction
        first = targets.shape != self._targets.shape
        moved = np.ones_like(total) if first else np.abs(targets - self._targets).sum(axis=0) / weight
        mismatch, unrest = np.abs(correction) * pliant / weight, moved * self.rho / prices.scale
        self.price, self.correction, self._targets = price, correction, targets
        if not first:
            self._adapt(mismatch, unrest)
        residual = mismatch + unrest
        return float(max(residual[0], residual.mean()))

    def _adapt(self, mismatch: Vector, unrest: Vector) -> None:
        """Where the imbalance lags, the price must move faster; where the nodes do, they must."""
        factor = np.ones_like(self.rho)
        factor[mismatch > IMBALANCE * unrest + 1e-4] = RHO_STEP
        factor[unrest > IMBALANCE * mismatch + 1e-4] = 1 / RHO_STEP
        low, high = (bound * self._prices.scale for bound in RHO_RANGE)
        self.rho = np.clip(self.rho * factor, low, high)
