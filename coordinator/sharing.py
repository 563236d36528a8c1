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
from protocol.messages import STANDS_SECONDS
from protocol.model import Vector
from protocol.planning import PlanningPrices, planning_prices, shifted

RHO = 0.5  # In units of the tariff's scale.
RHO_RANGE = 1e-2, 1e3


class Gait(NamedTuple):
    imbalance: float  # Where one residual is this many times the other,
    rho_step: float  # rho changes by this factor.
    leeway: float  # Later slots may be left this many tolerances from agreement.


# A negotiation that goes on from the last begins near its answer, and the next will go on with later slots.
FROM_COLD, GOING_ON = Gait(10.0, 1.4, 1.0), Gait(5.0, 3.0, 3.0)

# What a kWh past a grid limit is taken to cost, in units of the tariff. It is dearer than any device, so
# a limit that can be met is met, and one that cannot is missed by as little as possible.
BREACH_PRICE = 100.0

# Later slots are planned for a range of outcomes, this many typical surprises either side of the forecast.
DOUBT = 2.0
SURPRISE_MEMORY_DAYS = 7
JITTER_MEMORY_SECONDS = 7200
LAST_BEATS = 2

# Later slots keep this many typical surprises away from a limit. The next hours keep more: a heavy evening
# lasts, and batteries that were emptied for the peak price cannot then be refilled.
LIMIT_DOUBT, SOON_DOUBT, SOON_HOURS = 1.6, 6.0, 6.0
NEAR_LIMIT_PRICE = 4.0  # What running right up to a limit later on is taken to cost, in units of the scale.
IN_HAND = 0.03  # Of a limit. Once the street has surprised us, even the present slot keeps this.


def breach_price(prices: PlanningPrices) -> float:
    return BREACH_PRICE * max(prices.scale, float(np.abs(prices.buy).max()))


class Mover(NamedTuple):
    net_kwh: Vector
    weight: float
    pliancy: Vector
    stands: bool = False


