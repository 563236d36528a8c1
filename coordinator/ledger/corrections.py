"""Settles slots again on the utility's own readings, which outrank a node's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from coordinator.ledger.books import Books
from coordinator.ledger.records import LedgerError
from coordinator.ledger.writer import Ledger
from coordinator.settlement.slot import Entry
from protocol.evidence import Reading

# Import and export in Wh. None stands for a register that the utility did not give.
Registers = tuple[int | None, int | None]


@dataclass
class Correction:
    """Counts of slots, and the change to the member's energy and, in millionths, to what it pays."""

    corrected: int = 0
    unchanged: int = 0
    unsettled: int = 0
    import_wh: int = 0
    export_wh: int = 0
    amount: int = 0


def correct(
    books: Books,
    member: str,
    readings: Mapping[int, Registers],
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Correction:
    """Given a `Ledger` it appends; given plain `Books` it only says what would change.

    Each slot is a transaction of its own, so the market never waits long. Doing it twice changes nothing.
    """
    with books.snapshot():
        if member not in books.member_keys():
            raise LedgerError(f"{member!r} has never been a member", file=books.path, remedy="Check the id.")
    outcome = Correction()
    for done, slot in enumerate(sorted(readings)):
        progress(done, len(readings))
        with books.snapshot():
            state = books.state(slot)
        if (terms := state.terms) is None:  # Its prices are not on record.
            outcome.unsettled += 1
            continue
        held, before = state.readings.get(member), state.entries.get(member, Entry())
        taken, sent = readings[slot]
        reading = Reading(
            member=member,
            slot=slot,
            import_wh=before.import_wh if taken is None else taken,
            export_wh=before.export_wh if sent is None else sent,
            source="utility",
            revision=held.revision + 1 if held and held.source == "utility" else 0,
        )
        if held and (held.import_wh, held.export_wh) == (reading.import_wh, reading.export_wh):
            outcome.unchanged += 1
            continue
        if isinstance(books, Ledger):
            state, _ = books.settle(slot, terms, [books.vouch_for(reading)], [])
        else:
            state.admit([reading], [])
            state.resettle(terms)
        after = state.entries[member]
        outcome.corrected += 1
        outcome.import_wh += after.import_wh - before.import_wh
        outcome.export_wh += after.export_wh - before.export_wh
        outcome.amount += after.amount - before.amount
    return outcome
