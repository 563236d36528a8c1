"""Slots. A slot is named by its start, in seconds since 1970, UTC."""

from datetime import date, datetime, time
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

DAY = 86_400


@lru_cache(maxsize=1024)
def _offset(zone: ZoneInfo, moment: int) -> int:
    offset = datetime.fromtimestamp(moment, zone).utcoffset()
    assert offset is not None
    return int(offset.total_seconds())


class Calendar:
    def __init__(self, timezone: str, slot_minutes: int) -> None:
        self.zone = ZoneInfo(timezone)
        self.slot_seconds = slot_minutes * 60
        self.slot_hours = slot_minutes / 60
        self.slots_per_day = DAY // self.slot_seconds
        # Where clocks are half an hour off UTC, as in India, slots still begin on the local hour.
        self._shift = _offset(self.zone, 1_767_225_600) % self.slot_seconds
        self.wall_slots = lru_cache(maxsize=8)(self._wall_slots)
        self.times_of_day = lru_cache(maxsize=8)(self._times_of_day)

    def slot_at(self, moment: float) -> int:
        return int((moment + self._shift) // self.slot_seconds) * self.slot_seconds - self._shift

    def local(self, moment: float) -> datetime:
        return datetime.fromtimestamp(moment, self.zone)

    def midnight(self, day: date) -> int:
        """The first slot of a local day, which may last 23 or 25 hours."""
        return self.slot_at(datetime.combine(day, time(), self.zone).timestamp())

    def wall_slot(self, slot: int) -> int:
        """A slot's number on the wall clock: divide by `slots_per_day` for its local day and time."""
        return (slot + _offset(self.zone, slot)) // self.slot_seconds

    def _wall_slots(self, first: int, count: int) -> NDArray[np.int64]:
        slots = range(first, first + count * self.slot_seconds, self.slot_seconds)
        return np.fromiter(map(self.wall_slot, slots), np.int64, len(slots))

    def _times_of_day(self, first: int, count: int) -> NDArray[np.int64]:
        return self.wall_slots(first, count) % self.slots_per_day
