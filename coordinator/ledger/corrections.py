"""Settles slots again: on the utility's readings, which outrank a node's, or on the tariff that was meant."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

from coordinator.ledger.books import Books
from coordinator.ledger.chronicle import Chronicle, Schedule, cut_to, tariff_at
from coordinator.ledger.records import DatedRules, DatedTariff, LedgerError, Register
from coordinator.ledger.slots import POOLED, REGISTERS, Evidence, SlotState
from coordinator.ledger.writer import Ledger
from coordinator.settlement.slot import Entry
from coordinator.settlement.terms import Rates, Terms
from protocol.amounts import MICRO
from protocol.calendar import Calendar
from protocol.charter import Rules
from protocol.evidence import Reading
from protocol.tariff import SlotPrices

Progress = Callable[[int, int], None]
# Import and export in Wh. None stands for a register that the utility did not give.
Registers = tuple[int | None, int | None]
# A setting as community.toml calls it, what it was, and what it becomes.
Change = tuple[str, float | str | None, float | str | None]


@dataclass
class Correction:
    """Counts of slots, and the change to the member's energy and, in millionths, to what it pays."""

    corrected: int = 0
    unchanged: int = 0
    unsettled: int = 0
    outside: int = 0  # Of the membership.
    import_wh: int = 0
    export_wh: int = 0
    amount: int = 0


def correct(
    books: Books,
    member: str,
    readings: Mapping[int, Registers],
    progress: Progress = lambda done, total: None,
) -> Correction:
    """Given a `Ledger` it appends; given plain `Books` it only says what would change.

    Each slot is a transaction of its own, so the market never waits long. Doing it twice changes nothing.
    A slot that the ledger lacks is settled on the terms that were in force in it.
    """
    with books.snapshot():
        tenures, chronicle, (_, last) = books.tenures().get(member), Chronicle(books), books.span() or (0, 0)
    if tenures is None:
        raise LedgerError(f"{member!r} has never been a member", file=books.path, remedy="Check the id.")
    outcome = Correction()
    for done, slot in enumerate(sorted(readings)):
        progress(done, len(readings))
        with books.snapshot():
            state = books.state(slot)
            terms = state.terms or chronicle.terms(slot)
        booked = member in state.registers and member not in state.absent
        if not (booked or any(tenure.covers(slot) for tenure in tenures)):
            outcome.outside += 1
            continue
        if terms is None:  # Its prices are not on record.
            outcome.unsettled += 1
            continue
        before, evidence = (
            state.entries.get(member, Entry()),
            from_utility(state, member, slot, readings[slot]),
        )
        agrees = is_held(state, evidence, POOLED)
        outcome.unchanged += agrees
        # One that agrees is recorded only while the node could still change its own.
        if is_held(state, evidence, ["utility"]) or (agrees and state.stands(last)):
            continue
        if isinstance(books, Ledger):
            state, _ = books.settle(
                slot, terms, [evidence._replace(reading=books.vouch_for(evidence.reading))], []
            )
        else:
            state.freeze()
            state.admit([evidence], [])
            state.adopt(state.terms or terms)
            state.resettle()
        after = state.entries[member]
        outcome.corrected += not agrees
        outcome.import_wh += after.import_wh - before.import_wh
        outcome.export_wh += after.export_wh - before.export_wh
        outcome.amount += after.amount - before.amount
    return outcome


def is_held(state: SlotState, evidence: Evidence, qualities: Sequence[str]) -> bool:
    held = state.registers.get(evidence.reading.member, {})
    return all(
        name in held and held[name].quality in qualities and held[name].wh(name) == evidence.wh(name)
        for name in ([evidence.only] if evidence.only else REGISTERS)
    )


def from_utility(state: SlotState, member: str, slot: int, registers: Registers) -> Evidence:
    held = state.registers.get(member, {})
    given: dict[Register, int] = {
        name: wh for name, wh in zip(REGISTERS, registers, strict=True) if wh is not None
    }
    revisions = [each.reading.revision for each in held.values() if each.quality == "utility"]
    reading = Reading(
        member=member,
        slot=slot,
        import_wh=given.get("import", 0),
        export_wh=given.get("export", 0),
        source="utility",
        revision=max(revisions, default=-1) + 1,
    )
    return Evidence(reading, "utility", next(iter(given)) if len(given) == 1 else None)


@dataclass
class Repricing:
    """Counts of slots, the change to what each member pays, and in how many slots each setting changes."""

    repriced: int = 0
    unchanged: int = 0
    other_rules: int = 0  # Slots that keep rules which are no longer the community's.
    recorded: list[DatedTariff | DatedRules] = field(default_factory=list)
    amounts: Counter[str] = field(default_factory=Counter)
    changes: Counter[Change] = field(default_factory=Counter)

    def count(self, before: Mapping[str, Entry], after: Mapping[str, Entry]) -> None:
        self.repriced += 1
        self.amounts.update({m: entry.amount - before.get(m, Entry()).amount for m, entry in after.items()})


