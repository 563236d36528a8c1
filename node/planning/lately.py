"""What the house has drawn and made in the last hours, so that one kettle does not pass for a trend."""

import math

import numpy as np

from node.planning.history import History
from protocol.model import Vector

# For load and for solar: over how long the level is taken, and how soon a departure from it ends.
LEVEL_SECONDS = 5400, 1800
SURGE_HOURS = 0.1


class Lately:
    def __init__(self, history: History) -> None:
        self._history = history
        # By the start of each recent beat: its slot of the day, and load and solar in kW.
        self._seen: dict[int, tuple[int, list[float]]] = {}

    def level(self, at: int, power_kw: Vector) -> Vector:
        """Takes note of the power at a time. Returns the usual then, plus the mean departure of late."""
        calendar = self._history.calendar
        slot, hours = calendar.slot_at(at), calendar.slot_hours
        usual, now = self._history.habits(slot).usual.item, calendar.wall_slot(slot) % calendar.slots_per_day
        oldest = at - max(LEVEL_SECONDS)
        self._seen = seen = {then: was for then, was in self._seen.items() if oldest < then < at}
        seen[at] = now, power_kw.tolist()
        levels = []
        for row, seconds in enumerate(LEVEL_SECONDS):
            off = [
                kw[row] - usual(row, time) / hours for then, (time, kw) in seen.items() if at - then < seconds
            ]
            levels.append(max(usual(row, now) / hours + sum(off) / len(off), 0.0))
        return np.array(levels)

    def doubt_kwh(self, slot: int, steps: int) -> Vector:
        """By how much the load usually misses its forecast in each step."""
        return self._history.habits(slot).miss[self._history.calendar.times_of_day(slot, steps)]


def coming_kwh(power_kw: Vector, level_kw: Vector, beat_hours: float, hours: float) -> Vector:
    """The energy of the next `hours`. The present holds for a beat, and then fades to the level."""
    if (rest := hours - beat_hours) <= 0:
        return power_kw * beat_hours
    lasting = SURGE_HOURS * (1 - math.exp(-rest / SURGE_HOURS))
    return np.asarray(power_kw * (beat_hours + lasting) + level_kw * max(rest - lasting, 0.0))
