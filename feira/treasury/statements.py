"""A bill for programs and for spreadsheets."""

import hashlib
import re
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from coordinator.billing import Bill, Statement
from coordinator.billing.doubts import ESTIMATED, IMPLAUSIBLE
from feira.files.output import write_csv
from feira.files.text import plain

STATEMENT_COLUMNS = (
    "member", "import_kwh", "export_kwh", "bought_kwh", "sold_kwh", "slots_read",
    "neighbours", "fee", "utility", "corrections", "total",
    "due_neighbours", "due_fee", "due_utility", "utility_only", "saving",
)  # fmt: skip
# In a table they come last of all, so that no column of the first release has moved.
ACCOUNT_COLUMNS = (
    "name", "last_day", "slots_due", "slots_estimated", "slots_implausible",
    "brought_forward", "paid", "adjustments", "balance",
    "losses", "peak", "due_community",
)  # fmt: skip


def summarise_bill(bill: Bill) -> dict[str, Any]:
    def for_json(row: dict[str, Any]) -> dict[str, Any]:
        return {name: _plain(value) for name, value in row.items()}

    return {
        "community": bill.opening.name,
        **_about(bill),
        "slots": bill.slots,
        "record": bill.record,
        "hash": bill.hash,
        "treasurer": bill.terms.treasurer,
        "due": bill.terms.due and bill.terms.due.isoformat(),
        "doubts": [for_json(doubt._asdict()) for doubt in bill.doubts],
        "statements": [
            for_json(_row(statement) | _account(statement))
            | {
                "lines": {
                    name: for_json({"kwh": line.wh / 1000, "price": line.price, "amount": line.amount})
                    for name, line in statement.lines._asdict().items()
                },
                "reasons": [for_json(reason._asdict()) for reason in statement.reasons],
            }
            for statement in bill.statements
        ],
        "connection": _connection(bill),
        "payments": [for_json(vars(payment)) for payment in bill.payments],
    }


def write_statements(bill: Bill, path: Path, member: str | None = None) -> None:
    """CSV with a row for each member, or for `member` alone."""
    about = _marks(bill)
    rows = [_row(s) | about | _account(s) for s in bill.statements if member in (None, s.member)]
    write_csv(path, [*STATEMENT_COLUMNS, *about, *ACCOUNT_COLUMNS], (list(row.values()) for row in rows))


def write_payments(bill: Bill, path: Path) -> None:
    about = _marks(bill)
    rows = ([payment.payer, payment.payee, payment.amount, *about.values()] for payment in bill.payments)
    write_csv(path, ["payer", "payee", "amount", *about], rows)


def file_stem(member: str) -> str:
    """A member's id as a file name that is safe, and its own, on any file system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", member):
        return f"statement-{member}"
    readable = re.sub(r"[^a-z0-9]+", "-", plain(member))[:40].strip("-")
    return f"statement-{readable}.{hashlib.sha256(member.encode()).hexdigest()[:8]}"


def _plain(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    return float(value) if isinstance(value, Decimal) else value


def _connection(bill: Bill) -> dict[str, Any] | None:
    if (joint := bill.connection) is None:
        return None
    return {
        "import_kwh": joint.import_wh / 1000,
        "export_kwh": joint.export_wh / 1000,
        "peaks": [{"start": start.isoformat(), "kw": round(kw, 3)} for start, kw in joint.peaks],
        **{
            name: _plain(getattr(joint, name)) for name in ("energy", "peak", "corrections", "utility", "fee")
        },
    }


def _marks(bill: Bill) -> dict[str, Any]:
    """On every row, so that no extract of a shadow bill can be taken for a payable one."""
    return {
        name: str(value).lower() if isinstance(value, bool) else value for name, value in _about(bill).items()
    }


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
        due.neighbours, due.fee, due.to_utility, due.utility_only, statement.saving,
    )  # fmt: skip
    return dict(zip(STATEMENT_COLUMNS, values, strict=True))


def _account(statement: Statement) -> dict[str, Any]:
    covered, account = statement.coverage, statement.account
    values = (
        statement.name, statement.last_day, covered.due,
        len(covered.slots[ESTIMATED]), len(covered.slots[IMPLAUSIBLE]),
        account.brought_forward, account.paid, account.adjusted, statement.balance,
        statement.charges.losses, statement.charges.peak, statement.due.joint,
    )  # fmt: skip
    return dict(zip(ACCOUNT_COLUMNS, values, strict=True))