def tariffs_between(schedule: Schedule, start: int, end: int, now: float) -> list[DatedTariff]:
    edges = [start, *(since for since, _ in schedule if start < since < end), end]
    return [
        DatedTariff(since=since, until=until, at=now, tariff=cut_to(tariff_at(schedule, since), since, until))
        for since, until in pairwise(edges)
    ]


def reprice(
    books: Books,
    tariffs: list[DatedTariff],
    progress: Progress = lambda done, total: None,
    rules: Rules | None = None,
) -> Repricing:
    """Like `correct`. The terms are recorded first, so that they also hold for slots yet to come in.

    Without `rules`, each slot keeps its own.
    """
    with books.snapshot():
        opening, chronicle = books.opening(), Chronicle(books)
    calendar, outcome = opening.calendar(), Repricing()
    wanted: dict[int, Rates] = {}
    for dated in tariffs:
        assert dated.until is not None
        prices = SlotPrices(dated.tariff, calendar)
        differs = False
        for slot in range(dated.since, dated.until, calendar.slot_seconds):
            wanted[slot], held = Rates.of(prices, slot), chronicle.terms(slot)
            differs |= held is not None and held.rates != wanted[slot]
        news = [dated] * differs + (_rules_within(chronicle, dated, rules, calendar) if rules else [])
        if isinstance(books, Ledger):
            for body in news:
                books.note(body)
            outcome.recorded += news
    slots = books.settled_slots(min(wanted), max(wanted) + 1)
    for done, slot in enumerate(slots):
        progress(done, len(slots))
        with books.snapshot():
            state = books.state(slot)
        assert state.terms
        before, was, rates = dict(state.entries), state.terms, wanted[slot]
        terms = Terms.under(rules.settlement, rules.local_price, rules.sharing, rates) if rules else was
        restated = state.restate(terms)
        if not (restated or state.reprice(rates)):
            outcome.unchanged += 1
            continue
        if isinstance(books, Ledger):
            state = books.restate(slot, terms) if restated else books.reprice(slot, rates)
        else:
            state.resettle()
        assert state.terms
        outcome.count(before, state.entries)
        outcome.changes.update(_changes(was, state.terms))
    return outcome


def _rules_within(
    chronicle: Chronicle, span: DatedTariff, rules: Rules, calendar: Calendar
) -> list[DatedTariff | DatedRules]:
    """What to record for them to hold as long as a tariff. The mechanism that ran stays on record."""
    assert span.until is not None
    wanted = {name: getattr(rules, name) for name in ("settlement", "local_price", "sharing")}
    found: list[DatedTariff | DatedRules] = []
    for held, run in groupby(range(span.since, span.until, calendar.slot_seconds), chronicle.rules):
        if held and held != held.model_copy(update=wanted):
            slots = list(run)
            days = {"since": slots[0], "until": slots[-1] + calendar.slot_seconds, "at": span.at}
            found.append(held.model_copy(update=wanted | days))
    return found


def _changes(was: Terms, now: Terms) -> list[Change]:
    def settings(terms: Terms) -> dict[str, float | str | None]:
        amounts = {"buy": terms.buy, "sell": terms.sell, "local_fee": terms.fee, "local": terms.local}
        amounts["peak_charge"] = terms.peak_charge
        for member in sorted({*was.own, *now.own}):
            amounts[f"buy of {member}"], amounts[f"sell of {member}"] = terms.rates_of(member)
        for member in sorted({*was.shares, *now.shares}):
            amounts[f"share of {member}"] = terms.shares.get(member, 0)
        rules = {name: getattr(terms, name) for name in ("scheme", "local_price", "rounds", "main_meter")}
        rules |= {"settlement": terms.rule, "step_kwh": terms.step_wh / 1000}
        return rules | {name: None if micro is None else micro / MICRO for name, micro in amounts.items()}

    old, new = settings(was), settings(now)
    return [(name, old[name], new[name]) for name in old if old[name] != new[name]]


def remeter(books: Books, start: int, end: int, progress: Progress = lambda done, total: None) -> Repricing:
    """Like `correct`. The one way to move a frozen price, for when it was made on a false reading."""
    slots, outcome = books.settled_slots(start, end), Repricing()
    for done, slot in enumerate(slots):
        progress(done, len(slots))
        with books.snapshot():
            state = books.state(slot)
        before = dict(state.entries)
        if not state.remeter():
            outcome.unchanged += 1
            continue
        state.resettle()
        outcome.count(before, (books.remeter(slot) if isinstance(books, Ledger) else state).entries)
    return outcome
