"""Puts a charter's members, rules and tariffs on record: for the market, or for an import in its absence."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from coordinator.ledger import Books, Ledger
from coordinator.ledger.chronicle import Chronicle, Schedule
from coordinator.ledger.records import NO_NODE, DatedRules, DatedTariff, Loss, Tenure
from coordinator.notes import Notes
from protocol.charter import Charter


@dataclass(frozen=True)
class Dates:
    """What the books need to know beside the charter, which only tells of the present."""

    tariffs: Schedule = ()
    tenures: Mapping[str, Tenure] = field(default_factory=dict)
    nodeless: frozenset[str] = frozenset()  # Members whose readings come from the utility's files.


def first_unsettled(books: Books) -> int:
    """The slot after the last that was settled, or 0."""
    span = books.span()
    return span[1] + books.opening().slot_minutes * 60 if span else 0


def restore(ledger: Ledger, chronicle: Chronicle, notes: Notes) -> None:
    """What the notes have and the ledger lacks, because it is an older copy."""
    losses = ledger.bodies(Loss).values()
    for body in notes.dated():
        if body not in losses if isinstance(body, Loss) else chronicle.lacks(body):
            ledger.note(body)


def record(
    ledger: Ledger, chronicle: Chronicle, charter: Charter, dates: Dates, since: float, now: float
) -> list[DatedRules | DatedTariff]:
    """Changes without a date hold from the moment `since`. Returns the terms that were news."""
    calendar, slot = charter.calendar, ledger.unsettled_from(charter.calendar.slot_at(since))
    keys = dict.fromkeys(dates.nodeless, NO_NODE) | {member.id: member.key for member in charter.members}
    ledger.register(keys, dates.tenures, slot)
    first = slot + calendar.slot_seconds * (slot < since)
    rules = chronicle.new_rules(charter, first, now)
    tariffs = chronicle.new_tariffs(dates.tariffs or [(0, charter.tariff)], first, now)
    bodies: list[DatedRules | DatedTariff] = [*filter(None, [rules]), *tariffs]
    with ledger.transaction():
        for body in bodies:
            ledger.note(body)
    return bodies
