"""The prices that plans are made with. Nodes and coordinator each derive them from the charter."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.charter import Charter
from protocol.messages import OwnTerms
from protocol.model import Vector
from protocol.sharing import Sharing
from protocol.tariff import SlotPrices

# Behind one meter, this share of what neighbours mean to trade misses by a minute, and passes the meter both
# ways. It is planned for like a fee.
MISMATCH = 0.2


@dataclass(frozen=True, eq=False)
class PlanningPrices:
    """A member pays `fee` on all that it imports, and the community pays `buy` on its net imports."""

    buy: Vector
    sell: Vector
    fee: Vector
    scale: float  # The size of the price differences that matter; it makes every tolerance relative.
    changes: NDArray[np.bool_]  # The steps whose tariff is not that of the step before.

    def scarcity(self, price: Vector) -> Vector:
        """What a grid limit has added to a local price: its part beyond the tariff's range."""
        return price - np.clip(price, self.sell, self.buy)


def planning_prices(
    charter: Charter, slot: int, prices: SlotPrices | None = None, sharing: Sharing | None = None
) -> PlanningPrices:
    """A node may know `prices` and a `sharing` that its charter does not tell. Never change the arrays."""
    return _planning_prices(
        prices or charter.prices,
        slot,
        charter.steps,
        charter.tariff.local_fee,
        0.0 if charter.mechanism == "auction" else charter.grid.import_penalty,
        charter.pace.tilt_per_hour * charter.calendar.slot_hours,
        MISMATCH * ((sharing or charter.sharing).scheme == "connection"),
    )


@lru_cache(maxsize=32)
def _planning_prices(
    prices: SlotPrices,
    slot: int,
    steps: int,
    local_fee: float,
    penalty: float,
    tilt_per_step: float,
    mismatch: float = 0.0,
) -> PlanningPrices:
    buy, sell = prices.over(slot, steps)
    changes = np.concatenate([[True], (buy[1:] != buy[:-1]) | (sell[1:] != sell[:-1])])
    sell = np.minimum(sell, buy)  # No home can import and export at once, which a higher one would reward.
    # Beyond the spread nothing is traded locally, and the problem would stop being convex.
    fee = np.minimum(local_fee + mismatch * (buy - sell), buy - sell)
    size = float(np.abs(buy).mean())
    scale = max(float((buy - sell).mean() + buy.std()) or size or 1.0, 0.05 * size)
    buy = buy + penalty
    # A plan has many equal optima, and one that puts off charging loses it to the next cloud. Making
    # later exchange with the utility a little better breaks ties towards storing and using energy sooner.
    spread = buy - sell
    tilt = np.minimum(tilt_per_step * np.arange(steps), 0.25) * spread.min()
    fee = fee * (1 - 2 * tilt / np.maximum(spread, 1e-12))  # It keeps its share of what spread is left.
    return PlanningPrices(np.maximum(buy - tilt - fee, sell + tilt), sell + tilt, fee, scale, changes)


def untilted(charter: Charter, slot: int, price: Vector) -> Vector:
    """A negotiation's prices from `slot` on, as they would be without the tilt. A limit's scarcity stays."""
    tilted, count = planning_prices(charter, slot), len(price)
    penalty = 0.0 if charter.mechanism == "auction" else charter.grid.import_penalty
    plain = _planning_prices(charter.prices, slot, charter.steps, charter.tariff.local_fee, penalty, 0.0)
    low, high, bottom, top = (each[:count] for each in (tilted.sell, tilted.buy, plain.sell, plain.buy))
    within = np.clip(price, low, high)
    return np.asarray(
        bottom + (within - low) / np.maximum(high - low, 1e-12) * (top - bottom) + price - within
    )


def payable_prices(
    charter: Charter,
    slot: int,
    price: Vector,
    prices: SlotPrices | None = None,
    terms: OwnTerms | None = None,
) -> Vector:
    """What a neighbour's kWh would cost at those prices, before the fee. No planning device is in them."""
    price, rule = price[: charter.steps], (terms or charter).local_price
    buy, sell = (prices or charter.prices).over(slot, len(price))
    top = np.maximum(buy - charter.tariff.local_fee, sell)
    if rule == "fixed":
        return np.asarray(np.clip((terms or charter).tariff.local or 0.0, sell, top))
    if rule == "midpoint" and charter.mechanism == "community":
        return (sell + top) / 2
    return np.clip(untilted(charter, slot, price), sell, top)


def shifted(values: Vector, slots: int, slots_per_day: int) -> Vector:
    """A plan's last axis, moved on by some slots. The new end repeats the same hours a day before."""
    return values.take(_shift(values.shape[-1], slots, slots_per_day), axis=-1)


@lru_cache(maxsize=16)
def _shift(steps: int, slots: int, slots_per_day: int) -> NDArray[np.int64]:
    index = np.arange(slots, steps + slots)
    beyond = index >= steps
    if steps >= slots_per_day:
        index[beyond] = steps - slots_per_day + (index[beyond] - steps) % slots_per_day
    else:
        index[beyond] = steps - 1
    return index
