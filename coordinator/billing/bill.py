"""Members' statements for a period, and who pays whom.

A closed period is billed from the records before its closing, so its statements never change. What the
ledger learns about it later is a correction on the first period that is still open.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

from coordinator.billing.accounts import Account, Payment, accounts, payments_due
from coordinator.billing.charges import Charges, Lines, Reason, Scope, lines, reasons
from coordinator.billing.doubts import Coverage, Doubt, coverage, doubts
from coordinator.billing.dues import Dues, dues
from coordinator.billing.timeline import ONE_DAY, BillingPeriod, PaymentTerms, Timeline
from coordinator.ledger import Books, Opening
from coordinator.ledger.books import FOREVER
from coordinator.ledger.records import Tenure
from coordinator.settlement.slot import Entry


@dataclass(frozen=True)
class Statement:
    """`entry` is the ledger's exact sum for the period, and `corrections` belong to closed periods."""

    member: str
    name: str | None
    last_day: date | None  # If the membership has ended by the end of the period.
    entry: Entry
    days: dict[date, Entry]
    coverage: Coverage
    charges: Charges
    lines: Lines
    corrections: Charges
    reasons: list[Reason]
    account: Account
    unexplained_wh: int = 0  # Its share of what the main meter counted beyond the members' meters.

    @property
    def slots_read(self) -> int:
        return self.coverage.read

    @property
    def due(self) -> Charges:
        return self.charges + self.corrections

    @property
    def saving(self) -> Decimal:
        return self.due.utility_only - self.due.total

    @property
    def balance(self) -> Decimal:
        """What the member owes within the community."""
        account, due = self.account, self.due
        return account.brought_forward - account.paid + due.neighbours + due.joint + account.adjusted


@dataclass(frozen=True)
class ConnectionBill:
    """What the community's account collects from the members, and owes in its turn."""

    import_wh: int
    export_wh: int
    peaks: tuple[tuple[datetime, float], ...]  # For each calendar month: when, and the kW.
    energy: Decimal
    peak: Decimal
    corrections: Decimal
    fee: Decimal  # To the network account.

    @property
    def utility(self) -> Decimal:
        return self.energy + self.peak + self.corrections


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
    terms: PaymentTerms
    doubts: tuple[Doubt, ...]
    connection: ConnectionBill | None = None


def make_bill(books: Books, period: BillingPeriod, terms: PaymentTerms | None = None) -> Bill:
    """A closed period has its own `terms`."""
    with books.snapshot():
        timeline = Timeline(books)
        start, end = timeline.slots(period)
        if closing := timeline.closed.get(period):
            closed = timeline.closings[closing]
            payable, terms = closed.payable, PaymentTerms(closed.treasurer, closed.due, closed.instructions)
        else:
            payable, terms = timeline.is_payable(period), terms or PaymentTerms()
        scope = Scope.of(books, timeline, start, end, closing or FOREVER, payable)
        entries, tenures = books.totals(start, end, before=scope.before), books.tenures(before=scope.before)
        owed, none = dues(books, timeline, scope), Charges.none(timeline.digits)
        held, covered = accounts(books, timeline, scope), coverage(books, timeline, scope, tenures, entries)
        open_accounts = (
            m for m, one in held.items() if one.brought_forward or one.adjustments or one.payments
        )
        members = sorted({*owed.own, *owed.corrections, *open_accounts})
        ours, earlier = ({m: part.get(m, none) for m in members} for part in (owed.own, owed.corrections))
        split, why = (
            lines(books, scope, entries, ours, timeline.digits),
            reasons(books, timeline, scope, earlier),
        )
        days, doubted = _days(books, timeline, period, scope), doubts(books, timeline, scope, covered)
        basis = (books.record(closing) if closing else None) or books.head()

    statements = []
    for member in members:
        tenure = tenures.get(member, [Tenure()])[-1]
        left = tenure.until is not None and tenure.until <= end
        statements.append(
            Statement(
                member=member,
                name=tenure.name,
                last_day=timeline.day(tenure.until - timeline.calendar.slot_seconds)
                if left and tenure.until
                else None,
                entry=entries.get(member, Entry()),
                days=days[member],
                coverage=covered[member],
                charges=ours[member],
                lines=split[member],
                corrections=earlier[member],
                reasons=why[member] + owed.joint_reasons[member],
                account=held[member],
                unexplained_wh=owed.joint.unexplained_wh.get(member, 0),
            )
        )
    balances = {statement.member: statement.balance for statement in statements}
    connection = _connection(timeline, owed)
    return Bill(
        opening=timeline.opening,
        period=period,
        closed=closing is not None,
        payable=payable,
        slots=(end - start) // timeline.calendar.slot_seconds,
        record=basis.record,
        hash=basis.hash,
        statements=tuple(statements),
        payments=payments_due(balances, treasurer=terms.treasurer is not None or connection is not None),
        terms=terms,
        doubts=tuple(doubted),
        connection=connection,
    )


def _connection(timeline: Timeline, owed: Dues) -> ConnectionBill | None:
    if not owed.joint.charges and not any(charges.joint for charges in owed.corrections.values()):
        return None
    own, earlier = (
        sum(part.values(), Charges.none(timeline.digits)) for part in (owed.own, owed.corrections)
    )
    return ConnectionBill(
        import_wh=owed.joint.import_wh,
        export_wh=owed.joint.export_wh,
        peaks=tuple((timeline.calendar.local(slot), kw) for slot, kw in owed.joint.peaks),
        energy=own.joint_utility + own.losses,
        peak=own.peak,
        corrections=earlier.joint - earlier.joint_fee,
        fee=own.joint_fee + earlier.joint_fee,
    )


def _days(
    books: Books, timeline: Timeline, period: BillingPeriod, scope: Scope
) -> dict[str, dict[date, Entry]]:
    found: dict[str, dict[date, Entry]] = defaultdict(dict)
    if timeline.span:
        day = max(period.first, timeline.day(timeline.span[0]))
        while day <= min(period.last, timeline.day(timeline.span[1])):
            for member, entry in books.totals(
                *timeline.slots(BillingPeriod(day, day)), before=scope.before
            ).items():
                if any(entry):
                    found[member][day] = entry
            day += ONE_DAY
    return found
