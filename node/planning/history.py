"""What a home used and generated lately, arranged by the wall clock."""

import numpy as np

from node.planning.habits import PROFILE_DAYS, Habits
from protocol.calendar import Calendar
from protocol.model import Vector

DAYS = 92  # A season.


class History:
    """Load and solar in kWh a slot. Days go round in a ring, so its size never changes."""

    def __init__(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.latest: int | None = None
        self._habits: Habits | None = None
        self._days = np.full(DAYS, -1)
        self._values = np.full((2, DAYS, calendar.slots_per_day), np.nan, dtype=np.float32)

    def record(self, slot: int, load_kwh: float, pv_kwh: float) -> None:
        day, time = divmod(self.calendar.wall_slot(slot), self.calendar.slots_per_day)
        row = day % DAYS
        if day < self._days[row]:
            return
        if day > self._days[row]:
            self._days[row], self._values[:, row] = day, np.nan
        values, self.latest = self._values, max(slot, self.latest or slot)
        values[0, row, time], values[1, row, time] = load_kwh, pv_kwh
        if self._habits and self._habits.today == day:
            self._habits.note(time, values.item(0, row, time), values.item(1, row, time))
        else:
            self._habits = None

    def record_run(self, first: int, load_kwh: Vector, pv_kwh: Vector) -> None:
        """Fill an empty history with consecutive slots, which span fewer than `DAYS` days."""
        if len(load_kwh):
            days, times = np.divmod(
                self.calendar.wall_slots(first, len(load_kwh)), self.calendar.slots_per_day
            )
            self._days[days % DAYS] = days
            self._values[:, days % DAYS, times] = load_kwh, pv_kwh
            self._habits = None
            self.latest = first + (len(load_kwh) - 1) * self.calendar.slot_seconds

    def habits(self, slot: int) -> Habits:
        today = self.calendar.wall_slot(slot) // self.calendar.slots_per_day
        if self._habits is None or self._habits.today != today:
            self._habits = Habits(today, self.days(today, PROFILE_DAYS + 1))
        return self._habits

    def days(self, today: int, count: int) -> Vector:
        """Load and solar, by day and time of day, for `count` days up to `today`. Unknown slots are NaN."""
        wanted = np.arange(today - count + 1, today + 1)
        rows = wanted % DAYS
        values = self._values[:, rows].astype(float)
        values[:, self._days[rows] != wanted] = np.nan
        return values
