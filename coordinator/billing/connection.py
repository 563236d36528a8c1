"""Behind one connection the community has one contract with the utility, and its members share that bill.

The main meter's entries are what the members' meters do not explain. They and the peak charge are shared by
imports. A period's shares are worked out whole, from the records before some moment, so a correction is the
difference of two such workings, and the bills always add up to the latest.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import NamedTuple

from coordinator.billing.charges import Charges, Reason, Scope, in_coins, to_coins
from coordinator.billing.timeline import BillingPeriod, Timeline
from coordinator.ledger import Books
from coordinator.settlement.slot import Entry
from protocol.amounts import MICRO, apportion


class Peak(NamedTuple):
    """A calendar month's highest import so far."""

    slot: int
    kw: float


@dataclass
class Joint:
    """The slots of a period that were settled behind one connection."""

    charges: dict[str, Charges] = field(default_factory=dict)
    unexplained_wh: dict[str, int] = field(default_factory=dict)  # Each member's share, net of exports.
    import_wh: int = 0  # With the utility.
    export_wh: int = 0
    peaks: list[Peak] = field(default_factory=list)


def joint(books: Books, timeline: Timeline, start: int, end: int, before: int, known_to: int) -> Joint:
    """A month's peak is looked for in the slots up to `known_to`."""
    entries, main = books.behind_main_meter(start, end, before=before)
    if not entries and not any(main):
        return Joint()
    digits, coin = timeline.digits, MICRO // 10**timeline.digits
    weights = _weights(books, entries, start, end, before)
    whole = Entry(*map(sum, zip(main, *entries.values(), strict=True)))
    found = Joint(import_wh=whole.import_wh - whole.bought_wh, export_wh=whole.export_wh - whole.sold_wh)
    if not weights:
        return found
    own = in_coins(entries, sorted(weights), digits)
    # The losses take the members' rounding, so that the utility gets its bill to the coin.
    rest = to_coins(whole.utility, digits) - sum(charges.utility for charges in own.values())
    losses, peak = apportion(int(rest.scaleb(digits)), weights), defaultdict[str, int](int)
    for first, after in _months(timeline, start, end):
        since, until = max(first, start), min(after, end)
        highest, coins = _peak_charge(
            books, timeline, (first, after), (since, until), min(after, known_to), before, coin
        )
        if highest:
            found.peaks.append(highest)
            part = (
                entries
                if (since, until) == (start, end)
                else books.behind_main_meter(since, until, before=before)[0]
            )
            for member, share in apportion(
                coins, _weights(books, part, since, until, before) or weights
            ).items():
                peak[member] += share
    for member in sorted({*own, *peak}):
        charges = own.get(member) or Charges.none(digits)
        lost, high = (Decimal(part.get(member, 0)).scaleb(-digits) for part in (losses, peak))
        found.charges[member] = replace(
            charges,
            utility_only=charges.utility_only + lost + high,  # They would be owed without a market too.
            losses=lost,
            peak=high,
            joint_fee=charges.fee,
            joint_utility=charges.utility,
        )
    found.unexplained_wh = apportion(main.import_wh - main.export_wh, weights)
    return found


def joint_corrections(
    books: Books, timeline: Timeline, scope: Scope
) -> tuple[dict[str, Charges], dict[str, list[Reason]]]:
    """What has changed in closed periods, and of that the changes to each member's losses and peak charge."""
    changes: dict[str, Charges] = {}
    why: dict[str, list[Reason]] = defaultdict(list)
    if scope.previous is None:
        return changes, why
    query = "SELECT DISTINCT slot FROM records WHERE record > ? AND record < ? AND +slot < ?"
    changed = [slot for (slot,) in books.db.execute(query, [scope.previous, scope.before, scope.start])]
    # A new peak, in a correction or in this period, bears on all of its month.
    months = {BillingPeriod.month_of(day) for day in map(timeline.day, [*changed, scope.start])}
    none = Charges.none(timeline.digits)
    for period in timeline.closed:
        start, end = timeline.slots(period)
        touched = any(month.first <= period.last and period.first <= month.last for month in months)
        if not (touched and scope.oldest <= start < scope.start):
            continue
        was = joint(books, timeline, start, end, scope.previous, scope.start).charges
        now = joint(books, timeline, start, end, scope.before, scope.end).charges
        for member in sorted({*was, *now}):
            if (change := now.get(member, none) - was.get(member, none)) != none:
                changes[member] = changes.get(member, none) + change
                if change.losses:
                    why[member].append(Reason("losses", period.first, period.last, change.losses))
                if change.peak:
                    why[member].append(Reason("peak", period.first, period.last, change.peak))
    return changes, why


def _weights(books: Books, entries: dict[str, Entry], start: int, end: int, before: int) -> dict[str, int]:
    """Imports. Where no member's meter shows any, all the members count alike."""
    imports = {member: entry.import_wh for member, entry in entries.items()}
    if any(imports.values()):
        return imports
    meters = {one.meter for one in books.connections(start, end, before=before).values() if one}
    present = (
        member
        for member, tenures in books.tenures(before=before).items()
        if member not in meters and any(tenure.overlaps(start, end) for tenure in tenures)
    )
    return imports | dict.fromkeys(present, 1)


def _months(timeline: Timeline, start: int, end: int) -> list[tuple[int, int]]:
    months = []
    while start < end:
        months.append(timeline.slots(BillingPeriod.month_of(timeline.day(start))))
        start = months[-1][1]
    return months


def _peak_charge(
    books: Books,
    timeline: Timeline,
    month: tuple[int, int],
    part: tuple[int, int],
    known_to: int,
    before: int,
    coin: int,
) -> tuple[Peak | None, int]:
    """The coins for a part of a month. Parts are rounded as a running sum, so they add up to the month's."""
    step, settled = timeline.calendar.slot_seconds, books.span(before=before)
    terms = books.connections(month[0], known_to, before=before)
    if not settled or not any(one and one.peak_charge for one in terms.values()):
        return None, 0
    imports = books.main_meter_imports(month[0], known_to, before=before)
    if not imports:
        return None, 0
    highest = max(imports, key=lambda slot: (imports[slot], -slot))
    rates, held = {}, terms[min(terms)]
    for slot in range(max(month[0], settled[0]), min(part[1], settled[1] + step), step):
        held = terms.get(slot, held)  # The utility also charges for slots that the ledger lacks.
        rates[slot] = held.peak_charge if held else 0
    # Wh in a slot to kW, a slot's part of the month, and millionths to coins.
    divisor = 1000 * (month[1] - month[0]) * coin
    earlier, with_part = (
        (imports[highest] * 3600 * sum(rate for slot, rate in rates.items() if slot < edge) + divisor // 2)
        // divisor
        for edge in part
    )
    return Peak(highest, imports[highest] * 3.6 / step), with_part - earlier
