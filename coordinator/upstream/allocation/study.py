"""Allocation over several months: totals, a budget under uncertainty, and the worth of a new plant."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from coordinator.upstream.allocation.month import (
    PERCENT_DECIMALS,
    Allocation,
    Credit,
    Floats,
    Month,
    Plant,
    allocate_month,
    lawful_pro_rata,
    optimum,
    round_percentages,
)
from protocol.errors import InputError

MOST_DRAWS = 10_000
MOST_DRAWN_VALUES = 200_000_000
# Draws are solved in blocks of about this many values, to bound memory.
BLOCK = 250_000


@dataclass(frozen=True)
class Uncertainty:
    """Each consumption and generation is drawn on its own, evenly within `spread_percent` of its value."""

    draws: int = 100
    spread_percent: float = 2.0
    seed: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.draws <= MOST_DRAWS:
            raise InputError(f"cannot make {self.draws} draws", remedy=f"Choose from 1 to {MOST_DRAWS:,}.")
        if not 0 <= self.spread_percent <= 100:
            raise InputError(
                f"the spread cannot be {self.spread_percent:g}%", remedy="Choose from 0 to 100; 2 means ±2%."
            )
        if self.seed < 0:
            raise InputError(f"the seed cannot be {self.seed}", remedy="Choose a whole number from 0 up.")


@dataclass(frozen=True, eq=False)
class Budget:
    """Savings with a row for each month and a column for each draw."""

    uncertainty: Uncertainty
    saving: Floats
    pro_rata_saving: Floats


@dataclass(frozen=True)
class Proposal:
    """What proposed plants add, by month: the energy that they offer, and the saving."""

    plants: tuple[str, ...]
    offered_mwh: tuple[float, ...]
    worth: tuple[float, ...]


@dataclass(frozen=True)
class Note:
    """Something that the analyst should know. The wording stands apart from its values, for translation."""

    wording: str
    values: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.wording.format(**self.values)


@dataclass(frozen=True)
class Study:
    """Each month's allocation, and in `units` each unit's total."""

    months: tuple[Allocation, ...]
    units: tuple[Credit, ...]
    decimals: int
    budget: Budget | None = None
    proposal: Proposal | None = None
    notes: tuple[Note, ...] = ()

    @property
    def allocatable_mwh(self) -> float:
        return math.fsum(month.allocatable_mwh for month in self.months)

    @property
    def leftover_mwh(self) -> float:
        return math.fsum(month.leftover_mwh for month in self.months)

    @property
    def saving(self) -> float:
        return math.fsum(month.saving for month in self.months)

    @property
    def pro_rata_saving(self) -> float:
        return math.fsum(month.pro_rata_saving for month in self.months)


def run_study(
    months: Sequence[Month],
    *,
    uncertainty: Uncertainty | None = None,
    proposed: Mapping[str | None, Sequence[Plant]] | None = None,
    decimals: int = PERCENT_DECIMALS,
    notes: Sequence[Note] = (),
) -> Study:
    """`proposed` holds new plants by month name. They enter `Study.proposal`, and nothing else."""
    if not months or len({month.name for month in months}) < len(months):
        raise InputError("a study needs at least one month, and a different name for each")
    allocations = tuple(allocate_month(month, decimals=decimals) for month in months)
    return Study(
        months=allocations,
        units=_total_by_unit(allocations, decimals),
        decimals=decimals,
        budget=draw_budget(months, uncertainty) if uncertainty else None,
        proposal=_value_plants(months, allocations, proposed) if proposed else None,
        notes=(*notes, *_remarks(allocations)),
    )


def draw_budget(months: Sequence[Month], uncertainty: Uncertainty) -> Budget:
    values = uncertainty.draws * sum(len(month.units) + len(month.plants) for month in months)
    if values > MOST_DRAWN_VALUES:
        raise InputError(
            f"the budget would draw {values:,} values, and the limit is {MOST_DRAWN_VALUES:,}",
            remedy="Ask for fewer draws.",
        )
    savings = np.array([_draw_month(month, uncertainty) for month in months])
    return Budget(uncertainty, saving=savings[:, 0], pro_rata_saving=savings[:, 1])


def _draw_month(month: Month, uncertainty: Uncertainty) -> Floats:
    # Name order, and a seed for each month: neither the order of rows nor another month changes the draws.
    units = sorted(month.units, key=lambda unit: unit.name)
    plants = sorted(month.plants, key=lambda plant: plant.name)
    random = np.random.default_rng([uncertainty.seed, *(month.name or "").encode()])
    expected = np.array([u.consumption_mwh for u in units] + [p.generation_mwh * p.share for p in plants])
    saving = np.array([unit.saving_per_mwh for unit in units], dtype=float)
    large = np.array([unit.may_take_spe for unit in units])
    sold = np.array([plant.sold_mwh for plant in plants])
    is_spe = np.array([plant.spe for plant in plants], dtype=bool)

    spread, step = uncertainty.spread_percent / 100, max(1, BLOCK // len(expected))
    blocks = []
    for done in range(0, uncertainty.draws, step):
        size = (min(step, uncertainty.draws - done), len(expected))
        consumption, owned = np.hsplit(expected * random.uniform(1 - spread, 1 + spread, size), [len(units)])
        # In a bad draw a plant may fall short of its sales. It then offers nothing.
        offered = np.maximum(owned - sold, 0.0)
        case = (consumption, large, offered[:, is_spe].sum(axis=1), offered[:, ~is_spe].sum(axis=1))
        blocks.append([optimum(saving, *case) @ saving, lawful_pro_rata(*case) @ saving])
    return np.concatenate(blocks, axis=1)


def _value_plants(
    months: Sequence[Month], without: Sequence[Allocation], proposed: Mapping[str | None, Sequence[Plant]]
) -> Proposal:
    for name in proposed.keys() - {month.name for month in months}:
        raise InputError(f"a plant is proposed for {name}, which is not a month of the study")
    added = [proposed.get(month.name, ()) for month in months]
    return Proposal(
        plants=tuple(sorted({plant.name for plants in added for plant in plants})),
        offered_mwh=tuple(math.fsum(plant.offered_mwh for plant in plants) for plants in added),
        worth=tuple(
            allocate_month(replace(month, plants=[*month.plants, *plants])).saving - before.saving
            for month, plants, before in zip(months, added, without, strict=True)
        ),
    )


def _total_by_unit(months: Sequence[Allocation], decimals: int) -> tuple[Credit, ...]:
    if len(months) == 1:
        return months[0].units
    by_unit = defaultdict(list)
    for month in months:
        for credit in month.units:
            by_unit[credit.unit].append(credit)

    def total(name: str, column: str) -> float:
        return math.fsum(getattr(credit, column) for credit in by_unit[name])

    def mean_saving(name: str) -> float:
        credits = by_unit[name]
        weights = [credit.consumption_mwh for credit in credits] if total(name, "consumption_mwh") else None
        return round(float(np.average([credit.saving_per_mwh for credit in credits], weights=weights)), 9)

    names = sorted(by_unit)
    allocated = np.array([total(name, "allocated_mwh") for name in names])
    whole = math.fsum(month.allocatable_mwh for month in months)
    percent = dict(zip(names, round_percentages(allocated, whole, decimals).tolist(), strict=True))
    summed = (
        "consumption_mwh",
        "allocated_mwh",
        "spe_mwh",
        "other_mwh",
        "saving",
        "pro_rata_mwh",
        "pro_rata_saving",
    )
    return tuple(
        Credit(
            unit=name,
            saving_per_mwh=mean_saving(name),
            percent=percent[name],
            **{column: total(name, column) for column in summed},
        )
        for name in by_unit
    )


def _remarks(months: Sequence[Allocation]) -> list[Note]:
    remarks = {
        "Plain pro rata would give SPE energy to units of 3 MW or less{when}. "
        "The comparison holds them to the other energy, and spreads the rest over the larger units.": [
            month for month in months if month.pro_rata_held_by_demand
        ],
        "Plain pro rata would give units more than they consume{when}. "
        "The comparison stops at their consumption.": [
            month for month in months if month.pro_rata_held_by_consumption
        ],
        "Energy is left over{when}: no unit that may take it would save by it. "
        "The percentages add up to less than 100.": [month for month in months if month.leftover_mwh],
        "Some units would save nothing, or lose, at the self-producer tariff{when}. They get nothing.": [
            month for month in months if any(credit.saving_per_mwh <= 0 for credit in month.units)
        ],
    }

    def when(found: Sequence[Allocation]) -> str:
        return "" if len(months) == 1 else f" ({', '.join(str(month.month) for month in found)})"

    return [Note(text, {"when": when(found)}) for text, found in remarks.items() if found]
