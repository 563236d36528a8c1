"""Books the utility's readings of many members, with one record for each slot."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from coordinator.ledger.chronicle import Chronicle
from coordinator.ledger.corrections import Progress, Registers, from_utility, is_held
from coordinator.ledger.slots import Evidence
from coordinator.ledger.writer import Ledger

BATCH = 48  # Slots in a transaction. They are signed outside it, which gives a running market its turn.

BySlot = Mapping[int, Mapping[str, Registers]]


@dataclass
class Imported:
    """Counts of slots, and by member of readings."""

    new: int = 0
    changed: int = 0
    unchanged: int = 0
    booked: Counter[str] = field(default_factory=Counter)
    late: Counter[str] = field(default_factory=Counter)  # They had no part in their slot's local price.


def import_readings(
    ledger: Ledger, readings: BySlot, *, keep: bool = True, progress: Progress = lambda done, total: None
) -> Imported:
    """The caller has checked the memberships, and recorded the terms. Doing it twice changes nothing."""
    chronicle, outcome, slots = Chronicle(ledger), Imported(), sorted(readings)
    for done in range(0, len(slots), BATCH):
        progress(done, len(slots))
        with ledger.snapshot():
            news = {slot: _news(ledger, slot, readings[slot], outcome) for slot in slots[done : done + BATCH]}
        with ledger.transaction(keep=keep):
            for slot in filter(news.get, news):
                terms = chronicle.terms(slot) or ledger.state(slot).terms
                assert terms
                state, _ = ledger.settle(slot, terms, news[slot], [])
                members = {each.reading.member for each in news[slot]}
                outcome.booked.update(members)
                if state.priced and state.terms and state.terms.local_price == "marginal":
                    outcome.late.update(m.member for m in state.meterings() if m.late and m.member in members)
    return outcome


def _news(ledger: Ledger, slot: int, readings: Mapping[str, Registers], outcome: Imported) -> list[Evidence]:
    state = ledger.state(slot)
    given = (from_utility(state, member, slot, registers) for member, registers in readings.items())
    news = [
        each._replace(reading=ledger.vouch_for(each.reading))
        for each in given
        if not is_held(state, each, ["utility"])
    ]
    outcome.new += state.terms is None
    outcome.changed += bool(state.terms and news)
    outcome.unchanged += not news
    return news
