"""What the house has drawn and made in the last hours, so that one kettle does not pass for a trend."""

import numpy as np

from node.planning.forecast import Habits
from node.planning.history import History
from protocol.model import Vector

# For load and for solar: over how long the level is taken, and how soon a departure from it ends.
LEVEL_SECONDS = 5400, 1800
SURGE_HOURS = 0.1


class Lately:
    def __init__(self, history: History) -> None:
        self._history = history
        # By the start of each recent beat: its slot of the day, and load and solar in kW.
        self._seen: dict[int, tuple[int, float, float]] = {}
        self._slot, self._habits = -1, Habits.of(history, 0)

    def level(self, at: int, power_kw: Vector) -> Vector:
        """Takes note of the power at a time. Returns the usual then, plus the mean departure of late."""
        calendar = self._history.calendar
        if (slot := calendar.slot_at(at)) != self._slot:
            self._slot, self._habits = slot, Habits.of(self._history, slot)
        now = calendar.wall_slot(slot) % calendar.slots_per_day
        self._seen = {then: seen for then, seen in self._seen.items() if at - max(LEVEL_SECONDS) < then < at}
        self._seen[at] = now, float(power_kw[0]), float(power_kw[1])
        ages, seen = at - np.array(list(self._seen)), np.array(list(self._seen.values())).T
        usual = self._habits.usual / calendar.slot_hours
        departures = seen[1:] - usual[:, seen[0].astype(int)]
        lately = [departures[row, ages < seconds].mean() for row, seconds in enumerate(LEVEL_SECONDS)]
        return np.asarray(np.maximum(usual[:, now] + lately, 0.0))

    def doubt_kwh(self, slot: int, steps: int) -> Vector:
        """By how much the load usually misses its forecast in each step. Ask after `level`."""
        calendar = self._history.calendar
        return self._habits.miss[calendar.wall_slots(slot, steps) % calendar.slots_per_day]


def coming_kwh(power_kw: Vector, level_kw: Vector, beat_hours: float, hours: float) -> Vector:
    """The energy of the next `hours`. The present holds for a beat, and then fades to the level."""
    rest = max(hours - beat_hours, 0.0)
    lasting = SURGE_HOURS * (1 - np.exp(-rest / SURGE_HOURS))
    return np.asarray(power_kw * (beat_hours + lasting) + level_kw * max(rest - lasting, 0.0))
