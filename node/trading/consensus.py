"""One node's mathematics in the peer-to-peer negotiation: consensus ADMM on each link.

A node is a junction, where its links, its devices and the utility must balance. Each round it

1. balances the junction, staying near what was last agreed on each branch (`offer`, in closed form);
2. lets its devices answer the junction's price, exactly as they answer a coordinator;
3. meets each partner halfway (`agree`), which both compute alike from the two offers.

A link keeps no state that the two ends must share, so a lost offer costs one step on one link.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from node.planning.plan import Plan, size_class
from protocol.model import Vector

RELAXATION = 1.6
RHO = 1.0  # In units of the tariff's scale per unit of weight.
DEVICE_RHO = 1.0


@dataclass
class Links:
    """What carries over from one negotiation to the next. Rows are partners, and columns steps."""

    fee: Vector
    energy: Vector  # Bought from the partner.
    price: Vector
    their_weight: Vector
    weight: float = 0.0


class Consensus:
    def __init__(self, plan: Plan, links: Links) -> None:
        self.plan, self.links = plan, links
        self.agreed = links.energy.copy()
        self.agreed_price = links.price.copy()
        self.price = links.price.mean(axis=0)  # What energy is worth at the junction.
        self.residual = np.inf
        self._net = plan.net_kwh
        self._size = size_class(max(plan.weight, float(np.abs(self._net).mean()), 1e-3))
        self._strain = 0.0
        self._offered, self._offered_price = self.agreed.copy(), links.price.copy()
        if not links.weight:
            links.weight = float(np.sqrt(self._size / (len(links.fee) + 1)))
            links.their_weight[:] = links.weight

    def offer(self, live: NDArray[np.bool_]) -> tuple[Vector, Vector]:
        """Energy and price for each link. Links that are not `live` stay at what was agreed."""
        plan, links, prices = self.plan, self.links, self.plan.prices
        # A link's weight is the product of its ends'. This makes each node's links add up to its size.
        links.weight = float(np.sqrt(links.weight * self._size / (links.weight + links.their_weight.sum())))
        plan.expect(self.price)
        give = self._give()[live, None]
        device_give = plan.weight / (DEVICE_RHO * prices.scale)
        least, most = plan.bounds()
        fixed = self.agreed[~live]
        rest = self._net + device_give * self.price - fixed.sum(axis=0)
        self.price, flows = balance(
            links.price[live] - links.energy[live] / give,
            give,
            rest,
            device_give,
            np.maximum(most - np.maximum(fixed, 0).sum(axis=0), 0),
            np.maximum(-least - np.maximum(-fixed, 0).sum(axis=0), 0),
            prices.sell,
            prices.buy,
        )
        self._offered, self._offered_price = self.agreed.copy(), links.price.copy()
        self._offered[live] = flows
        self._offered_price[live] += (flows - links.energy[live]) / give
        if plan.weight:
            wanted = rest + fixed.sum(axis=0) - device_give * self.price
            plan.answer(self.price, wanted, np.full(len(wanted), 1 / device_give))
            step = plan.net_kwh - wanted
            self._net = wanted + RELAXATION * step
            self._strain = np.abs(step)
        return self._offered, self._offered_price

    def agree(self, rows: list[int], energy: Vector, price: Vector, weight: Vector) -> None:
        """Take the offers of the partners in `rows`, as they sent them."""
        links = self.links
        links.their_weight[rows] = weight
        give, mine, my_price = self._give()[rows, None], self._offered[rows], self._offered_price[rows]
        halfway = (mine - energy + (my_price - price) * give) / 2
        # The fee holds a trade back unless the two prices differ by more.
        agreed = np.sign(halfway) * np.maximum(np.abs(halfway) - links.fee[rows, None] * give / 2, 0)
        self.agreed[rows], self.agreed_price[rows] = agreed, (my_price + price) / 2
        links.energy[rows], links.price[rows] = mine + RELAXATION * (agreed - mine), my_price
        strain = (np.abs(agreed - mine).sum(axis=0) + self._strain) / self._size
        self.residual = float(max(strain[0], strain.mean()))

    def _give(self) -> Vector:
        """How many kWh each link moves per unit of price: the inverse of its rho."""
        return self.links.weight * self.links.their_weight / (RHO * self.plan.prices.scale)


def balance(
    idle_price: Vector,
    give: Vector,
    demand: Vector,
    demand_give: float,
    most_bought: Vector,
    most_sold: Vector,
    sell: Vector,
    buy: Vector,
) -> tuple[Vector, Vector]:
    """The price at which a junction balances in each step, and what each link then carries.

    At price p, a link carries `give * (p - idle_price)` and the home takes `demand - demand_give * p`.
    Purchases together stay within `most_bought`, and sales within `most_sold`. The utility takes any
    imbalance at `sell` or `buy`. All of this is piecewise linear, so the answer is exact.
    """
    steps = np.arange(len(demand))
    order = np.argsort(idle_price, axis=0)
    prices, gives = idle_price[order, steps], give[order, 0]
    values = gives * prices
    ceiling = ((values.cumsum(axis=0) + most_bought) / gives.cumsum(axis=0)).min(axis=0, initial=1e18)
    floor = ((values[::-1].cumsum(axis=0) - most_sold) / gives[::-1].cumsum(axis=0)).max(
        axis=0, initial=-1e18
    )

    corners = np.sort(np.vstack([prices, ceiling, floor, sell, buy]).clip(sell, buy), axis=0)
    bought = (np.maximum(corners[:, None] - prices, 0) * gives).sum(axis=1)
    sold = bought - corners * gives.sum(axis=0) + values.sum(axis=0)
    short = demand - demand_give * corners - np.minimum(bought, most_bought) + np.minimum(sold, most_sold)
    after = np.minimum((short > 1e-9).sum(axis=0), len(corners) - 1)
    before = np.maximum(after - 1, 0)
    drop = short[before, steps] - short[after, steps]
    part = np.clip(short[before, steps] / np.maximum(drop, 1e-18), 0, 1)
    price = corners[before, steps] + part * (corners[after, steps] - corners[before, steps])

    purchases = np.maximum(np.minimum(price, ceiling) - idle_price, 0)
    return price, give * (purchases - np.maximum(idle_price - np.maximum(price, floor), 0))
