"""Checks every signature and link in a ledger, and recomputes every settlement."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from coordinator.ledger.books import Books
from coordinator.ledger.records import (
    ROW_TABLES,
    LedgerError,
    Opening,
    Record,
    digest,
    head_text,
    reading_of,
    trade_of,
)
from coordinator.settlement import Terms
from protocol.evidence import record_text
from protocol.messages import Receipt
from protocol.signing import verifies


@dataclass
class Audit:
    """`fault` is the first thing found wrong, in `record`, which belongs to `slot` if it has one."""

    opening: Opening | None = None
    records: int = 0
    slots: int = 0
    fault: str | None = None
    record: int | None = None
    slot: int | None = None

    @property
    def ok(self) -> bool:
        return self.fault is None


class _Fault(Exception):
    pass


def verify(path: Path, *, key: str | None = None, receipts: Iterable[Receipt] = ()) -> Audit:
    """`key` demands that coordinator. A node's `receipts` expose one that rewrote or cut its history."""
    audit = Audit()
    with Books(path) as books:
        try:
            books.db.execute("BEGIN")  # One view, whatever a running coordinator appends meanwhile.
            audit.record = 0
            audit.opening = books.opening()
            if key not in (None, audit.opening.key):
                raise _Fault("the ledger is signed by another key than the one demanded")
            _Auditor(books, audit.opening, audit).check(receipts)
            audit.record = audit.slot = None
        except _Fault as fault:
            audit.fault = str(fault)
        except LedgerError as error:
            audit.fault = error.cause
        except (sqlite3.DatabaseError, ValueError, TypeError, KeyError) as error:
            audit.fault = f"a record cannot be read ({type(error).__name__}: {str(error).splitlines()[0]})"
    return audit


class _Auditor:
    def __init__(self, books: Books, opening: Opening, audit: Audit) -> None:
        self._books, self._opening, self._audit = books, opening, audit
        self._keys: dict[str, list[str]] = defaultdict(list)

    def check(self, receipts: Iterable[Receipt]) -> None:
        audit, db, previous = self._audit, self._books.db, ""
        for number, record in enumerate(
            map(Record._make, db.execute("SELECT * FROM records ORDER BY record"))
        ):
            audit.record, audit.slot = number, record.slot if isinstance(record.slot, int) else None
            if record.record != number or record.previous != previous:
                raise _Fault("the chain is broken: a record is missing, or does not follow the one before")
            self._check_record(record)
            audit.records, previous = number + 1, record.hash

        last, head = audit.records - 1, db.execute("SELECT * FROM head").fetchall()
        text = head_text(self._opening.community, last, previous)
        if len(head) != 1 or head[0][0] != last or not verifies(self._opening.key, text, head[0][1]):
            raise _Fault("this is not the last record that was signed: the ledger was cut short")
        for table in ROW_TABLES:
            if db.execute(
                f"SELECT 1 FROM {table} WHERE record NOT IN (SELECT record FROM records)"
            ).fetchone():
                raise _Fault(f"the table of {table} has rows that no record vouches for")
        for receipt in receipts:
            self._check_receipt(receipt)

    def _check_record(self, record: Record) -> None:
        community, rows = self._opening.community, self._books.rows(record.record)
        if digest(*record[:5], rows) != record.hash:
            raise _Fault("its contents do not match its hash")
        if not verifies(
            self._opening.key, record_text(community, record.record, record.hash), record.signature
        ):
            raise _Fault("the coordinator's signature does not hold")
        if record.kind == "member":
            body = json.loads(record.body)
            if body["key"]:
                self._keys[body["member"]].insert(0, body["key"])
        if record.kind not in ("slot", "trades") or record.slot is None:
            if any(rows) or record.slot is not None:
                raise _Fault(f"a record of kind {record.kind!r} holds a slot's rows")
            return

        state = self._books.state(record.slot, before=record.record)
        readings = [reading_of(record.slot, row) for row in rows.readings]
        trades = [trade_of(record.slot, row) for row in rows.trades]
        if record.kind == "trades":
            if readings or rows.entries or state.terms or state.trades:
                raise _Fault("the coordinator made trades after the slot was cleared or settled")
            return
        for reading in readings:
            keys = [self._opening.key] if reading.source == "utility" else self._keys[reading.member]
            self._demand(keys, reading.text(community), reading.signature, f"the reading of {reading.member}")
        for trade in trades:
            for member in trade.pair:
                self._demand(
                    self._keys[member],
                    trade.text(community),
                    trade.signature_of(member),
                    f"a trade of {member}",
                )
        terms = Terms.model_validate_json(record.body)
        if state.terms not in (None, terms):
            raise _Fault("a correction changes the terms that the slot was settled on")
        self._audit.slots += state.terms is None
        if state.admit(readings, trades) != (readings, trades):
            raise _Fault("it counts a reading or a trade twice")
        if state.resettle(terms)[1] != rows.entries:
            raise _Fault("its entries are not what its readings and trades settle to")

    def _check_receipt(self, receipt: Receipt) -> None:
        self._audit.record, self._audit.slot = receipt.record, receipt.slot
        text = record_text(self._opening.community, receipt.record, receipt.hash)
        if not verifies(self._opening.key, text, receipt.signature):
            raise _Fault("a receipt was not signed by this ledger's coordinator")
        record = self._books.record(receipt.record)
        if record is None:
            raise _Fault("the coordinator signed a receipt for a record that is gone: the history was cut")
        if record.hash != receipt.hash:
            raise _Fault("the coordinator signed a receipt for another record: the history was rewritten")

    @staticmethod
    def _demand(keys: list[str], text: bytes, signature: str | None, what: str) -> None:
        if not any(verifies(key, text, signature or "") for key in keys):
            raise _Fault(f"the signature on {what} does not hold")
