"""Forecasts of a home's load and solar, from its own past and nothing else."""

from datetime import date, timedelta
from functools import lru_cache
from typing import Protocol

import numpy as np

from node.planning.history import DAYS, History
from protocol.model import Vector

# How long a departure from the usual lasts, in hours: an appliance is soon off, the weather stays.
LOAD_MEMORY = 3.0
SKY_MEMORY = 16.0
# Once that has faded, this much of the last 24 hours' departure remains.
LOAD_CARRY = 0.5
SKY_CARRY = 0.3


class Forecaster(Protocol):
    def predict(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        """Load and solar in kWh, as two rows. `seen` is their rate so far in `slot`, in kWh a slot."""


class MeanForecaster:
    """A fortnight's mean for each time of day, corrected by the latest error and by that of the last day.

    On a first day, load stays as it is and the sun follows a plain arc through what has been seen.
    """

    def __init__(self, history: History) -> None:
        self._history = history

    def predict(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        calendar, latest = self._history.calendar, self._history.latest
        habits, times, age = self._history.habits(slot), calendar.times_of_day(slot, steps), 0
        now = times.item(0)
        if seen is None and latest is not None and 0 < slot - latest < 86_400:
            day, now = divmod(calendar.wall_slot(latest), calendar.slots_per_day)
            seen, age = habits.past[:, day - habits.today - 1, now], (slot - latest) // calendar.slot_seconds
        usual, brightest = habits.profile(now, seen)
        expected = usual.take(times, axis=1)
        if seen is None:
            return expected
        (load, pv), (more_load, more_pv) = seen.tolist(), habits.surplus(usual)
        loads, suns, usual_pv = expected[0], expected[1], usual[1]
        load_fading, sky_fading = _fading(steps, age, calendar.slot_hours)
        carried = LOAD_CARRY * more_load / len(usual_pv)
        loads += (load - usual.item(0, now) - carried) * load_fading + carried
        # Dawn and dusk say little about the sky, so a ratio of small numbers is pulled towards 1.
        if (doubt := 0.1 * usual_pv.item(usual_pv.argmax())) > 0:
            sky = (pv + doubt) / (usual_pv.item(now) + doubt)
            carried = SKY_CARRY * more_pv / float(np.add.reduce(usual_pv))
            suns *= (sky - 1 - carried) * sky_fading + (1 + carried)
            np.minimum(suns, np.maximum(brightest.take(times), pv), out=suns)
        if age == 0:
            loads[0], suns[0] = load, pv
        return np.maximum(expected, 0.0)


@lru_cache(maxsize=8)
def _fading(steps: int, age: int, slot_hours: float) -> tuple[Vector, Vector]:
    hours = (np.arange(steps) + age) * slot_hours
    return np.exp(-hours / LOAD_MEMORY), np.exp(-hours / SKY_MEMORY)


class MedianForecaster:
    """The median for the same time of day, weekday and season, after Schertel (2019).

    Until such a day has been seen, any day serves; until any has, `MeanForecaster` stands in.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self._day: int | None = None
        self._medians: dict[int, Vector] = {}

    def predict(self, slot: int, steps: int, seen: Vector | None) -> Vector:
        calendar = self._history.calendar
        days, times = np.divmod(calendar.wall_slots(slot, steps), calendar.slots_per_day)
        expected = np.empty((2, steps))
        for day in np.unique(days):
            expected[:, days == day] = self.day(int(days[0]), int(day))[:, times[days == day]]
        if seen is not None:
            expected[:, 0] = seen
        if np.isnan(expected).any():
            expected = np.where(
                np.isnan(expected), MeanForecaster(self._history).predict(slot, steps, seen), expected
            )
        return expected

    def day(self, today: int, day: int) -> Vector:
        """The forecast for a whole local day, from the days before `today`. NaN where nothing is known."""
        if today != self._day:
            self._day, self._medians = today, {}
        if day not in self._medians:
            past = self._history.days(today - 1, DAYS - 1)
            alike = [
                (day - d) % 7 == 0 and _season(d) == _season(day) for d in range(today - DAYS + 1, today)
            ]
            best = _median(past[:, alike])
            self._medians[day] = np.where(np.isnan(best), _median(past), best)
        return self._medians[day]


def _season(day: int) -> int:
    return (date(1970, 1, 1) + timedelta(days=day)).month % 12 // 3


def _median(values: Vector) -> Vector:
    median = np.full((2, values.shape[2]), np.nan)
    known = ~np.isnan(values[0]).all(axis=0)
    if known.any():
        median[:, known] = np.nanmedian(values[:, :, known], axis=1)
    return median
