"""What is doubtful in a period, by member and dates. Only past slots within a membership count."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from statistics import median_low
from typing import NamedTuple

from coordinator.billing.charges import Scope
from coordinator.billing.timeline import Timeline
from coordinator.ledger import Books
from coordinator.ledger.chronicle import JUMP
from coordinator.ledger.records import NO_NODE, Adjustment, DatedRules, Flag, MemberBody, Tenure
from coordinator.ledger.slots import far_apart
from coordinator.settlement.slot import Entry
from protocol.amounts import MICRO
from protocol.calendar import DAY
from protocol.currency import far_from_usual

MISSING, ESTIMATED, IMPLAUSIBLE = "missing", "estimated", "implausible"
DISPUTED, ODD_PRICE = "node disagrees with the utility", "price out of line"
NO_FILE, MAIN_SILENT, MAIN_AS_MEMBER = "file missing", "main meter silent", "main meter billed as a member"


class Doubt(NamedTuple):
    """Without a `member` it concerns all. A flag has no count of `slots`."""

    member: str | None
    kind: str
    first: date
    last: date
    slots: int | None


@dataclass
class Coverage:
    """A member's slots. Those that are `read` have a reading that was measured, or is the utility's."""

    due: int = 0
    read: int = 0
    slots: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))  # By kind of doubt.


def coverage(
    books: Books,
    timeline: Timeline,
    scope: Scope,
    tenures: Mapping[str, list[Tenure]],
    entries: Mapping[str, Entry],
) -> defaultdict[str, Coverage]:
    found = defaultdict[str, Coverage](Coverage)
    if (settled := books.span(before=scope.before)) is None:
        return found
    step, filed = (
        timeline.calendar.slot_seconds,
        Counter(books.slots_read(scope.start, scope.end, before=scope.before)),
    )
    past = range(max(scope.start, settled[0]), min(scope.end, settled[1] + step), step)
    unread = Counter[str]()
    for member, slot, kind in _irregular(books, scope, entries):
        unread[member] += kind != DISPUTED
        if kind:
            found[member].slots[kind].append(slot)
    for member in {*tenures, *filed}:
        spans = [_within(past, tenure) for tenure in tenures.get(member, ())]
        found[member].read = filed[member] - unread[member]
        found[member].due = max(sum(map(len, spans)), found[member].read)
        if filed[member] < len(past):
            have = books.slots_of(member, scope.start, scope.end, before=scope.before)
            found[member].slots[MISSING] += [slot for span in spans for slot in span if slot not in have]
    return found


def doubts(books: Books, timeline: Timeline, scope: Scope, covered: Mapping[str, Coverage]) -> list[Doubt]:
    found: list[Doubt] = []
    for whose, slots in _odd_prices(books, scope, timeline.opening.currency).items():
        found += _runs(timeline, whose, ODD_PRICE, slots, counted=True)
    kinds: dict[str | None, Mapping[str, list[int]]] = {member: one.slots for member, one in covered.items()}
    bodies = books.bodies(MemberBody, before=scope.before).values()
    keys: dict[str | None, str] = {body.member: body.key for body in bodies if body.key is not None}
    for whose, by_kind in (kinds | _main_meters(books, scope, covered)).items():
        for kind, slots in by_kind.items():
            named = NO_FILE if kind == MISSING and keys.get(whose) == NO_NODE else kind
            found += _runs(timeline, whose, named, slots, counted=True)
    flagged: dict[tuple[str | None, str], list[int]] = defaultdict(list)
    for flag in books.bodies(Flag, before=scope.before).values():
        # One about a time outside the books, such as a closed day, is told when it was raised.
        moment = flag.slot if scope.start <= flag.slot < scope.end else flag.at
        if scope.start <= moment < scope.end and flag.reason != "price jump":  # That may have been mended.
            flagged[flag.member, flag.reason].append(moment)
    tenures = books.tenures(before=scope.before)
    for adjustment in books.bodies(Adjustment, before=scope.before).values():
        for member, owed in adjustment.amounts.items() if scope.start <= adjustment.day < scope.end else ():
            if owed > 0 and (tenures[member][-1].until or scope.end) <= adjustment.day:
                flagged[member, "charged after leaving"].append(adjustment.day)
    for (whose, reason), moments in flagged.items():
        found += _runs(timeline, whose, reason, map(timeline.calendar.slot_at, moments), counted=False)
    return sorted(found, key=lambda doubt: (doubt.member or "", doubt.first, doubt.kind))


def _main_meters(
    books: Books, scope: Scope, covered: Mapping[str, Coverage]
) -> dict[str | None, Mapping[str, list[int]]]:
    """Their slots by kind of doubt. Under another scheme, settlement takes such a meter for a home."""
    found: dict[str | None, Mapping[str, list[int]]] = {}
    terms = books.connections(scope.start, scope.end, before=scope.before)
    rules = books.bodies(DatedRules, before=scope.before).values()
    ever = {*(one.meter for one in terms.values() if one), *(one.sharing.main_meter for one in rules)}
    for meter in ever - {None}:
        own = {slot for slot, one in terms.items() if one and one.meter == meter}
        have = books.slots_of(meter or "", scope.start, scope.end, before=scope.before)
        held = covered.get(meter or "", Coverage()).slots
        unsound = {slot for kind in (MISSING, ESTIMATED, IMPLAUSIBLE) for slot in held[kind]}
        found[meter] = {
            MAIN_SILENT: sorted(own - (have - unsound)),
            MAIN_AS_MEMBER: sorted(have - own),
            DISPUTED: held[DISPUTED],
        }
    return found


def _within(slots: range, tenure: Tenure) -> range:
    until = slots.stop if tenure.until is None else min(slots.stop, tenure.until)
    return range(max(slots.start, tenure.since or 0), until, slots.step)


def _runs(
    timeline: Timeline, member: str | None, kind: str, slots: Iterable[int], *, counted: bool
) -> Iterator[Doubt]:
    """Days that follow one another make one entry."""
    days = Counter(map(timeline.day, slots))
    for first in sorted(day for day in days if day - timedelta(1) not in days):
        last, count = first, days[first]
        while last + timedelta(1) in days:
            last += timedelta(1)
            count += days[last]
        yield Doubt(member, kind, first, last, count if counted else None)


def _irregular(
    books: Books, scope: Scope, entries: Mapping[str, Entry]
) -> Iterator[tuple[str, int, str | None]]:
    """Each reading that is not simply a node's measurement, with its doubt; or None, if it does not count."""
    query = """
        SELECT slot, member, source, import_wh, export_wh, json_extract(body, '$.qualities'),
            json_extract(body, '$.only')
        FROM records CROSS JOIN readings USING (record) WHERE +record < :before AND slot IN (
            SELECT slot FROM records WHERE slot >= :start AND slot < :end AND (
                instr(body, '"qualities"') OR instr(body, '"absent"') OR EXISTS (
                    SELECT 1 FROM readings WHERE record = records.record AND source = 'utility')))
        ORDER BY record"""
    node: dict[tuple[str, int], tuple[list[int], str | None]] = {}
    utility: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
    # A reading is booked only if it outranks the last from its source.
    for slot, member, source, *wh, qualities, only in books.db.execute(query, scope._asdict()):
        if source == "meter":
            node[member, slot] = wh, json.loads(qualities or "{}").get(member)
        else:
            given = {None: (0, 1), "import": (0,), "export": (1,)}[json.loads(only or "{}").get(member)]
            utility[member, slot] |= {register: wh[register] for register in given}
    bodies = books.terms(scope.start, scope.end, before=scope.before) if node or utility else {}
    for member, slot in sorted({*node, *utility}):
        given_wh, (own, quality) = (
            utility.get((member, slot), {}),
            node.get((member, slot), ([0, 0], MISSING)),
        )
        # A home that never exports lacks nothing if the utility gives only its imports.
        lacking = [r for r in (0, 1) if r not in given_wh and (not given_wh or own[r] or entries[member][r])]
        if member in bodies[slot].absent:
            yield member, slot, None
        elif quality and lacking:
            yield member, slot, quality
        elif not quality and any(far_apart(own[r], wh) for r, wh in given_wh.items()):
            yield member, slot, DISPUTED


