"""Nine ways to share the cost of legacy contracts when load leaves the distributor."""

from dataclasses import dataclass
from typing import Literal

Group = Literal["regulated", "migrant", "other_free"]
GROUPS: tuple[Group, ...] = ("regulated", "migrant", "other_free")


@dataclass(frozen=True)
class Regime:
    name: str
    releases: bool = True
    """Whether the distributor sheds legacy as its load falls."""
    payers: tuple[Group, ...] = ()
    """Who pays the charge that keeps generators whole. With nobody, generators bear the loss."""
    dearest_first: bool = False
    more_guarantee: bool = False
    lifts_cap: bool = False


REGIMES = {
    1: Regime("adjust"),
    2: Regime("retain_base", releases=False),
    3: Regime("retain_more_guarantee", releases=False, more_guarantee=True),
    4: Regime("retain_uncapped", releases=False, lifts_cap=True),
    5: Regime("all_pay", payers=GROUPS),
    6: Regime("regulated_and_migrants", payers=("regulated", "migrant")),
    7: Regime("free_market", payers=("migrant", "other_free")),
    8: Regime("migrants_only", payers=("migrant",)),
    9: Regime("dearest_first", payers=("migrant", "other_free"), dearest_first=True),
}


@dataclass(frozen=True)
class Tranche:
    mw: float
    price: float


@dataclass(frozen=True)
class Legacy:
    """The contracts that the distributor already holds, and how to iterate on them."""

    mw: float
    price: float
    suppliers: dict[str, float]
    """Each generator's part, summing to 1."""
    tranches: tuple[Tranche, ...] = ()
    extra_guarantee_mw: float | None = None
    """For regime 3. By default, just enough for all eligible load to leave."""
    given_prices: dict[int, float] | None = None
    """Contract prices by regime, to use in place of the market's."""
    max_iterations: int = 500

    def release(self, regime: Regime, released_mw: float) -> tuple[list[Tranche], list[Tranche]]:
        """The tranches kept and the tranches released, dearest first."""
        whole = (Tranche(self.mw, self.price),)
        kept, released = [], []
        tranches = (self.tranches or whole) if regime.dearest_first else whole
        for tranche in sorted(tranches, key=lambda one: -one.price):
            part = min(tranche.mw, released_mw)
            released_mw -= part
            kept.append(Tranche(tranche.mw - part, tranche.price))
            released.append(Tranche(part, tranche.price))
        return kept, released


def stranded_cost(released: list[Tranche], price: float) -> float:
    """What generators lose each hour by reselling the released contracts at the market's price."""
    return sum(tranche.mw * (tranche.price - price) for tranche in released)


def charges(
    regime: Regime, released: list[Tranche], price: float, loads_mw: dict[Group, float]
) -> dict[Group, float]:
    """Per MWh of each group's load. While nobody pays yet, it is what the first to leave would pay."""
    paying_mw = sum(loads_mw[group] for group in regime.payers)
    if paying_mw > 1e-9 * sum(loads_mw.values()):
        charge = stranded_cost(released, price) / paying_mw
    else:
        charge = released[0].price - price
    return {group: charge if group in regime.payers else 0.0 for group in GROUPS}
