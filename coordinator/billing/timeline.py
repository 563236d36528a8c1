"""Billing periods: whole local days, which close in order, and are shadow or payable."""

from calendar import monthrange
from dataclasses import astuple, dataclass
from datetime import date, timedelta

from babel.numbers import get_currency_precision

from coordinator.ledger import Books, Ledger
from coordinator.ledger.records import Closing, Netting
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
class PaymentTerms:
    """How and when bills are paid. Closing a period makes them part of it."""

    treasurer: str | None = None
    due: date | None = None
    instructions: str | None = None


class Timeline:
    """Where a ledger's billing stands, in local days."""

    def __init__(self, books: Books) -> None:
        self.path, self.opening, self.closings = books.path, books.opening(), books.closings()
        self.calendar = self.opening.calendar()
        self.closed = {self.period(c.start, c.end): record for record, c in self.closings.items()}
        self.closed_to = max((period.last for period in self.closed), default=None)
        self.span, since = books.span(), books.netted_since()
        self.netted_from = None if since is None else self.day(since)

    @property
    def digits(self) -> int:
        """Of the currency's smallest coin."""
        return int(min(6, get_currency_precision(self.opening.currency)))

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
        timeline = Timeline(books)
    found = list(timeline.closed)
    if timeline.span:
        day = timeline.first_open_day()
        while day <= timeline.day(timeline.span[1]):
            found.append(timeline.before_netting(day, BillingPeriod.month_of(day).last))
            day = found[-1].last + ONE_DAY
    return found


def month_in(books: Books, day: date) -> BillingPeriod:
    """The calendar month; or from the first payable day on, if the books have nothing before that."""
    with books.snapshot():
        timeline = Timeline(books)
    month, first = BillingPeriod.month_of(day), timeline.netted_from
    if first and timeline.span and month.first < first <= min(month.last, timeline.day(timeline.span[0])):
        return month if month in timeline.closed else BillingPeriod(first, month.last)
    return month


def choose_period(
    books: Books, first: date | None = None, last: date | None = None, *, whole_days: bool = False
) -> BillingPeriod:
    """By default, from the first open day to the last that is settled: wholly, if `whole_days`."""
    with books.snapshot():
        timeline = Timeline(books)
    for closed in timeline.closed:
        if (first, last) in ((closed.first, None), (None, closed.last)):
            return closed
    first = first or timeline.first_open_day()
    if last:
        return BillingPeriod(first, last)
    last = timeline.last_whole_day() if whole_days else timeline.day(timeline.settled()[1])
    return timeline.before_netting(first, max(first, last))


def close_period(ledger: Ledger, period: BillingPeriod, terms: PaymentTerms | None = None) -> None:
    """Closing a period twice changes nothing."""
    with ledger.transaction():
        timeline = Timeline(ledger)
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
        treasurer, due, instructions = astuple(terms or PaymentTerms())
        ledger.note(
            Closing(
                start=start, end=end, payable=payable, treasurer=treasurer, due=due, instructions=instructions
            )
        )


def confirm_netting(ledger: Ledger, since: date) -> None:
    """Makes bills payable from that day. The day can be moved until a payable period is closed."""
    with ledger.transaction():
        timeline = Timeline(ledger)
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
        ledger.note(Netting(since=start))
