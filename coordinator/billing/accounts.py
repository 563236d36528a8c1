"""What members owe one another, from bill to bill. The utility and the network are paid directly,
except behind one connection, where the community's account collects for them.

A community need not record payments, and each bill then stands alone. From the first bill on which one is
recorded, what was not paid is carried forward.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import NamedTuple

from coordinator.billing.charges import Scope, to_coins
from coordinator.billing.dues import dues
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.ledger.records import COMMUNITY, Adjustment, Remittance


@dataclass(frozen=True)
class Payment:
    payer: str
    payee: str
    amount: Decimal


class Posting(NamedTuple):
    """Positive if it adds to what the member owes."""

    day: date
    text: str
    amount: Decimal
    other: str | None = None  # The other side of a payment.


@dataclass
class Account:
    brought_forward: Decimal
    adjustments: list[Posting] = field(default_factory=list)
    payments: list[Posting] = field(default_factory=list)  # Recorded since the last closing.

    @property
    def adjusted(self) -> Decimal:
        return sum((posting.amount for posting in self.adjustments), 0 * abs(self.brought_forward))

    @property
    def paid(self) -> Decimal:
        """Less what it was paid."""
        return sum((-posting.amount for posting in self.payments), 0 * abs(self.brought_forward))


def accounts(books: Books, timeline: Timeline, scope: Scope) -> defaultdict[str, Account]:
    found = defaultdict[str, Account](lambda: Account(to_coins(0, timeline.digits)))
    for member, posting in _adjustments(books, timeline, scope):
        found[member].adjustments.append(posting)
    payments = books.bodies(Remittance, before=scope.before)
    if scope.previous is None or not payments:
        return found
    tracked = min(payment.closing for payment in payments.values())
    for record, closed in timeline.closings.items():
        if tracked <= record <= scope.previous:
            earlier = Scope.of(books, timeline, closed.start, closed.end, record, closed.payable)
            owed = dues(books, timeline, earlier)
            for member, charges in (*owed.own.items(), *owed.corrections.items()):
                found[member].brought_forward += charges.neighbours + charges.joint
            for member, posting in _adjustments(books, timeline, earlier):
                found[member].brought_forward += posting.amount
    for record, payment in payments.items():
        amount = to_coins(payment.amount, timeline.digits)
        for party, other, change in (
            (payment.payer, payment.payee, -amount),
            (payment.payee, payment.payer, amount),
        ):
            if party is not None and record < scope.previous:
                found[party].brought_forward += change
            elif party is not None:
                posting = Posting(timeline.day(payment.day), payment.note, change, other or COMMUNITY)
                found[party].payments.append(posting)
    return found


def _adjustments(books: Books, timeline: Timeline, scope: Scope) -> list[tuple[str, Posting]]:
    """An adjustment's day is never a closed one."""
    found = []
    for adjustment in books.bodies(Adjustment, before=scope.before).values():
        if scope.start <= adjustment.day < scope.end:
            amounts = Counter(adjustment.amounts)
            if adjustment.payee is not None:
                amounts[adjustment.payee] -= sum(adjustment.amounts.values())
            day = timeline.day(adjustment.day)
            found += [
                (member, Posting(day, adjustment.reason, to_coins(micro, timeline.digits)))
                for member, micro in amounts.items()
            ]
    return found


def payments_due(balances: Mapping[str, Decimal], *, treasurer: bool) -> tuple[Payment, ...]:
    if not treasurer:
        return who_pays_whom({**balances, COMMUNITY: -sum(balances.values(), Decimal())})
    return tuple(
        Payment(member, COMMUNITY, amount) if amount > 0 else Payment(COMMUNITY, member, -amount)
        for member, amount in balances.items()
        if amount
    )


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
