"""Verifying a ledger, perhaps against a node's receipts, and saying what was found."""

import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from coordinator.cores import available_cores
from coordinator.ledger import Audit, verify
from protocol.errors import InputError
from protocol.messages import Receipt

MOST_WORKERS = 8


def audit_ledger(
    ledger: str | Path,
    *,
    key: str | None = None,
    receipts: str | Path | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Audit:
    """Verifies on every core. `receipts` is a node's state file."""
    held = _read_receipts(Path(receipts)) if receipts else []
    workers = min(available_cores(), MOST_WORKERS)
    return verify(Path(ledger), key=key, receipts=held, workers=workers, progress=progress)


def _read_receipts(state: Path) -> list[Receipt]:
    from node.store import Store

    if not state.is_file():
        raise InputError("this is not a file", file=state, remedy="Give the node's state file, or a copy.")
    try:
        with closing(Store(state, read_only=True)) as store:
            return store.receipts() + store.recalled()
    except (sqlite3.Error, ValidationError):
        raise InputError("the node's receipts are damaged", file=state) from None


def summarise_audit(audit: Audit) -> dict[str, Any]:
    opening, start = audit.opening, None
    # A forged record may hold any time zone and any slot.
    with suppress(ValueError, KeyError, OSError, ArithmeticError):
        if opening and audit.slot is not None:
            start = opening.calendar().local(audit.slot).isoformat()
    return {
        "ok": audit.ok,
        "community": opening.name if opening else None,
        "key": opening.key if opening else None,
        "records": audit.records,
        "slots": audit.slots,
        "receipts": audit.receipts,
        "losses": audit.losses,
        "receipts_lost": audit.receipts_lost,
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
