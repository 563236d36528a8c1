"""A bill for programs and for spreadsheets."""

import hashlib
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

from coordinator.billing import Bill, Statement
from feira.files.output import write_csv
from feira.files.text import plain

STATEMENT_COLUMNS = (
    "member", "import_kwh", "export_kwh", "bought_kwh", "sold_kwh", "slots_read",
    "neighbours", "fee", "utility", "corrections", "total",
    "due_neighbours", "due_fee", "due_utility", "utility_only", "saving",
)  # fmt: skip


def summarise_bill(bill: Bill) -> dict[str, Any]:
    def for_json(row: dict[str, Any]) -> dict[str, Any]:
        return {name: float(value) if isinstance(value, Decimal) else value for name, value in row.items()}

    return {
        "community": bill.opening.name,
        **_about(bill),
        "slots": bill.slots,
        "record": bill.record,
        "hash": bill.hash,
        "statements": [for_json(_row(statement)) for statement in bill.statements],
        "payments": [for_json(vars(payment)) for payment in bill.payments],
    }


def write_statements(bill: Bill, path: Path, member: str | None = None) -> None:
    """CSV with a row for each member, or for `member` alone."""
    rows = [list(_row(s).values()) for s in bill.statements if member in (None, s.member)]
    _write(bill, path, STATEMENT_COLUMNS, rows)


def write_payments(bill: Bill, path: Path) -> None:
    _write(bill, path, ("payer", "payee", "amount"), [[p.payer, p.payee, p.amount] for p in bill.payments])


def file_stem(member: str) -> str:
    """A member's id as a file name that is safe, and its own, on any file system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", member):
        return f"statement-{member}"
    readable = re.sub(r"[^a-z0-9]+", "-", plain(member))[:40].strip("-")
    return f"statement-{readable}.{hashlib.sha256(member.encode()).hexdigest()[:8]}"


def _write(bill: Bill, path: Path, header: tuple[str, ...], rows: list[list[Any]]) -> None:
    # On every row, so that no extract of a shadow bill can be taken for a payable one.
    about = _about(bill)
    marks = [str(value).lower() if isinstance(value, bool) else value for value in about.values()]
    write_csv(path, [*header, *about], (row + marks for row in rows))


def _about(bill: Bill) -> dict[str, Any]:
    return {
        "currency": bill.opening.currency,
        "start": bill.period.first.isoformat(),
        "end": bill.period.last.isoformat(),
        "closed": bill.closed,
        "payable": bill.payable,
    }


def _row(statement: Statement) -> dict[str, Any]:
    entry, charges, due = statement.entry, statement.charges, statement.due
    energies = entry.import_wh, entry.export_wh, entry.bought_wh, entry.sold_wh
    values = (
        statement.member, *(Decimal(wh).scaleb(-3) for wh in energies), statement.slots_read,
        charges.neighbours, charges.fee, charges.utility, statement.corrections.total, due.total,
        due.neighbours, due.fee, due.utility, due.utility_only, statement.saving,
    )  # fmt: skip
    return dict(zip(STATEMENT_COLUMNS, values, strict=True))
