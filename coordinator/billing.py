"""Members' statements for a period of whole local days, and who pays whom.

    with Books(path) as books:
        bill = make_bill(books, periods(books)[-1])

A closed period is billed from the records before its closing, so its statements never change. What the
ledger learns about it later is a correction on the first period that is still open.
"""

from calendar import monthrange
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal

from babel.numbers import get_currency_precision

from coordinator.ledger import Books, Ledger, Opening
from coordinator.ledger.books import FOREVER
from coordinator.ledger.records import Closing, Netting
from coordinator.settlement.slot import Entry
from protocol.amounts import MICRO, round_together
from protocol.calendar import Calendar
from protocol.errors import InputError

ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class BillingPeriod:
    """Local days, both included."""

    first: date
    last: date

    def __post_init__(self) -> None:
        if self.last < self.first:
            raise InputError(f"the period {self} ends before it starts")
        if self.first.year < 1970 or self.last.year > 2500:
            raise InputError(f"the period {self} is out of range", remedy="Check the years.")

    def __str__(self) -> str:
        return f"{self.first} to {self.last}"

    @classmethod
    def month_of(cls, day: date) -> "BillingPeriod":
        return cls(day.replace(day=1), day.replace(day=monthrange(day.year, day.month)[1]))


@dataclass(frozen=True)
class Charges:
    """In the currency's smallest coin, and positive when the member pays."""

    neighbours: Decimal
    fee: Decimal
    utility: Decimal
    utility_only: Decimal  # What the utility alone would have charged.

    @property
    def total(self) -> Decimal:
        return self.neighbours + self.fee + self.utility


@dataclass(frozen=True)
class Statement:
    """`entry` is the ledger's exact sum for the period, and `corrections` belong to closed periods."""

    member: str
    entry: Entry
    slots_read: int
    charges: Charges
    corrections: Charges

    @property
    def due(self) -> Charges:
        ours, earlier = self.charges, self.corrections
        return Charges(
            ours.neighbours + earlier.neighbours,
            ours.fee + earlier.fee,
            ours.utility + earlier.utility,
            ours.utility_only + earlier.utility_only,
        )

    @property
    def saving(self) -> Decimal:
        return self.due.utility_only - self.due.total


@dataclass(frozen=True)
class Payment:
    payer: str
    payee: str
    amount: Decimal


@dataclass(frozen=True)
class Bill:
    """`record` and `hash` name the closing record, or while the period is open, the newest."""

    opening: Opening
    period: BillingPeriod
    closed: bool
    payable: bool
    slots: int
    record: int
    hash: str
    statements: tuple[Statement, ...]
    payments: tuple[Payment, ...]


class _Timeline:
    """Where a ledger's billing stands, in local days."""

    def __init__(self, books: Books) -> None:
        self.path, self.opening, self.closings = books.path, books.opening(), books.closings()
        self.calendar = Calendar(self.opening.timezone, self.opening.slot_minutes)
        self.closed = {self.period(c.start, c.end): record for record, c in self.closings.items()}
        self.closed_to = max((period.last for period in self.closed), default=None)
        self.span, since = books.span(), books.netted_since()
        self.netted_from = None if since is None else self.day(since)

    def day(self, slot: int) -> date:
        # A slot's end, since where clocks shift by half an hour, a day's first slot may start before it.
        return self.calendar.local(slot + self.calendar.slot_seconds - 1).date()

    def period(self, start: int, end: int) -> BillingPeriod:
        return BillingPeriod(self.day(start), self.day(end) - ONE_DAY)

    def slots(self, period: BillingPeriod) -> tuple[int, int]:
        return self.calendar.midnight(period.first), self.calendar.midnight(period.last + ONE_DAY)

    def settled(self) -> tuple[int, int]:
        if self.span is None:
            raise InputError("no slot has been settled yet", file=self.path)
        return self.span

    def first_open_day(self) -> date:
        return self.closed_to + ONE_DAY if self.closed_to else self.day(self.settled()[0])

    def last_whole_day(self) -> date:
        return self.day(self.settled()[1] + self.calendar.slot_seconds) - ONE_DAY

    def before_netting(self, first: date, last: date) -> BillingPeriod:
        """Cut short, if need be, so that it is all shadow or all payable."""
        cut = self.netted_from is not None and first < self.netted_from <= last
        return BillingPeriod(first, self.netted_from - ONE_DAY if self.netted_from and cut else last)

    def is_payable(self, period: BillingPeriod) -> bool:
        """For a period that is not closed. Refuses one that cannot be billed."""
        for other in self.closed:
            if period.first <= other.last:
                raise InputError(
                    f"{period} is not a closed period, and starts before the end of one, {other}",
                    remedy=f"Bill exactly that period, or start on {self.first_open_day()}.",
                )
        if (shadow := self.before_netting(period.first, period.last)) != period:
            raise InputError(
                f"bills are payable from {self.netted_from}, which lies within {period}",
                remedy=f"End the period on {shadow.last}, or start it on {self.netted_from}.",
            )
        return self.netted_from is not None and self.netted_from <= period.first


def periods(books: Books) -> list[BillingPeriod]:
    """Those that are closed, and then the open days month by month."""
    with books.snapshot():
        timeline = _Timeline(books)
    found = list(timeline.closed)
    if timeline.span:
        day = timeline.first_open_day()
        while day <= timeline.day(timeline.span[1]):
            found.append(timeline.before_netting(day, BillingPeriod.month_of(day).last))
            day = found[-1].last + ONE_DAY
    return found


