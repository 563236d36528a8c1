"""A home's last fortnight, by time of day and in kWh. Load and solar are two rows."""

import math

import numpy as np

from protocol.model import Vector

PROFILE_DAYS = 14
DAY_WEIGHTS = np.exp(np.arange(-PROFILE_DAYS, 1) / 7)[:, None]  # A week ago counts a third as much as today.


class Habits:
    """`past` has the fortnight and then `today`, with NaN for what is not known."""

    def __init__(self, today: int, past: Vector) -> None:
        self.today, self.past, known = today, past, ~np.isnan(past[0])
        weights, values = known * DAY_WEIGHTS, np.where(known, past, 0.0)
        # Today is kept apart, so that `note` need not look at the other days.
        self._count_before = weights[:-1].sum(axis=0)
        self._sum_before = (values * weights)[:, :-1].sum(axis=1)
        self._brightest_before = values[1, :-1].max(axis=0)
        self._count = self._count_before + weights[-1]
        self._mean = (self._sum_before + values[:, -1]) / np.maximum(self._count, 1e-9)
        self._brightest = np.maximum(self._brightest_before, values[1, -1])
        self._last_day = np.where(known[-1], past[:, -1], past[:, -2])
        self._is_whole = bool(self._count.all())
        self.usual = self.profile(0, None)[0]
        self._miss: Vector | None = None

    def note(self, time: int, load_kwh: float, pv_kwh: float) -> None:
        """A slot of today."""
        self._count[time] = count = self._count_before.item(time) + 1.0
        for row, kwh in enumerate((load_kwh, pv_kwh)):
            self.past[row, -1, time] = self._last_day[row, time] = kwh
            self._mean[row, time] = (self._sum_before.item(row, time) + kwh) / count
        self._brightest[time] = max(self._brightest_before.item(time), pv_kwh)
        self._is_whole = self._is_whole or bool(self._count.all())
        self.usual, self._miss = self.profile(0, None)[0], None

    def surplus(self, usual: Vector) -> list[float]:
        """By how much the last 24 hours passed `usual`."""
        more = self._last_day - usual
        found: list[float] = np.add.reduce(more, axis=1).tolist()
        return np.nansum(more, axis=1).tolist() if math.isnan(found[0]) else found

    @property
    def miss(self) -> Vector:
        """How far the load strays from the usual."""
        if self._miss is None:
            strays, per_day = np.abs(self.past[0] - self.usual[0]), len(self._count)
            known = ~np.isnan(strays)
            miss, count = np.where(known, strays, 0.0).sum(axis=0), known.sum(axis=0) - 1
            # Habits shift by an hour or so, and neighbouring times lend each other their days.
            near = np.arange(per_day)[:, None] + np.arange(-2, 3) * max(per_day // 48, 1)
            miss, count = (each.take(near, mode="wrap").sum(axis=1) for each in (miss, count.clip(0)))
            self._miss = np.where(count > 0, miss / np.maximum(count, 1), self.usual[0].mean() / 2)
        return self._miss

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
        # What was made at night, by wind or an engine, is no sign of sun.
        night = usual[1, ~unknown & (arc == 0)]
        steady = float(np.median(night)) if night.size else 0.0
        sun = np.maximum(usual[1, ~unknown] - steady, 0.0) @ ((arc[~unknown] > 0) | (steady == 0))
        usual[1, unknown] = steady + arc[unknown] * sun / max(arc[~unknown].sum(), 0.5)
        return usual, np.maximum(self._brightest, usual[1])
