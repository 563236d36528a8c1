"""Members' monthly consumption, from a community's ledger."""

from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path

from coordinator.billing import BillingPeriod
from coordinator.ledger import Books
from coordinator.upstream.allocation.study import Note

MOST_NAMED = 5


def read_consumption(ledger: Path, months: Iterable[str]) -> tuple[dict[str, dict[str, float]], list[Note]]:
    """MWh by month, such as "2026-03", and by member: the import register, corrections included."""
    consumption, notes = {}, []
    with Books(ledger) as books, books.snapshot():
        opening, members = books.opening(), books.member_keys()
        calendar = opening.calendar()
        for month in sorted(months):
            period = BillingPeriod.month_of(date.fromisoformat(f"{month}-01"))
            start, end = calendar.midnight(period.first), calendar.midnight(period.last + timedelta(days=1))
            totals, read = books.totals(start, end), books.slots_read(start, end)
            if not read:
                continue
            consumption[month] = dict.fromkeys(members, 0.0) | {
                member: entry.import_wh / 1e6 for member, entry in totals.items()
            }
            slots = (end - start) // calendar.slot_seconds
            expected = {*read, *(member for member, key in members.items() if key)}
            if short := [member for member in expected if read.get(member, 0) < slots]:
                wording = "The ledger lacks readings of {month} for {members}: their consumption is too low."
                notes.append(Note(wording, {"month": month, "members": some_of(short)}))
    return consumption, notes


def some_of(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:MOST_NAMED]) + (", …" if len(ordered) > MOST_NAMED else "")