def choose_period(
    books: Books, first: date | None = None, last: date | None = None, *, whole_days: bool = False
) -> BillingPeriod:
    """By default, from the first open day to the last that is settled: wholly, if `whole_days`."""
    with books.snapshot():
        timeline = _Timeline(books)
    for closed in timeline.closed:
        if (first, last) in ((closed.first, None), (None, closed.last)):
            return closed
    first = first or timeline.first_open_day()
    if last:
        return BillingPeriod(first, last)
    last = timeline.last_whole_day() if whole_days else timeline.day(timeline.settled()[1])
    return timeline.before_netting(first, max(first, last))


def make_bill(books: Books, period: BillingPeriod) -> Bill:
    with books.snapshot():
        timeline = _Timeline(books)
        start, end = timeline.slots(period)
        closing = timeline.closed.get(period)
        payable = timeline.closings[closing].payable if closing else timeline.is_payable(period)
        before = closing or FOREVER
        entries, read = books.totals(start, end, before=before), books.slots_read(start, end, before=before)
        corrections: dict[str, Entry] = {}
        for record, earlier in timeline.closings.items():
            if earlier.end == start:
                # What was never payable does not become so by being corrected.
                oldest = (books.netted_since(before=before) or 0) if payable else 0
                corrections = books.totals(oldest, start, after=record, before=before)
        basis = (books.record(closing) if closing else None) or books.head()

    members = sorted({*entries, *corrections})
    digits = min(6, get_currency_precision(timeline.opening.currency))
    ours, earlier_ones = (_in_coins(part, members, digits) for part in (entries, corrections))
    statements = tuple(
        Statement(
            member, entries.get(member, Entry()), read.get(member, 0), ours[member], earlier_ones[member]
        )
        for member in members
    )
    return Bill(
        opening=timeline.opening,
        period=period,
        closed=closing is not None,
        payable=payable,
        slots=(end - start) // timeline.calendar.slot_seconds,
        record=basis.record,
        hash=basis.hash,
        statements=statements,
        payments=who_pays_whom({statement.member: statement.due.neighbours for statement in statements}),
    )


def close_period(ledger: Ledger, period: BillingPeriod) -> None:
    """Closing a period twice changes nothing."""
    with ledger.transaction():
        timeline = _Timeline(ledger)
        if period in timeline.closed:
            return
        payable, first_open = timeline.is_payable(period), timeline.first_open_day()
        if period.first > first_open:
            raise InputError(
                f"the days from {first_open} are still open, and periods close in order",
                remedy=f"First close with --start {first_open} --end {period.first - ONE_DAY}.",
            )
        if period.last > timeline.last_whole_day():
            raise InputError(
                f"{period.last} is not yet settled to its end",
                remedy=f"Wait, or end the period no later than {timeline.last_whole_day()}.",
            )
        start, end = timeline.slots(period)
        ledger.append("close", None, Closing(start=start, end=end, payable=payable).model_dump_json())


def confirm_netting(ledger: Ledger, since: date) -> None:
    """Makes bills payable from that day. The day can be moved until a payable period is closed."""
    with ledger.transaction():
        timeline = _Timeline(ledger)
        if since == timeline.netted_from:
            return
        if any(closing.payable for closing in timeline.closings.values()):
            raise InputError(f"bills are payable from {timeline.netted_from}, and some of them are final")
        if timeline.closed_to and since <= timeline.closed_to:
            raise InputError(
                f"the shadow bills up to {timeline.closed_to} are final",
                remedy=f"Choose {timeline.first_open_day()} or later.",
            )
        start, _ = timeline.slots(BillingPeriod(since, since))
        ledger.append("netting", None, Netting(since=start).model_dump_json())


def who_pays_whom(balances: Mapping[str, Decimal]) -> tuple[Payment, ...]:
    """Clears balances that sum to zero, largest first, in fewer transfers than there are members."""
    left = dict(balances)
    ranked = sorted(left, key=lambda member: (abs(left[member]), member))
    payers, payees = [m for m in ranked if left[m] > 0], [m for m in ranked if left[m] < 0]
    payments = []
    while payers and payees:
        payer, payee = payers[-1], payees[-1]
        amount = min(left[payer], -left[payee])
        payments.append(Payment(payer, payee, amount))
        left[payer] -= amount
        left[payee] += amount
        for queue in (payers, payees):
            if not left[queue[-1]]:
                queue.pop()
    return tuple(payments)


def _in_coins(entries: Mapping[str, Entry], members: list[str], digits: int) -> dict[str, Charges]:
    """Neighbours still sum to zero, totals go to the nearest coin, and the utility takes the dust."""
    coin = MICRO // 10**digits
    exact = {member: entries.get(member, Entry()) for member in members}
    local = round_together({member: entry.local for member, entry in exact.items()}, coin)
    charges = {}
    for member, entry in exact.items():
        total, fee, alone = (
            (micro + coin // 2) // coin for micro in (entry.amount, entry.fee, entry.utility_only)
        )
        coins = local[member], fee, total - local[member] - fee, alone
        charges[member] = Charges(*(Decimal(count).scaleb(-digits) for count in coins))
    return charges
