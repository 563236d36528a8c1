"""The problem of `solver`, solved exactly for a battery that is all that its home moves.

Give stored energy a worth in each step. A step's best answer to that worth has a closed form, and stores more
as it rises. So the charge at a step's end, as a function of the worth, is the sum of such answers, cut off at
empty and at full. That function is piecewise linear, and one pass forwards carries its bends along. The worth
is zero after the last step, and going backwards it changes only where the battery is empty or full.
"""

import math
from bisect import insort
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from node.devices import Battery, Outlook
from node.planning.strides import Strides
from protocol.model import Vector, vector

SLACK_KWH = 1e-6
KINK_KWH = 1e-7  # A fee that starts all at once is taken to rise over this much.

Bend = tuple[float, float]  # A worth, and by how much the slope changes there.


class Fee(NamedTuple):
    """From `start` on, and over `width`, one more kWh for the battery comes to cost `rate` more."""

    rate: Vector
    start: Vector
    width: Vector


class LoneBattery:
    """For one negotiation. The battery's energy lies between the rows of `room`."""

    def __init__(
        self,
        battery: Battery,
        outlook: Outlook,
        strides: Strides,
        fees: Sequence[Fee] = (),
        room: Vector | None = None,
    ) -> None:
        self._battery, self._strides, total = battery, strides, strides.total
        self._outlook = Outlook(total(outlook.hours), outlook.load_kwh, outlook.pv_kwh, outlook.stored_kwh)
        self._fees = [
            (
                _twice(strides.mean(rate)),
                _twice(total(start)),
                _twice(total(start + np.maximum(width, KINK_KWH))),
            )
            for rate, start, width in fees
        ]
        least, most = battery.limits(outlook)
        if room is not None:
            least, most = np.maximum(least, room[0]), np.maximum(np.minimum(most, room[1]), least)
        self._least, self._most = strides.within(least, most)
        self._stored = min(max(outlook.stored_kwh[battery.name], battery.reserve_kwh), battery.capacity_kwh)
        self._lay_out(self._least, self._most)

    @staticmethod
    def suits(battery: Battery, outlook: Outlook) -> bool:
        """One that is found below its reserve has a rule more, and is left to the general solver."""
        stored = outlook.stored_kwh[battery.name]
        return battery.reserve_kwh - SLACK_KWH <= stored <= battery.capacity_kwh + SLACK_KWH

    def solve(self, price: Vector, target: Vector, rho: Vector) -> list[Vector]:
        strides = self._strides
        offset, rho = strides.mean(price - rho * target), strides.mean(rho) / strides.lengths
        given, taken = self._best(offset, rho)
        # Where stored energy is a burden, the two sides may cancel to burn some. A real battery cannot.
        least, most = self._least, self._most
        while np.count_nonzero(both := np.minimum(-given, taken) > SLACK_KWH):
            filling = taken * self._battery.efficiency > -given
            least, most = np.where(both & filling, 0.0, least), np.where(both & ~filling, 0.0, most)
            self._lay_out(np.minimum(least, most), most)
            given, taken = self._best(offset, rho)
        if least is not self._least:
            self._lay_out(self._least, self._most)
        return [strides.spread(self._battery.runnable(given + taken, self._outlook))]

    def _lay_out(self, least: Vector, most: Vector) -> None:
        """The energies at which the marginal cost bends, as rising rows. A step has two columns: one for
        giving and, half a row further, one for taking."""
        steps, battery = len(least), self._battery
        zero, (kept, wear) = np.zeros(steps), _sides(battery.efficiency, battery.wear_per_kwh, steps)
        knots = np.concatenate([np.minimum(least, zero), np.maximum(least, zero), zero, most]).reshape(2, -1)
        cost = -wear
        if self._fees:
            inner = np.sort([end for _, *ends in self._fees for end in ends], axis=0)
            knots = np.concatenate([knots[:1], np.minimum(np.maximum(inner, knots[0]), knots[1]), knots[1:]])
            for rate, start, end in self._fees:
                cost = cost + rate * ((knots - start) / (end - start)).clip(0.0, 1.0)
        self._knots, self._spans, self._cost, self._kept = knots, knots[1:] - knots[:-1], cost, kept
        self._stores = self._spans * kept
        lowest, highest = knots[0] * kept, knots[-1] * kept
        self._falls = (lowest[:steps] + lowest[steps:]).tolist()
        self._rises = (highest[:steps] + highest[steps:]).tolist()

    def _best(self, offset: Vector, rho: Vector) -> tuple[Vector, Vector]:
        """What it gives and takes, where one more kWh in a step costs `offset + rho * energy`, and fees."""
        steps, battery = len(offset), self._battery
        worth = (_twice(offset) + _twice(rho) * self._knots + self._cost) / self._kept
        gaps = np.maximum(worth[1:] - worth[:-1], 1e-15)
        slopes, turns = self._stores / gaps, np.zeros(worth.shape)
        turns[:-1] = slopes
        turns[1:] -= slopes
        rows = map(zip, worth.reshape(-1, steps).tolist(), turns.reshape(-1, steps).tolist())
        bends = zip(*rows, strict=True)
        found = _worths(
            bends, self._falls, self._rises, self._stored, battery.reserve_kwh, battery.capacity_kwh
        )
        parts = np.minimum(np.maximum(vector(found * 2) - worth[:-1], 0.0), gaps) / gaps
        energy = self._knots[0] + np.add.reduce(parts * self._spans)
        return energy[:steps], energy[steps:]


def _twice(values: Vector) -> Vector:
    return np.concatenate([values, values])


@lru_cache(maxsize=1024)
def _sides(efficiency: float, wear: float, steps: int) -> tuple[Vector, Vector]:
    """In each column: what a kWh at the house is in the store, and what its wear costs."""
    one_way = math.sqrt(efficiency)
    return np.repeat([1 / one_way, one_way], steps), np.repeat([wear, 0.0], steps)


def _worths(
    steps: Iterable[Sequence[Bend]],
    falls: list[float],
    rises: list[float],
    stored: float,
    empty: float,
    full: float,
) -> list[float]:
    """In each step the charge changes by `falls` at the lowest worth, and by `rises` at the highest."""
    bends: list[Bend] = []
    low = high = stored
    ranges = []  # For each step: the worths below which it would end empty, and above which full.
    for new, fall, rise in zip(steps, falls, rises, strict=True):
        for bend in new:
            if bend[1]:
                insort(bends, bend)
        low += fall
        high += rise
        bottom, top = -math.inf, math.inf
        if low < empty:
            slope = at = 0.0
            passed = 0
            for worth, turn in bends:
                if (level := low + slope * (worth - at)) >= empty:
                    at += (empty - low) / slope
                    break
                low, at = level, worth
                slope += turn
                passed += 1
            bends[:passed] = [(at, slope)]
            low, bottom = empty, at
        if high > full:
            slope = at = 0.0
            while bends:
                worth, turn = bends[-1]
                if (level := high + slope * (worth - at)) <= full:
                    at += (full - high) / slope
                    break
                high, at = level, worth
                slope -= turn
                del bends[-1]
            bends.append((at, -slope))
            high, top = full, at
        ranges.append((bottom, top))
    worth = 0.0
    found = [
        worth := bottom if worth < bottom else top if worth > top else worth for bottom, top in ranges[::-1]
    ]
    return found[::-1]
