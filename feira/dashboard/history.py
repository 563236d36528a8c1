"""What the dashboard knows from the ledger. It is read once for each new record, however many are looking."""

import sqlite3
import threading
import time
from dataclasses import dataclass, field
from pathlib import Path

from coordinator.billing import BillingPeriod, periods
from coordinator.billing.connection import joint
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Audit, Books, LedgerError, verify
from coordinator.ledger.books import FOREVER
from coordinator.market import Status
from coordinator.settlement.slot import Entry
from coordinator.settlement.terms import Terms
from protocol.amounts import MICRO
from protocol.calendar import DAY

# A damaged ledger may hold anything, and the dashboard is where the operator must learn of it.
_DAMAGE = (LedgerError, sqlite3.Error, ValueError, TypeError)


@dataclass(frozen=True)
class PastSlot:
    terms: Terms
    price: int
    total: Entry
    entries: dict[str, Entry]
    readings: int


@dataclass(frozen=True)
class Past:
    """With an `error`, the ledger could not be read, and the rest is empty."""

    error: str | None = None
    records: int | None = None
    span: tuple[int, int] | None = None
    last_day: dict[int, PastSlot] = field(default_factory=dict)
    month: dict[str, Entry] = field(default_factory=dict)
    periods: list[BillingPeriod] = field(default_factory=list)
    payable: bool = False


def _month(books: Books, month: BillingPeriod) -> dict[str, Entry]:
    """Members bear the main meter's money, as on their bills. Its energy stays, for the community's sums."""
    timeline = Timeline(books)
    start, end = timeline.slots(month)
    totals, shared = books.totals(start), joint(books, timeline, start, end, FOREVER, end).charges
    for meter in {one.meter for one in books.connections(start, end).values() if one and one.meter}:
        held, apart = totals.get(meter, Entry()), books.totals_apart(start, end).get(meter, Entry())
        totals[meter] = held._replace(utility=apart.utility, utility_only=apart.utility_only)
    for member, charges in shared.items():
        own, more = totals.get(member, Entry()), int((charges.losses + charges.peak) * MICRO)
        totals[member] = own._replace(utility=own.utility + more, utility_only=own.utility_only + more)
    return totals


class History:
    def __init__(self, ledger: Path) -> None:
        self.ledger = ledger
        self.audited: tuple[Audit, float] | None = None  # With the monotonic time of its end.
        self._lock = threading.Lock()
        self._key: object = None
        self._past = Past()

    def read(self, status: Status) -> Past:
        calendar = status.charter.calendar
        slot = calendar.slot_at(status.now)
        month = BillingPeriod.month_of(calendar.local(status.now).date())
        with self._lock:
            try:
                with Books(self.ledger) as books, books.snapshot():
                    head = books.head()
                    if self._key != (head.hash, slot):
                        netted = books.netted_since()
                        self._past = Past(
                            records=head.record + 1,
                            span=books.span(),
                            last_day=self._last_day(books, slot),
                            month=_month(books, month),
                            periods=periods(books),
                            payable=netted is not None and netted <= slot,
                        )
                        self._key = head.hash, slot
            except _DAMAGE as error:
                return Past(error=str(error))
            return self._past

    def audit(self) -> None:
        try:
            audit = verify(self.ledger)
        except LedgerError as error:
            audit = Audit(fault=error.cause)
        self.audited = audit, time.monotonic()

    def keep_auditing(self) -> None:
        """Never returns. Rests in proportion, so that a large ledger takes 1% of a core like a small one."""
        while True:
            started = time.process_time()
            self.audit()
            time.sleep(max(60, 100 * (time.process_time() - started)))

    def _last_day(self, books: Books, now: int) -> dict[int, PastSlot]:
        query = "SELECT DISTINCT slot FROM records WHERE record >= ?"
        changed = {slot for (slot,) in books.db.execute(query, [self._past.records or 0])}
        slots = {}
        for slot, total in books.by_slot(now - DAY, now + 1):
            if slot in self._past.last_day and slot not in changed:
                slots[slot] = self._past.last_day[slot]
            elif (state := books.state(slot)).terms:
                price = state.settlement().price
                slots[slot] = PastSlot(state.terms, price, total, state.entries, len(state.registers))
        return slots
