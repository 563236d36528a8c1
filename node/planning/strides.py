"""Longer steps far out in a plan, where forecasts cannot tell one quarter of an hour from the next."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.calendar import Calendar
from protocol.model import Vector
from protocol.planning import PlanningPrices

LENGTHS = (2, 1), (6, 2)  # From so many hours ahead, a stride lasts so many.


class Strides:
    """Runs of a plan's steps, each given by its first."""

    def __init__(self, firsts: NDArray[np.int64], steps: int) -> None:
        self._firsts, self._counts = firsts, np.diff(firsts, append=steps)
        self.lengths = self._counts.astype(float)

    def total(self, values: Vector) -> Vector:
        return np.add.reduceat(values, self._firsts)

    def mean(self, values: Vector) -> Vector:
        return np.asarray(self.total(values) / self.lengths)

    def within(self, least: Vector, most: Vector) -> tuple[Vector, Vector]:
        """The bounds on a total that is to be spread evenly."""
        firsts, lengths = self._firsts, self.lengths
        return np.maximum.reduceat(least, firsts) * lengths, np.minimum.reduceat(most, firsts) * lengths

    def spread(self, totals: Vector) -> Vector:
        return np.asarray(totals / self.lengths).repeat(self._counts)


@lru_cache(maxsize=8)
def single_steps(steps: int) -> Strides:
    return Strides(np.arange(steps), steps)


@lru_cache(maxsize=32)
def strides(calendar: Calendar, tariff: PlanningPrices, slot: int, steps: int) -> Strides:
    """They keep to the clock, so that a plan carries over, and none spans a change of the tariff."""
    ahead, slots = np.arange(steps) * calendar.slot_hours, np.ones(steps, dtype=np.int64)
    for after, hours in LENGTHS:
        slots[ahead >= after] = max(round(hours / calendar.slot_hours), 1)
    begins = calendar.times_of_day(slot, steps) % slots == 0
    return Strides(np.flatnonzero(begins | tariff.changes), steps)
