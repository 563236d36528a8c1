"""Holds what each member told the market against the reading that it signs afterwards.

The price already denies a liar its gain. But a false word also sends others' batteries to work for nothing,
so a member is flagged, and left out of the market's plans for a day, if

- it spoke of far more energy than its meter has lately shown in any slot; or
- its word on the present slot keeps missing in one direction, which an honest one, made with the meter in
  view, does not. Forecasts do, for days, so words on later slots and orders only face the first test.

One that talks on while its readings stay away is not flagged, but is left out until they come.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from coordinator.attendance import Attendance
from coordinator.ledger import Books
from coordinator.talk import SlotTalk, Word
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.evidence import Trade

BELIED = "meter belies its word"

MEMORY_DAYS = 28
GROSS_KW = 5.0  # Beyond a multiple of the member's peak: a smaller one once a whole day has shown that.
GROSS_TIMES, GROSS_TIMES_AT_FIRST = 1.5, 3.0
# A miss is measured in the usual change from one reading to the next, which a liar's words cannot stretch.
LEAST_CHANGE_KW = 0.2
CHANGE_DAYS = 7
LARGEST_MISS = 6.0  # So that no single surprise is enough.
DRIFT_HOURS = 12.0  # Of one such change beyond what is allowed.
UNREAD_SECONDS = 3600


@dataclass
class _Meter:
    """What a member's readings have shown, in kW."""

    slots: int = 0
    last: float = 0.0
    change: float = 0.0
    peaks: dict[int, float] = field(default_factory=dict)  # By day.
    drift: tuple[float, float] = (0.0, 0.0)  # Running sums of misses, upwards and downwards.
    unread: set[int] = field(default_factory=set)  # Slots with its word, and no reading to hold against that.

    def read(self, slot: int, kw: float, slots_per_day: int) -> None:
        if self.slots:
            self.change += (abs(kw - self.last) - self.change) / min(self.slots, CHANGE_DAYS * slots_per_day)
        self.slots, self.last, day = self.slots + 1, kw, slot // DAY
        if day not in self.peaks:
            self.peaks = {
                earlier: peak for earlier, peak in self.peaks.items() if earlier > day - MEMORY_DAYS
            }
        self.peaks[day] = max(self.peaks.get(day, 0.0), abs(kw))


class Credibility:
    def __init__(self, charter: Charter, books: Books, attendance: Attendance) -> None:
        self.charter, self._attendance = charter, attendance
        self._meters = defaultdict[str, _Meter](_Meter)
        if span := books.span():
            for slot, member, net_wh in books.nets(span[1] - MEMORY_DAYS * DAY):
                self._meters[member].read(slot, self._kw(net_wh / 1000), charter.calendar.slots_per_day)

    def believes(self, member: str, now: float) -> bool:
        unread = sum(slot > now - DAY for slot in self._meters[member].unread)
        if unread >= max(3, UNREAD_SECONDS / self.charter.calendar.slot_seconds):
            return False
        return BELIED not in self._attendance.flags(member, now)

    def expect(self, slot: int, members: Iterable[str]) -> None:
        """These spoke of a slot that is now settled."""
        for member in members:
            meter = self._meters[member]
            meter.unread = {earlier for earlier in meter.unread if earlier > slot - DAY} | {slot}

    def judge(
        self, slot: int, talk: SlotTalk, trades: Iterable[Trade], metered_wh: Mapping[str, int], now: float
    ) -> None:
        """Give it each member's first measured reading of a slot, once."""
        signed = Counter[str]()
        for trade in trades:
            signed.update({trade.buyer: trade.energy_wh, trade.seller: -trade.energy_wh})
        for member, net_wh in metered_wh.items():
            meter, word = self._meters[member], talk.words.get(member)
            meter.unread.discard(slot)
            meter.read(slot, self._kw(net_wh / 1000), self.charter.calendar.slots_per_day)
            claimed = max(
                word.size if word else 0, abs(talk.foretold.get(member, 0)), abs(signed[member]) / 1000
            )
            drifts = word is not None and talk.negotiated and self._drifts(meter, word)
            if drifts or self._kw(claimed) > self._most_kw(meter):
                self._attendance.flag(member, BELIED, now, slot)

    def _most_kw(self, meter: _Meter) -> float:
        times = GROSS_TIMES if meter.slots > self.charter.calendar.slots_per_day else GROSS_TIMES_AT_FIRST
        return times * max(meter.peaks.values()) + GROSS_KW

    def _drifts(self, meter: _Meter, word: Word) -> bool:
        """A cumulative sum test, after Page (1954). The longer a word has to hold, the more it may miss."""
        charter, hours = self.charter, self.charter.calendar.slot_hours
        if charter.pace.rebalance_seconds is None:
            return False
        miss = (self._kw(word.mean) - meter.last) / max(meter.change, LEAST_CHANGE_KW)
        allowed = 1 + charter.beat_seconds / charter.calendar.slot_seconds
        up, down = (
            min(max(total + (min(sign * miss, LARGEST_MISS) - allowed) * hours, 0.0), DRIFT_HOURS)
            for sign, total in zip((1, -1), meter.drift, strict=True)
        )
        meter.drift = up, down
        return max(up, down) >= DRIFT_HOURS

    def _kw(self, kwh: float) -> float:
        return kwh / self.charter.calendar.slot_hours
