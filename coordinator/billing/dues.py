"""All that a bill charges for energy, whichever schemes its slots were settled under."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from coordinator.billing.charges import Charges, Reason, Scope, in_coins
from coordinator.billing.connection import Joint, joint, joint_corrections
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.settlement.slot import Entry


class Dues(NamedTuple):
    """By member. A main meter is none."""

    own: dict[str, Charges]
    corrections: dict[str, Charges]  # To closed periods.
    joint: Joint  # The part of `own` from behind one connection.
    joint_reasons: dict[str, list[Reason]]


def dues(books: Books, timeline: Timeline, scope: Scope) -> Dues:
    def together(apart: Mapping[str, Entry], shared: Mapping[str, Charges]) -> dict[str, Charges]:
        found = defaultdict(
            lambda: Charges.none(timeline.digits), in_coins(apart, sorted(apart), timeline.digits)
        )
        for member, charges in shared.items():
            found[member] += charges
        return dict(found)

    shared = joint(books, timeline, scope.start, scope.end, scope.before, scope.end)
    changes, why = joint_corrections(books, timeline, scope)
    own, earlier = books.totals_apart(scope.start, scope.end, before=scope.before), {}
    if scope.previous is not None:
        earlier = books.totals_apart(scope.oldest, scope.start, after=scope.previous, before=scope.before)
    return Dues(together(own, shared.charges), together(earlier, changes), shared, why)
