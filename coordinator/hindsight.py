"""What the ledger tells of the slots to come: the net of members who say nothing, and the month's peak."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from coordinator.ledger import Books
from protocol.calendar import DAY, Calendar
from protocol.model import Vector

OLDEST_DAYS = 70  # A utility's files may come once a month, and weeks late.
PROFILE_DAYS = 14
FADING_DAYS = 7.0
# A new month will reach this share of the last one's peak anyway, so holding it lower gains nothing.
RECURRING_PEAK = 0.8


class Hindsight:
    """It follows the ledger, which another process may add to."""

    def __init__(self, books: Books, calendar: Calendar) -> None:
        self._books, self._calendar = books, calendar
        self._slot, self._record = -1, 0
        self._nets: dict[str, Counter[int]] = {}  # Wh by slot, of each member that was asked about.
        self._profiles: dict[str, Vector] = {}
        self._totals: dict[int, int] = {}

    def recall(self, member: str, first: int, net_kwh: Vector) -> None:
        """Readings from before the ledger's time."""
        slots = range(first, first + len(net_kwh) * self._calendar.slot_seconds, self._calendar.slot_seconds)
        self._nets[member] = Counter(dict(zip(slots, np.rint(net_kwh * 1000).tolist(), strict=True)))

    def expect(self, members: Iterable[str], slot: int, steps: int) -> dict[str, Vector]:
        """Two rows for each: its usual net in each step, and how far it strays from that, in kWh."""
        if not (members := list(members)):
            return {}
        if slot != self._slot:
            self._catch_up(slot)
        times = self._calendar.times_of_day(slot, steps)
        for member in members:
            if member not in self._nets:
                past = self._books.nets_of(member, slot - OLDEST_DAYS * DAY, before=self._record + 1)
                self._nets[member] = Counter(past)
            if member not in self._profiles:
                self._profiles[member] = self._profile(member)
        return {member: self._profiles[member][:, times] for member in members if self._nets[member]}

    def peak_kwh(self, slot: int) -> float | None:
        """The import in a slot up to which this month's charge is taken to be due anyway. None at first."""
        calendar, since = self._calendar, slot - 32 * DAY
        if slot - calendar.slot_seconds not in self._totals:
            fresh = self._books.by_slot(max([since, *self._totals]), slot)
            self._totals = {at: wh for at, wh in self._totals.items() if at >= since}
            self._totals |= {at: entry.import_wh - entry.export_wh for at, entry in fresh}
        if len(self._totals) < calendar.slots_per_day:
            return None
        month = calendar.midnight(calendar.local(slot).date().replace(day=1))
        return (
            max(0, *(wh * (1 if at >= month else RECURRING_PEAK) for at, wh in self._totals.items())) / 1000
        )

    def _catch_up(self, slot: int) -> None:
        self._slot, head = slot, self._books.head().record
        for at, member, wh in self._books.changes(self._record, head + 1) if self._nets else ():
            if member in self._nets:
                self._nets[member][at] += wh
                self._profiles.pop(member, None)
        self._record = head

    def _profile(self, member: str) -> Vector:
        calendar, nets = self._calendar, self._nets[member]
        last = max(nets, default=0)
        nets = self._nets[member] = Counter(
            {at: wh for at, wh in nets.items() if at > last - PROFILE_DAYS * DAY}
        )
        if not nets:
            return np.zeros((2, calendar.slots_per_day))
        slots, kwh, first = np.array(list(nets)), np.array(list(nets.values())) / 1000, min(nets)
        wall = calendar.wall_slots(first, (last - first) // calendar.slot_seconds + 1)
        times = wall[(slots - first) // calendar.slot_seconds] % calendar.slots_per_day
        weights = np.exp((slots - last) / (FADING_DAYS * DAY))

        def mean(values: Vector) -> Vector:
            sums, weight = (
                np.bincount(times, weights * each, calendar.slots_per_day) for each in (values, 1)
            )
            return np.where(weight > 0, sums / np.maximum(weight, 1e-9), values.mean())

        usual = mean(kwh)
        return np.array([usual, mean(np.abs(kwh - usual[times]))])