def _odd_prices(books: Books, scope: Scope, currency: str) -> dict[str | None, list[int]]:
    """Slots whose tariff is far from the usual, over the period and the month before it.

    Those of a member are of its own tariff.
    """
    terms = books.terms(scope.start - 31 * DAY, scope.end, before=scope.before)
    tariffs: dict[str | None, list[dict[int, int]]] = defaultdict(lambda: [{}, {}, {}, {}])
    for slot, one in terms.items():
        for whose, prices in ((None, (one.buy, one.sell, one.fee, one.local)), *one.own.items()):
            for series, price in zip(tariffs[whose], prices, strict=False):
                if price is not None:
                    series[slot] = price
    return {
        whose: [slot for slot in _out_of_line(tariff, currency) if slot >= scope.start]
        for whose, tariff in tariffs.items()
    }


def _out_of_line(tariff: list[dict[int, int]], currency: str) -> set[int]:
    """Takes each price by slot, with `buy` first.

    If most of the time has a price that the currency rules out, it is no measure for the rest.
    """
    odd, usual_buy = set(), median_low(map(abs, tariff[0].values()))
    if far_from_usual(usual_buy / MICRO, currency):
        return {slot for slot, buy in tariff[0].items() if far_from_usual(buy / MICRO, currency)}
    for series in filter(None, tariff):
        prices = {slot: abs(price) for slot, price in series.items()}
        usual = median_low(prices.values())
        # A dynamic price comes near zero, and far from it, as a matter of course.
        steady = len(set(prices.values())) <= 12
        high = JUMP * (usual if steady and usual else usual_buy)
        odd |= {
            slot
            for slot, price in prices.items()
            if price >= high > 0 or (steady and 0 < JUMP * price <= usual)
        }
    return odd