class Sharing:
    """One negotiation's prices. Given an `earlier` one, it starts where that ended."""

    def __init__(
        self,
        charter: Charter,
        slot: int,
        earlier: "Sharing | None" = None,
        beats_left: int = 1,
        prices: PlanningPrices | None = None,
    ) -> None:
        self.slot = slot
        self._prices = prices = prices or planning_prices(charter, slot)
        grid, hours = charter.grid, charter.calendar.slot_hours
        self._most = np.inf if grid.import_limit_kw is None else grid.import_limit_kw * hours
        self._least = -np.inf if grid.export_limit_kw is None else -grid.export_limit_kw * hours
        self.price = (prices.buy + prices.sell) / 2
        self.correction, self._extra = np.zeros((2, charter.steps))
        self.blind_kwh = np.zeros(charter.steps)  # How far the forecasts for those who say nothing may miss.
        self.rho = np.full(charter.steps, RHO * prices.scale)
        self._targets = np.zeros((0, 0))
        self._total: Vector | None = None
        self._expected: float | None = None  # What the slot before planned for this one.
        self._surprise = 0.0  # The mean miss of such plans.
        self._surprises, self._memory = 0, SURPRISE_MEMORY_DAYS * charter.calendar.slots_per_day
        self._later = np.arange(charter.steps) > 0
        soon = np.exp(-((np.arange(charter.steps) * hours / SOON_HOURS) ** 2))
        self._limit_doubt = LIMIT_DOUBT + SOON_DOUBT * soon
        # What those who cannot move expect of the present slot, and its mean change from beat to beat.
        self._fixed: float | None = None
        self._fixed_before: float | None = None
        self._jitter, self._beats_left = 0.0, beats_left
        self._jitter_weight = min(charter.beat_seconds / JITTER_MEMORY_SECONDS, 1.0)
        self._gait = FROM_COLD
        self._gone_over: int = earlier._gone_over if earlier else 0  # The last slot that had a second round.
        if earlier and len(earlier.price) == charter.steps:
            self._gait = GOING_ON
            moved = (slot - earlier.slot) // charter.calendar.slot_seconds
            self._surprise, self._surprises = earlier._surprise, earlier._surprises
            self._jitter, self._fixed_before = earlier._jitter, None if moved else earlier._fixed
            if earlier._total is not None and 0 < moved < charter.steps:
                self._expected = float(earlier._total[moved])
            # Carried over as a place within the spread, since the tariff and its tilt have moved on.
            old = earlier._prices
            within = np.clip(earlier.price - earlier.scarcity, old.sell, old.buy)
            place = (within - old.sell) / np.maximum(old.buy - old.sell, 1e-12)
            place, scarcity = shifted(
                np.array([place, earlier.scarcity]), moved, charter.calendar.slots_per_day
            )
            self._extra = scarcity.clip(-3 * prices.scale, 3 * prices.scale)
            self.price = prices.sell + place * (prices.buy - prices.sell) + self._extra

    @property
    def scarcity(self) -> Vector:
        """What a grid limit adds to the price."""
        return self._prices.scarcity(self.price)

    @property
    def local(self) -> Vector:
        """What energy between neighbours is expected to be worth."""
        return self.price

    def step(self, total: Vector, movers: Sequence[Mover]) -> float:
        """Take the sum of all answers, and the answers of those who can move.

        Returns how far from agreement the round was, as a share of what the nodes can move.
        """
        prices, weight = self._prices, sum(mover.weight for mover in movers)
        self._note(total, float(total[0] - sum(mover.net_kwh[0] for mover in movers)))
        if weight == 0:
            self.price = self._idle_price(total)
            return 0.0
        shares = np.array([mover.weight * mover.pliancy for mover in movers])
        pliant = shares.sum(axis=0)
        price = self._balancing_price(total, self.rho / pliant)
        correction = (price - self.price) / self.rho

        # Each node's own price differs from the common one by rho times how far its target has moved.
        targets = np.array([mover.net_kwh for mover in movers]) - shares * correction
        first = targets.shape != self._targets.shape
        if first:  # How far the nodes would move is not yet known, unless all say that they would not.
            stands = self.slot - self._gone_over < STANDS_SECONDS and all(mover.stands for mover in movers)
            moved = np.full_like(total, 0.0 if stands else 1.0)
        else:
            moved, self._gone_over = np.abs(targets - self._targets).sum(axis=0) / weight, self.slot
        mismatch, unrest = np.abs(correction) * pliant / weight, moved * self.rho / prices.scale
        self.price, self.correction, self._targets = price, correction, targets
        if not first:
            self._adapt(mismatch, unrest)
        residual = mismatch + unrest
        return float(
            max(residual[0], residual.sum() / len(residual) / self._gait.leeway, self._breach(total, weight))
        )

    def _note(self, total: Vector, fixed: float) -> None:
        if self._fixed is None and self._fixed_before is not None:
            self._jitter += (abs(fixed - self._fixed_before) - self._jitter) * self._jitter_weight
        self._fixed = fixed
        if self._total is None and self._expected is not None:
            self._surprises = min(self._surprises + 1, self._memory)
            self._surprise += (abs(total[0] - self._expected) - self._surprise) / self._surprises
        self._total = total

    def _idle_price(self, total: Vector) -> Vector:
        """Nothing can move, unless a price below zero brings curtailment into play."""
        prices = self._prices
        price = np.where(total > 0, prices.buy, prices.sell)
        price[total < self._least] = min(prices.sell.min(), 0) - 0.01 * prices.scale
        return price

    def _balancing_price(self, total: Vector, slope: Vector) -> Vector:
        """The price that is also the marginal cost of the exchange with the grid that it leaves.

        That cost jumps: from sell to buy at zero, and at each limit. But a slot may yet turn out either way,
        so the jumps are ramps. That makes batteries charge for a peak that may be larger than forecast, keep
        something in hand near a limit, and not chase every kettle in the street.
        """
        buy, sell = self._prices.buy, self._prices.sell
        pull = slope * 2 * self._doubt() / np.maximum(buy - sell, 1e-9 * self._prices.scale)
        price = (self.price + slope * total + pull * (buy + sell) / 2) / (1 + pull)
        return self._within_limits(
            np.minimum(np.maximum(price, sell), buy), self.price, total, slope, buy, sell
        )

    def _doubt(self) -> Vector:
        doubt = DOUBT * self._surprise * self._later
        # The present slot's total wanders like a random walk. But the last beats aim at balance itself: a
        # ramp there would end most slots in a small surplus, which sets the price against those who sold.
        doubt[0] = self._jitter * max(self._beats_left - LAST_BEATS, 0) ** 0.5
        return np.asarray(np.hypot(doubt, self.blind_kwh))

    def _within_limits(
        self, price: Vector, before: Vector, total: Vector, slope: Vector, top: Vector, bottom: Vector
    ) -> Vector:
        """The price, or near a limit one beyond `top` or `bottom`."""
        near, cap = NEAR_LIMIT_PRICE * self._prices.scale, breach_price(self._prices)
        for sign, limit, edge in ((1, self._most, top), (-1, self._least, bottom)):
            if np.isfinite(limit):
                aim = limit - sign * min(IN_HAND * abs(limit), self._surprise)
                past = sign * (before + slope * (total - aim) - edge)
                extra = self._near_limit(past, slope, abs(limit), near, cap)
                price = np.where(extra > 0, edge + sign * extra, price)
        return price

    def _near_limit(self, past: Vector, slope: Vector, limit: float, near: float, cap: float) -> Vector:
        """`past` is what would have to be added to the price to hold the total at the limit."""
        zone = np.minimum(self._limit_doubt * self._surprise * self._later + self.blind_kwh, limit)
        nearing = (past + slope * zone) / (1 + slope * zone / near)
        return np.asarray(np.maximum(np.minimum(nearing, near), np.minimum(past, cap)))

    def _breach(self, total: Vector, weight: float) -> float:
        """How far the present slot is past a limit, as a share of it, while a higher price may still help."""
        limit = self._most if total[0] > 0 else -self._least
        if abs(total[0]) <= limit or abs(self.scarcity[0]) >= 0.999 * breach_price(self._prices):
            return 0.0
        return float((abs(total[0]) - limit) / max(limit, 0.05 * weight))

    def _adapt(self, mismatch: Vector, unrest: Vector) -> None:
        """Where the imbalance lags, the price must move faster; where the nodes do, they must."""
        factor = np.ones_like(self.rho)
        imbalance, step, _ = self._gait
        factor[mismatch > imbalance * unrest + 1e-4] = step
        factor[unrest > imbalance * mismatch + 1e-4] = 1 / step
        low, high = (bound * self._prices.scale for bound in RHO_RANGE)
        self.rho = np.clip(self.rho * factor, low, high)
