"""The coordinator's step where members' bills are not those of one pool under one tariff.

It is sharing ADMM still, with a price that each node turns into its own (`node.trading.margins`). The price
is the root of a falling function, found by bisection in every step at once. A grid limit's scarcity, which
holds for everyone alike, is kept apart from it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from coordinator.hindsight import RECURRING_PEAK
from coordinator.settlement.price import PARTS
from coordinator.sharing import NEAR_LIMIT_PRICE, Sharing
from protocol.charter import Charter
from protocol.model import Vector
from protocol.planning import planning_prices

HALVINGS = 24
PEAKS_A_MONTH = 30  # A slot that comes near the month's peak is taken to be one of this many.


class Quoting(Sharing):
    """Pooled by merit, or behind one connection: the price clears imports against exports."""

    def __init__(
        self, charter: Charter, slot: int, earlier: Sharing | None, beats_left: int, peak_kwh: float | None
    ) -> None:
        self._charter, self._peak_kwh = charter, peak_kwh
        tariffs = {"": charter.prices, **charter.prices.named}
        self._tariffs = {name: planning_prices(charter, slot, each) for name, each in tariffs.items()}
        common, every = self._tariffs[""], self._tariffs.values()
        high, low = np.max([p.buy for p in every], axis=0), np.min([p.sell for p in every], axis=0)
        scale = max(p.scale for p in every)
        super().__init__(charter, slot, earlier, beats_left, replace(common, buy=high, sell=low, scale=scale))
        self._nets: Mapping[str, Vector] = {}
        self._first_peak_kwh: float | None = earlier._first_peak_kwh if isinstance(earlier, Quoting) else None

    @property
    def scarcity(self) -> Vector:
        return self._extra

    def take(self, nets: Mapping[str, Vector]) -> None:
        """Before each `step`: every member's net, as far as it can still meet a neighbour's."""
        self._nets = nets

    def quoted(self) -> dict[str, list[float]]:
        return {"scarcity": self._extra.round(10).tolist()}

    def _idle_price(self, total: Vector) -> Vector:
        self._extra = np.zeros_like(total)
        self._extra[total < self._least] = min(-self._prices.buy.max(), 0) - 0.01 * self._prices.scale
        return self._pool_price(np.full(len(total), np.inf)) + self._extra

    def _balancing_price(self, total: Vector, slope: Vector) -> Vector:
        price, zero = self._pool_price(slope), np.zeros_like(total)
        extra = self._within_limits(zero, self._extra, total, slope, zero, zero)
        if self._charter.sharing.peak_charge:
            if self._first_peak_kwh is None:  # Until the ledger has a day, the first plans must stand for it.
                self._first_peak_kwh = RECURRING_PEAK * max(float(total.max()), 0.0)
            limit = self._first_peak_kwh if self._peak_kwh is None else self._peak_kwh
            cap = self._charter.sharing.peak_charge / self._charter.calendar.slot_hours
            near = min(NEAR_LIMIT_PRICE * self._prices.scale, cap / PEAKS_A_MONTH)
            peak = self._near_limit(self._extra + slope * (total - limit), slope, limit, near, cap)
            extra = np.where(peak > 0, np.maximum(extra, peak), extra)
        self._extra = extra
        return price + extra

    def _pool_price(self, slope: Vector) -> Vector:
        groups, lot = defaultdict[str, list[Vector]](list), self._charter.tariff.lot
        for member, net in self._nets.items():
            groups[lot(member).tariff or ""].append(net)
        tops, sells, imports, exports = np.zeros((4, len(groups), len(slope)))
        for row, (name, nets) in enumerate(groups.items()):
            tops[row], sells[row] = self._tariffs[name].buy, self._tariffs[name].sell
            imports[row], exports[row] = np.maximum(nets, 0).sum(axis=0), -np.minimum(nets, 0).sum(axis=0)
        low, high, before = self._prices.sell, self._prices.buy, self.price - self._extra
        # Between any two of the tariffs' prices, the same members are in the market.
        edges = np.sort(np.vstack([low, high, tops, sells]), axis=0)
        between, gaps = (edges[1:, None] + edges[:-1, None]) / 2, np.diff(edges, axis=0)
        shortages = (imports * (between < tops) - exports * (between > sells)).sum(axis=1)
        width = np.maximum(2 * self._doubt(), 1e-9)

        def shortfall(price: Vector) -> Vector:
            """The price that the merit order is likely to give, less this one."""
            likely = np.clip(0.5 + (shortages - (price - before) / slope) / width, 0, 1)
            return np.asarray(low + (gaps * likely).sum(axis=0) - price)

        return _root(shortfall, low, high)


class KeyQuoting(Quoting):
    """Under a key, the price is what one more exported kWh earns: only the shares that are short take any."""

    _local: Vector | None = None
    _allotted: Vector | None = None

    @property
    def local(self) -> Vector:
        return self.price if self._local is None else self._local

    def quoted(self) -> dict[str, list[float]]:
        if self._local is None or self._allotted is None:
            return super().quoted()
        told = {"local": self._local.round(10).tolist(), "allotted_kwh": self._allotted.round(6).tolist()}
        return super().quoted() | told

    def _pool_price(self, slope: Vector) -> Vector:
        lot, nets = self._charter.tariff.lot, np.reshape(list(self._nets.values()), (-1, len(slope)))
        shares = np.array([lot(member).share for member in self._nets])[:, None]
        wanted, exported = np.maximum(nets, 0), -np.minimum(nets, 0).sum(axis=0)
        imported, low, before = wanted.sum(axis=0), self._prices.sell, self.price - self._extra
        width = np.maximum(np.maximum(self._doubt(), np.maximum(imported, exported) / PARTS), 1e-6)

        def shared(supply: Vector) -> tuple[Vector, Vector]:
            """What members receive in all, and what a share of 1 would bring."""
            received, allotted = np.zeros_like(supply), np.zeros_like(supply)
            for _ in range(self._charter.sharing.rounds):
                allotted += supply - received
                received = np.minimum(wanted, shares * allotted).sum(axis=0)
            return received, allotted

        def shortfall(price: Vector) -> Vector:
            supply = exported + (price - before) / slope
            less, more = np.maximum(supply - width, 0), np.maximum(supply + width, 1e-9)
            taken = (shared(more)[0] - shared(less)[0]) / (more - less)
            return np.asarray(low + (self._paid((imported - supply) / width) - low) * taken - price)

        local, allotted = self._paid((imported - exported) / width), shared(exported)[1]
        if self._local is not None and self._allotted is not None:  # Importers answer these, and could swing.
            local, allotted = (local + self._local) / 2, (allotted + self._allotted) / 2
        self._local, self._allotted = local, allotted
        return _root(shortfall, low, self._prices.buy)

    def _paid(self, shortage: Vector) -> Vector:
        """The price between neighbours. From a shortage of -1 to 1, a marginal one crosses its range."""
        high = np.min([prices.buy for prices in self._tariffs.values()], axis=0)
        low = np.minimum(np.max([prices.sell for prices in self._tariffs.values()], axis=0), high)
        if self._charter.local_price == "fixed":
            return np.asarray(np.clip(self._charter.tariff.local or 0.0, low, high))
        place = np.clip(shortage, -1, 1) * (self._charter.local_price == "marginal")
        return np.asarray((low + high + place * (high - low)) / 2)


def _root(falling: Callable[[Vector], Vector], low: Vector, high: Vector) -> Vector:
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        above = falling(middle) > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2
