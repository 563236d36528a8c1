"""Crediting one month of a company's own generation to its sites, after Lima et al. (2023).

    maximise    sum(saving_per_mwh * allocated)
    subject to  0 <= allocated <= consumption        for each unit
                sum(allocated) <= SPE + other energy
                sum(allocated) <= other energy       over the units of 3 MW or less

The limits are nested (a unit, the small units, all units), so the feasible set is a polymatroid, and serving
the best units first is exactly optimal. That needs no solver, and lets ties be shared fairly.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from protocol.errors import InputError

Floats = NDArray[np.float64]

SPE_DEMAND_MW = 3.0
PERCENT_DECIMALS = 4
# One Wh: anything less is the noise of floating point.
NOISE_MWH = 1e-6
# Far above any country's month, and far below where sums lose their cents.
LARGEST = 1e9


@dataclass(frozen=True)
class Plant:
    """`share` is the company's part of the plant, from 0 to 1; `spe` marks a special-purpose company's."""

    name: str
    generation_mwh: float
    share: float = 1.0
    sold_mwh: float = 0.0
    spe: bool = False

    def __post_init__(self) -> None:
        owner = f"plant {self.name}"
        _check(owner, "generation", self.generation_mwh)
        _check(owner, "sold energy", self.sold_mwh)
        if not 0 <= self.share <= 1:
            raise InputError(
                f"{owner} has a share of {self.share:g}", remedy="Give a fraction from 0 to 1: 0.6 is 60%."
            )
        if self.sold_mwh > self.generation_mwh * self.share + NOISE_MWH:
            raise InputError(
                f"{owner} sold {self.sold_mwh:,.3f} MWh, more than the company's share of its generation, "
                f"{self.generation_mwh * self.share:,.3f} MWh",
                remedy="Check its generation, share and sold energy.",
            )

    @property
    def offered_mwh(self) -> float:
        return max(0.0, self.generation_mwh * self.share - self.sold_mwh)


@dataclass(frozen=True)
class Unit:
    """A site that consumes. Both tariffs are network charges per MWh."""

    name: str
    consumption_mwh: float
    tariff_per_mwh: float
    self_producer_tariff_per_mwh: float
    demand_mw: float = 0.0

    def __post_init__(self) -> None:
        owner = f"unit {self.name}"
        _check(owner, "consumption", self.consumption_mwh)
        _check(owner, "tariff", self.tariff_per_mwh)
        _check(owner, "self-producer tariff", self.self_producer_tariff_per_mwh)
        _check(owner, "demand", self.demand_mw)

    @property
    def saving_per_mwh(self) -> float:
        # Rounded, so that 65.45 - 11.95 ties with 53.50 - 0.
        return round(self.tariff_per_mwh - self.self_producer_tariff_per_mwh, 9)

    @property
    def may_take_spe(self) -> bool:
        return self.demand_mw > SPE_DEMAND_MW


def _check(owner: str, quantity: str, value: float) -> None:
    if not 0 <= value <= LARGEST:
        raise InputError(
            f"the {quantity} of {owner} is {value:g}", remedy=f"Give a number from 0 to {LARGEST:,.0f}."
        )


@dataclass(frozen=True)
class Month:
    """One month's tables. `name` is such as "2020-01", or None where the tables name no month."""

    plants: Sequence[Plant]
    units: Sequence[Unit]
    name: str | None = None

    def __post_init__(self) -> None:
        when = f" in {self.name}" if self.name else ""
        if not self.units:
            raise InputError(f"there are no units{when}", remedy="Give at least one.")
        for kind, rows in (("plant", self.plants), ("unit", self.units)):
            for name, count in Counter(row.name for row in rows).items():
                if count > 1:
                    raise InputError(f"{kind} {name} stands {count} times{when}", remedy="Keep one.")

    def offered_mwh(self, *, spe: bool) -> float:
        return math.fsum(plant.offered_mwh for plant in self.plants if plant.spe == spe)


@dataclass(frozen=True)
class Credit:
    """What one unit gets. `percent` is of the month's allocatable energy: the figure to declare."""

    unit: str
    consumption_mwh: float
    saving_per_mwh: float
    allocated_mwh: float
    percent: float
    spe_mwh: float
    other_mwh: float
    saving: float
    pro_rata_mwh: float
    pro_rata_saving: float


@dataclass(frozen=True)
class Allocation:
    """A month's optimum beside pro rata. `units` keeps the order in which the units were given."""

    month: str | None
    units: tuple[Credit, ...]
    spe_mwh: float
    other_mwh: float
    leftover_spe_mwh: float
    leftover_other_mwh: float
    saving: float
    pro_rata_saving: float
    # What one more MWh from an ordinary plant, and from an SPE's, would save.
    worth_per_mwh: float
    spe_worth_per_mwh: float
    # Which limits plain pro rata would have broken.
    pro_rata_held_by_demand: bool
    pro_rata_held_by_consumption: bool

    @property
    def allocatable_mwh(self) -> float:
        return self.spe_mwh + self.other_mwh

    @property
    def leftover_mwh(self) -> float:
        return self.leftover_spe_mwh + self.leftover_other_mwh


