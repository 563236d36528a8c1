"""Keeping the books from outside the coordinator: its key, a node's receipts, and a bill's files."""

import os
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from coordinator.billing import Bill
from coordinator.ledger import Audit, Books, Ledger, verify
from feira.files.keys import read_key
from feira.files.output import write_json, write_text
from feira.files.statements import file_stem, summarise_bill, write_payments, write_statements
from protocol.calendar import Calendar
from protocol.errors import InputError
from protocol.messages import Receipt

MOST_WORKERS = 8


def open_to_append(ledger: Path, key_file: Path | None = None) -> Ledger:
    if key_file is None:
        key_file = ledger.parent / "coordinator.key"
        if not key_file.exists():
            Books(ledger).close()  # A wrong path is the likelier mistake.
            raise InputError(
                "adding to the ledger takes the coordinator's key, and no coordinator.key is beside it",
                file=ledger,
                remedy="Name the key with --key-file. A simulation's ledger can be billed, but not added to.",
            )
    return Ledger(ledger, read_key(key_file))


def audit_ledger(
    ledger: str | Path,
    *,
    key: str | None = None,
    receipts: str | Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Audit:
    """Verifies on every core. `receipts` is a node's state file."""
    held = _read_receipts(Path(receipts)) if receipts else []
    workers = min(os.cpu_count() or 1, MOST_WORKERS)
    return verify(Path(ledger), key=key, receipts=held, workers=workers, progress=progress)


def _read_receipts(state: Path) -> list[Receipt]:
    from node.store import Store

    if not state.is_file():
        raise InputError("this is not a file", file=state, remedy="Give the node's state file, or a copy.")
    try:
        with closing(Store(state, read_only=True)) as store:
            return store.receipts()
    except (sqlite3.Error, ValidationError):
        raise InputError("the node's receipts are damaged", file=state) from None


def summarise_audit(audit: Audit) -> dict[str, Any]:
    opening, start = audit.opening, None
    # A forged record may hold any time zone and any slot.
    with suppress(ValueError, KeyError, OSError, ArithmeticError):
        if opening and audit.slot is not None:
            start = Calendar(opening.timezone, opening.slot_minutes).local(audit.slot).isoformat()
    return {
        "ok": audit.ok,
        "community": opening.name if opening else None,
        "key": opening.key if opening else None,
        "records": audit.records,
        "slots": audit.slots,
        "receipts": audit.receipts,
        "fault": audit.fault,
        "record": audit.record,
        "slot": audit.slot,
        "slot_start": start,
    }


def describe_fault(audit: Audit) -> str:
    place = [] if audit.record is None else [f"record {audit.record}"]
    if audit.slot is not None:
        start = summarise_audit(audit)["slot_start"]
        place.insert(0, f"slot {start} ({audit.slot})" if start else f"slot {audit.slot}")
    text = f"{', '.join(place)}: {audit.fault}" if place else str(audit.fault)
    return printable(text)


def printable(text: str) -> str:
    """What a suspect ledger holds must not steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def write_bill(bill: Bill, folder: Path, *, language: str = "en") -> None:
    """The operator's files, and in `members/` a page to hand to each member."""
    from feira.web.statement import render_statements

    write_text(folder / "statements.html", render_statements(bill, language))
    write_statements(bill, folder / "statements.csv")
    write_payments(bill, folder / "payments.csv")
    write_json(folder / "bill.json", summarise_bill(bill))
    for statement in bill.statements:
        page = render_statements(bill, language, statement.member)
        write_text(folder / "members" / f"{file_stem(statement.member)}.html", page)
