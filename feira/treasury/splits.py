"""The grid operator's own split: a table of member, time and energy received. See docs/without-nodes.md."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from coordinator.ledger import Books, Ledger
from coordinator.ledger.corrections import Progress, Repricing
from coordinator.ledger.imports import BATCH
from coordinator.ledger.slots import SlotState
from feira.files.tabular.tables import Table, read_table
from feira.files.text import counted, fold, quoted
from feira.treasury.downloads import Meters
from protocol.calendar import Calendar
from protocol.errors import InputError

_ENERGY = ("received", "energy_received", "energy", "shared", "recebido", "energia")
COLUMNS = {
    "member": ("id", "meter", "metering_point", "ean", "membro"),
    "time": ("timestamp", "start", "datetime", "date", "data"),
    "received_kwh": (*(name + unit for unit in ("_kwh", "_wh", "") for name in _ENERGY), "kwh", "wh"),
}
WH = {"Wh": 1, "kWh": 1000, "MWh": 1_000_000}


@dataclass
class Split:
    table: Table
    calendar: Calendar
    wh: list[float]  # By row.
    rows: dict[int, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))  # By slot and member.

    def of(self, slot: int) -> dict[str, int]:
        return {member: wh for member, row in sorted(self.rows[slot].items()) if (wh := round(self.wh[row]))}


def read_split(
    path: Path, meters: Meters, calendar: Calendar, *, timezone: str | None, ends: bool, sheet: str | None
) -> Split:
    """With `ends`, a time names the end of its slot."""
    table = read_table(path, COLUMNS, required=COLUMNS, sheet=sheet)
    if not len(table):
        raise InputError("the table has no rows", file=path, remedy="Give a row for each member and slot.")
    members, unit = _members(table, meters), table.energy_unit("received_kwh") or "kWh"
    if unit not in WH:
        cause = f"the energy received cannot be in {unit}"
        raise InputError(cause, file=path, line=table.header_line, remedy="Give kWh or Wh.")
    split = Split(table, calendar, (table.numbers("received_kwh") * WH[unit]).tolist())
    times = table.times("time", timezone or calendar.zone.key, series=members) - ends * calendar.slot_seconds
    for row, (member, slot) in enumerate(zip(members, times.tolist(), strict=True)):
        if slot != calendar.slot_at(slot):
            cause = f"this time is not on the edge of a slot of {calendar.slot_seconds // 60} minutes"
            raise table.error(row, cause, "Give one row for each member and slot.")
        if split.wh[row] < 0:
            raise table.error(row, "the energy received is negative", "List only what members received.")
        if split.wh[first := split.rows[slot].setdefault(member, row)] != split.wh[row]:
            cause = f"line {table.lines[first]} has another figure for {member} at this time"
            raise table.error(row, cause, "Keep one of them.")
    return split


def _members(table: Table, meters: Meters) -> list[str]:
    known, cells = defaultdict[str, set[str]](set), table.text("member")
    for member, names in meters.items():
        for name in (member, *names):
            known[fold(name)].add(member)
    found = {cell: {cell} if cell in meters else known[fold(cell)] for cell in dict.fromkeys(cells)}
    for cell, members in found.items():
        if len(members) != 1 or not cell:
            remedy = "Write the member's id, or tell feira its number: feira enroll ID --meter NUMBER."
            raise table.error(cells.index(cell), f"no one member is known as {quoted(cell)}", remedy)
    return [min(found[cell]) for cell in cells]


def import_split(books: Books, split: Split, warn: Callable[[str], None], progress: Progress) -> Repricing:
    """Every row is checked first. Given plain `Books`, it only says what would change."""
    slots, outcome, news, worse = sorted(split.rows), Repricing(), [], Counter[str]()
    with books.snapshot():
        for done, slot in enumerate(slots):
            progress(done, 2 * len(slots))
            state = books.state(slot)
            _check(split, slot, state)
            before = dict(state.entries)
            if not state.take_split(split.of(slot)):
                outcome.unchanged += 1
                continue
            state.resettle()
            outcome.count(before, state.entries)
            worse.update(m for m, entry in state.entries.items() if entry.amount > entry.utility_only)
            news.append(slot)
        unlisted = set(books.settled_slots(slots[0], slots[-1])) - set(slots)
        own = sum(
            each.slot in unlisted and each.entry.bought_wh > 0 for each in books.by_slot(slots[0], slots[-1])
        )
    if own:
        warn(f"The table skips {counted(own, 'slot')} in which energy was shared. Those stay as they are.")
    if worse:
        warn(f"In some slots, {', '.join(sorted(worse))} will pay more than their own utility would charge.")
    if isinstance(books, Ledger):
        for done in range(0, len(news), BATCH):
            progress(len(news) + done, 2 * len(news))
            with books.transaction():
                for slot in news[done : done + BATCH]:
                    books.take_split(slot, split.of(slot))
            books.give_way()
    return outcome


def _check(split: Split, slot: int, state: SlotState) -> None:
    """The ledger rounds each reading to a Wh, so the table may pass it by that much."""
    table, rows, when = split.table, split.rows[slot], f"{split.calendar.local(slot):%Y-%m-%d %H:%M}"
    first, check = min(rows.values()), "Check the unit, the time zone and --stamps."
    if state.terms is None:
        raise table.error(first, f"the ledger has no readings at {when}", "Import the meters' files first.")
    meters = {each.member: each for each in state.meterings() if each.member != state.terms.main_meter}
    for member, row in rows.items():
        wh = split.wh[row]
        if wh and member == state.terms.main_meter:
            raise table.error(row, f"{member} is the main meter, which receives nothing", "Leave it out.")
        if wh and member not in meters:
            remedy = "Import its meter's file first, and check the days of its membership."
            raise table.error(row, f"the ledger has no reading of {member} at {when}", remedy)
        if wh and wh > (most := meters[member].pooled_import_wh) + 1:
            cause = f"{member} received {wh / 1000:g} kWh at {when}, but its meter took {most / 1000:g}"
            raise table.error(row, cause, check)
    exports = [each.pooled_export_wh for each in meters.values() if each.pooled_export_wh]
    if (total := sum(split.wh[row] for row in rows.values())) > sum(exports) + max(len(exports), 1):
        cause = f"members received {total / 1000:g} kWh at {when}, but all exported {sum(exports) / 1000:g}"
        raise table.error(first, cause, f"Import every exporter's file first. {check}")