def allocate_month(month: Month, *, decimals: int = PERCENT_DECIMALS) -> Allocation:
    # Sums run in name order, so that the order of rows cannot change even the last bit.
    units = sorted(month.units, key=lambda unit: unit.name)
    consumption = np.array([unit.consumption_mwh for unit in units], dtype=float)
    saving = np.array([unit.saving_per_mwh for unit in units], dtype=float)
    large = np.array([unit.may_take_spe for unit in units])
    spe, other = month.offered_mwh(spe=True), month.offered_mwh(spe=False)

    case = (consumption[None], large, np.array([spe]), np.array([other]))
    allocated, pro_rata = optimum(saving, *case)[0], lawful_pro_rata(*case)[0]

    # SPE energy is used first, since fewer units may take it.
    to_large = float(allocated[large].sum())
    spe_used = min(spe, to_large)
    from_spe = np.where(large, allocated * _ratio(spe_used, to_large), 0.0)
    percent = round_percentages(allocated, spe + other, decimals)

    has_room = consumption - allocated > NOISE_MWH
    # More SPE energy reaches a small unit too, if it frees other energy that a large unit now takes.
    other_can_move = other - allocated[~large].sum() > NOISE_MWH
    small_part = _ratio(consumption[~large].sum(), consumption.sum())

    columns = np.column_stack([
        consumption, saving, allocated, percent, from_spe, allocated - from_spe, allocated * saving,
        pro_rata, pro_rata * saving,
    ]) + 0.0  # fmt: skip
    credits = {unit.name: Credit(unit.name, *row) for unit, row in zip(units, columns.tolist(), strict=True)}
    return Allocation(
        month=month.name,
        units=tuple(credits[unit.name] for unit in month.units),
        spe_mwh=spe,
        other_mwh=other,
        leftover_spe_mwh=_without_noise(spe - spe_used),
        leftover_other_mwh=_without_noise(other + spe_used - float(allocated.sum())),
        saving=math.fsum(allocated * saving),
        pro_rata_saving=math.fsum(pro_rata * saving),
        worth_per_mwh=float(saving[has_room].max(initial=0.0)),
        spe_worth_per_mwh=float(saving[has_room & (large | other_can_move)].max(initial=0.0)),
        pro_rata_held_by_demand=bool(min(spe + other, consumption.sum()) * small_part > other + NOISE_MWH),
        pro_rata_held_by_consumption=bool(spe + other > consumption.sum() + NOISE_MWH),
    )


def optimum(
    saving: Floats, consumption: Floats, large: NDArray[np.bool_], spe: Floats, other: Floats
) -> Floats:
    """MWh by case and unit. `consumption` has a row, and `spe` and `other` an entry, for each case."""
    wanted = np.where(saving > 0, consumption, 0.0)
    # A tier is the units that save the same, best first.
    _, tier, sizes = np.unique(-saving, return_inverse=True, return_counts=True)
    order, starts = np.argsort(tier, kind="stable"), np.cumsum(sizes) - sizes
    large_want = np.add.reduceat((wanted * large)[:, order], starts, axis=1)
    small_want = np.add.reduceat((wanted * ~large)[:, order], starts, axis=1)

    small_may = _serve_in_turn(small_want, other)
    served = _serve_in_turn(small_may + large_want, spe + other)
    # A tier shares by consumption, except that its small units stop where the other energy ends.
    to_small = np.minimum(small_may, served * _ratio(small_want, small_want + large_want))
    filled = np.where(
        large, _ratio(served - to_small, large_want)[:, tier], _ratio(to_small, small_want)[:, tier]
    )
    allocated: Floats = wanted * np.where(filled > 1 - 1e-12, 1.0, filled)
    return allocated


def lawful_pro_rata(consumption: Floats, large: NDArray[np.bool_], spe: Floats, other: Floats) -> Floats:
    """The custom: one tier of all units, whatever they save."""
    return optimum(np.ones(len(large)), consumption, large, spe, other)


def _serve_in_turn(wants: Floats, supply: Floats) -> Floats:
    left = supply[:, None] - (np.cumsum(wants, axis=1) - wants)
    served: Floats = np.minimum(wants, np.where(left > NOISE_MWH / 1000, left, 0.0))
    return served


def round_percentages(parts: Floats, whole: float, decimals: int) -> Floats:
    """Rounds by largest remainder: the figures add up to the rounded total, and zero stays zero."""
    if not 0 <= decimals <= 8:
        raise InputError(f"percentages cannot have {decimals} decimals", remedy="Choose from 0 to 8.")
    exact = _ratio(parts, whole) * 100 * 10**decimals
    steps = np.floor(exact)
    short = round(float(exact.sum())) - int(steps.sum())
    steps[np.argsort(steps - exact, kind="stable")[:short]] += 1
    percent: Floats = steps / 10**decimals
    return percent


def _ratio(part: Floats | float, whole: Floats | float) -> Floats:
    ratio: Floats = np.where(np.greater(whole, 0), part, 0.0) / np.where(np.greater(whole, 0), whole, 1.0)
    return ratio


def _without_noise(mwh: float) -> float:
    return mwh if mwh > NOISE_MWH else 0.0
