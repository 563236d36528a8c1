"""What only the utility knows in a run: the meters of members without a node, and the main meter."""

import calendar
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from coordinator import registry
from coordinator.ledger import Ledger
from coordinator.ledger.chronicle import Chronicle
from feira.testbed.community import MAIN_METER, Member
from feira.testbed.house import House, registers
from feira.testbed.journal import Journal
from feira.testbed.parties import Parties
from feira.testbed.period import Period
from protocol.evidence import Reading
from protocol.model import Vector

LATE_DAYS = 2  # A day's file comes this long after its end.

Registers = tuple[Vector, Vector]


def nodeless_houses(period: Period) -> dict[str, House]:
    return _unsteered(period, (member for member in period.community.members if not member.node))


def _unsteered(period: Period, members: Iterable[Member]) -> dict[str, House]:
    """Nothing steers them, so all that they will do is known."""
    houses = {member.id: House(member, period) for member in members}
    for house in houses.values():
        house.advance(period.end)
    return houses


def main_meter(period: Period, nets: Iterable[Vector]) -> dict[str, Registers]:
    """Where there is one, it nets the members within each interval of data, and no longer."""
    if period.community.rules.sharing.scheme != "connection":
        return {}
    return {MAIN_METER: registers(np.sum(list(nets), axis=0), period.beats)}


def readings(period: Period, meters: Mapping[str, Registers], index: int) -> list[Reading]:
    slot = period.start + index * period.calendar.slot_seconds
    return [
        Reading(
            member=name, slot=slot, import_wh=int(taken[index]), export_wh=int(given[index]), source="utility"
        )
        for name, (taken, given) in meters.items()
    ]


def book(
    period: Period, meters: Mapping[str, Registers], slots: range, ledger: Ledger, journal: Journal
) -> None:
    if not (meters and slots):
        return
    chronicle = Chronicle(ledger)
    with ledger.transaction():
        for index in slots:
            slot, read = period.start + index * period.calendar.slot_seconds, readings(period, meters, index)
            terms = chronicle.terms(slot)
            assert terms
            if settlement := ledger.settle(slot, terms, map(ledger.vouch_for, read), [])[1]:
                journal.settled(slot, settlement)


def nobody_moves(period: Period) -> bool:
    """Then no plan or price can change a meter, and settling the meters is all that a market would do."""
    rules, members = period.community.rules, period.community.members
    curtails = rules.grid.export_limit_kw is not None or any(
        min(map(np.min, period.prices_of(m))) < 0 for m in members
    )
    pools = (rules.mechanism, rules.settlement) == ("community", "delivered")
    return pools and not curtails and not any(member.preferences.owned for member in members)


def settle_meters(
    period: Period, parties: Parties, path: Path, journal: Journal, progress: Callable[[int, int], None]
) -> dict[str, House]:
    """A run in which `nobody_moves`. The coordinator books the meters as it would the utility's files."""
    houses = _unsteered(period, period.community.members)
    meters = {name: registers(house.net, period.beats) for name, house in houses.items()}
    meters |= main_meter(period, (house.net for house in houses.values()))
    charter, per_day = parties.charter.amended(members=()), period.calendar.slots_per_day
    path.parent.mkdir(parents=True, exist_ok=True)
    with Ledger.create(path, charter, parties.coordinator, durable=False) as ledger:
        dates = registry.Dates(nodeless=frozenset(meters))
        registry.record(ledger, Chronicle(ledger), charter, dates, 0, 0)
        for first in range(0, period.slots, per_day):
            slots = range(first, min(first + per_day, period.slots))
            book(period, meters, slots, ledger, journal)
            progress(slots.stop, period.slots)
    return houses


def months(period: Period) -> list[tuple[list[int], float]]:
    """The slots of each calendar month, and the charge on a kWh in the highest, pro rata for a part."""
    if not (charge := period.community.rules.sharing.peak_charge):
        return []
    step, hours = period.calendar.slot_seconds, period.calendar.slot_hours
    days = [period.calendar.local(slot) for slot in range(period.start, period.end, step)]
    numbers, found = np.array([12 * day.year + day.month - 1 for day in days]), []
    for number in np.unique(numbers).tolist():
        slots, length = (
            np.flatnonzero(numbers == number),
            calendar.monthrange(number // 12, number % 12 + 1)[1],
        )
        found.append((slots.tolist(), charge * min(len(slots) * hours / 24 / length, 1.0) / hours))
    return found


def peak_charge(period: Period, nets: Iterable[Vector]) -> float:
    return sum(
        charge * float(taken[slots].max()) / 1000
        for taken, _ in main_meter(period, nets).values()
        for slots, charge in months(period)
    )


def by_imports(amount: float, import_wh: Mapping[str, float]) -> dict[str, float]:
    total = sum(import_wh.values())
    return {
        member: amount * (wh / total if total else 1 / len(import_wh)) for member, wh in import_wh.items()
    }
