"""The problem of `solver`, solved exactly for a battery that is all that its home moves.

Give stored energy a worth in each step. A step's best answer to that worth has a closed form, and stores more
as it rises. So the charge at a step's end, as a function of the worth, is the sum of such answers, cut off at
empty and at full. That function is piecewise linear, and one pass forwards carries its bends along. The worth
is zero after the last step, and going backwards it changes only where the battery is empty or full.
"""

import math
from bisect import insort
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from node.devices import Battery, Outlook
from protocol.model import Vector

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
        fees: Sequence[Fee] = (),
        room: Vector | None = None,
    ) -> None:
        self._battery, self._outlook = battery, outlook
        self._fees = [(rate, start, start + np.maximum(width, KINK_KWH)) for rate, start, width in fees]
        self._least, self._most = battery.limits(outlook)
        if room is not None:
            self._most = np.maximum(np.minimum(self._most, room[1]), self._least)
            self._least = np.maximum(self._least, room[0])
        self._stored = min(max(outlook.stored_kwh[battery.name], battery.reserve_kwh), battery.capacity_kwh)
        one_way = battery.one_way
        # By side, giving and then taking: what a kWh at the house is in the store.
        self._kept = np.array([1 / one_way, one_way])[:, None, None]
        self._wear = np.array([battery.wear_per_kwh, 0.0])[:, None, None]
        self._lay_out(self._least, self._most)

    @staticmethod
    def suits(battery: Battery, outlook: Outlook) -> bool:
        """One that is found below its reserve has a rule more, and is left to the general solver."""
        stored = outlook.stored_kwh[battery.name]
        return battery.reserve_kwh - SLACK_KWH <= stored <= battery.capacity_kwh + SLACK_KWH

    def solve(self, price: Vector, target: Vector, rho: Vector) -> list[Vector]:
        given, taken = self._sides(price - rho * target, rho)
        # Where stored energy is a burden, the two sides may cancel to burn some. A real battery cannot.
        least, most = self._least, self._most
        while np.count_nonzero(both := np.minimum(-given, taken) > SLACK_KWH):
            filling = taken * self._battery.efficiency > -given
            least, most = np.where(both & filling, 0.0, least), np.where(both & ~filling, 0.0, most)
            self._lay_out(np.minimum(least, most), most)
            given, taken = self._sides(price - rho * target, rho)
        if least is not self._least:
            self._lay_out(self._least, self._most)
        return [self._battery.runnable(given + taken, self._outlook)]

    def _lay_out(self, least: Vector, most: Vector) -> None:
        """The energies at which a step's marginal cost bends, by side, in rising order and by step."""
        zero = np.zeros(len(least))
        knots = np.array([[np.minimum(least, zero), zero], [np.maximum(least, zero), most]])
        self._cost = -self._wear
        if self._fees:
            inner = np.sort([end for _, *ends in self._fees for end in ends], axis=0)
            inner = np.minimum(np.maximum(inner, knots[:, :1]), knots[:, 1:])
            knots = np.concatenate([knots[:, :1], inner, knots[:, 1:]], axis=1)
            for rate, start, end in self._fees:
                self._cost = self._cost + rate * ((knots - start) / (end - start)).clip(0.0, 1.0)
        self._knots, self._spans = knots, knots[:, 1:] - knots[:, :-1]
        self._stores = self._spans * self._kept
        self._falls, self._rises = (knots[:, [0, -1]] * self._kept).sum(axis=0).tolist()

    def _sides(self, offset: Vector, rho: Vector) -> Vector:
        worth = (offset + rho * self._knots + self._cost) / self._kept
        gaps = np.maximum(worth[:, 1:] - worth[:, :-1], 1e-15)
        slopes, turns = self._stores / gaps, np.zeros(worth.shape)
        turns[:, :-1] = slopes
        turns[:, 1:] -= slopes
        steps = len(offset)
        rows = map(zip, worth.reshape(-1, steps).tolist(), turns.reshape(-1, steps).tolist())
        battery = self._battery
        found = _worths(
            zip(*rows), self._falls, self._rises, self._stored, battery.reserve_kwh, battery.capacity_kwh
        )
        parts = np.minimum(np.maximum(np.array(found) - worth[:, :-1], 0.0), gaps) / gaps
        return np.asarray(self._knots[:, 0] + (parts * self._spans).sum(axis=1))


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
