"""Forecasts of a home's load and solar, from its own past and nothing else."""

from datetime import date, timedelta
from functools import cached_property
from typing import Protocol

import numpy as np

from node.planning.history import DAYS, History
from protocol.model import Vector

PROFILE_DAYS = 14
DAY_WEIGHTS = np.exp(np.arange(-PROFILE_DAYS, 1) / 7)[:, None]  # A week ago counts a third as much as today.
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
        wall = calendar.wall_slots(slot, steps)
        today, now = divmod(int(wall[0]), calendar.slots_per_day)
        habits, age = Habits.of(self._history, slot), 0
        past = habits.past
        if seen is None and latest is not None and 0 < slot - latest < 86_400:
            day, now = divmod(calendar.wall_slot(latest), calendar.slots_per_day)
            seen, age = past[:, day - today - 1, now], (slot - latest) // calendar.slot_seconds
        usual, brightest = habits.profile(now, seen)
        times = wall % calendar.slots_per_day
        expected = usual[:, times]
        if seen is None:
            return expected
        hours = (np.arange(steps) + age) * calendar.slot_hours
        last_day = np.where(np.isnan(past[:, -1]), past[:, -2], past[:, -1])
        lately = np.where(np.isnan(last_day), 0.0, last_day - usual).sum(axis=1)
        fading = np.exp(-hours / LOAD_MEMORY)
        expected[0] += (seen[0] - usual[0, now]) * fading + LOAD_CARRY * lately[0] / usual.shape[1] * (
            1 - fading
        )
        # Dawn and dusk say little about the sky, so a ratio of small numbers is pulled towards 1.
        doubt = 0.1 * usual[1].max()
        if doubt > 0:
            sky = (seen[1] + doubt) / (usual[1, now] + doubt)
            fading = np.exp(-hours / SKY_MEMORY)
            expected[1] *= 1 + (sky - 1) * fading + SKY_CARRY * lately[1] / usual[1].sum() * (1 - fading)
            expected[1] = np.minimum(expected[1], np.maximum(brightest[times], seen[1]))
        if age == 0:
            expected[:, 0] = seen
        return np.maximum(expected, 0.0)


class Habits:
    """The last fortnight, by time of day and in kWh. Load and solar are two rows."""

    def __init__(self, past: Vector) -> None:
        self.past, known = past, ~np.isnan(past[0])
        self._count, values = (known * DAY_WEIGHTS).sum(axis=0), np.where(known, past, 0.0)
        self._mean = (values * DAY_WEIGHTS).sum(axis=1) / np.maximum(self._count, 1e-9)
        self._brightest, self._is_whole = values[1].max(axis=0), bool(self._count.all())
        self.usual = self.profile(0, None)[0]

    @classmethod
    def of(cls, history: History, slot: int) -> "Habits":
        today = history.calendar.wall_slot(slot) // history.calendar.slots_per_day
        if today not in history.derived:
            history.derived = {today: cls(history.days(today, PROFILE_DAYS + 1))}
        habits: Habits = history.derived[today]
        return habits

    @cached_property
    def miss(self) -> Vector:
        """How far the load strays from the usual."""
        strays, per_day = np.abs(self.past[0] - self.usual[0]), len(self._count)
        known = ~np.isnan(strays)
        miss, count = np.where(known, strays, 0.0).sum(axis=0), known.sum(axis=0) - 1
        # Habits shift by an hour or so, and neighbouring times lend each other their days.
        near = np.arange(per_day)[:, None] + np.arange(-2, 3) * max(per_day // 48, 1)
        miss, count = (each.take(near, mode="wrap").sum(axis=1) for each in (miss, count.clip(0)))
        return np.asarray(np.where(count > 0, miss / np.maximum(count, 1), self.usual[0].mean() / 2))

    def profile(self, now: int, seen: Vector | None) -> tuple[Vector, Vector]:
        """The usual, and the most solar. Times that were never seen are made up, from `seen` too."""
        if self._is_whole:
            return self._mean, self._brightest
        usual, count = self._mean.copy(), self._count.copy()
        if seen is not None and not count[now]:
            usual[:, now], count[now] = seen, 1
        unknown = count == 0
        if not count.any():
            return usual, self._brightest
        hour = (np.arange(len(count)) + 0.5) * 24 / len(count)
        arc = np.maximum(np.sin((hour - 6) * np.pi / 12), 0.0)
        usual[0, unknown] = usual[0, ~unknown].mean()
        usual[1, unknown] = arc[unknown] * usual[1].sum() / max(arc[~unknown].sum(), 0.5)
        return usual, np.maximum(self._brightest, usual[1])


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
