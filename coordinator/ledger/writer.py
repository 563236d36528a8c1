"""Appending to the ledger. Nothing in it is ever changed or removed."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Self

from coordinator.ledger.books import Books
from coordinator.ledger.records import (
    ROW_TABLES,
    SCHEMA,
    LedgerError,
    Opening,
    Record,
    Rows,
    SlotState,
    digest,
    head_text,
    reading_row,
    trade_row,
)
from coordinator.settlement.slot import Settlement, Terms
from protocol.charter import Charter
from protocol.evidence import Reading, Trade, record_text
from protocol.signing import Signer


class Ledger(Books):
    """Each method is one transaction, which reads the head afresh. So several processes may append."""

    def __init__(self, path: Path, signer: Signer) -> None:
        super().__init__(path, writable=True)
        self._signer = signer
        opening = self.opening()
        self.community = opening.community
        if opening.key != signer.public_key:
            raise LedgerError("this ledger belongs to another coordinator's key", file=path)
        try:
            self.db.execute("PRAGMA journal_mode = WAL")  # A restored backup comes without it.
        except sqlite3.Error as error:
            raise LedgerError(f"cannot write to the ledger: {error}", file=path) from None

    @classmethod
    def create(cls, path: Path, charter: Charter, signer: Signer) -> Self:
        if path.exists():
            raise LedgerError("a ledger is already there, and is never overwritten", file=path)
        opening = Opening(
            community=charter.id,
            name=charter.name,
            timezone=charter.timezone,
            currency=charter.currency,
            slot_minutes=charter.slot_minutes,
            key=signer.public_key,
        )
        # Built under another name, so that a crash never leaves half a ledger.
        draft = path.with_name(f".{path.name}.new")
        draft.unlink(missing_ok=True)
        try:
            with closing(sqlite3.connect(draft, isolation_level=None)) as db:
                db.execute("BEGIN")
                for statement in SCHEMA:
                    db.execute(statement)
                _append(db, signer, charter.id, "open", None, opening.model_dump_json(), Rows([], [], []))
                db.execute("COMMIT")
                db.execute("PRAGMA journal_mode = WAL")
        except sqlite3.Error as error:
            draft.unlink(missing_ok=True)
            raise LedgerError(f"cannot create the ledger: {error}", file=path) from None
        draft.rename(path)
        return cls(path, signer)

    def register(self, keys: Mapping[str, str]) -> None:
        """Record whoever has joined, left or changed key. Old keys go on vouching for old records."""
        with self.transaction():
            known = self.member_keys()
            for member in sorted({*known, *keys}):
                if known.get(member) != keys.get(member):
                    self.append("member", None, json.dumps({"member": member, "key": keys.get(member)}))

    def record_trades(self, slot: int, terms: Terms, trades: list[Trade]) -> bool:
        """Trades that the coordinator made, ahead of delivery. False if the slot already has some."""
        with self.transaction():
            state = self.state(slot)
            if state.trades or state.terms:
                return False
            rows = Rows([], [trade_row(trade) for trade in state.admit([], trades)[1]], [])
            self.append("trades", slot, terms.model_dump_json(), rows)
            return True

    def settle(
        self, slot: int, terms: Terms, readings: list[Reading], trades: list[Trade]
    ) -> tuple[SlotState, Settlement | None]:
        """Settle a slot, or correct it on the terms that it was first settled on.

        The caller has checked the signatures. What the ledger already holds changes nothing, and then no
        settlement is returned.
        """
        with self.transaction():
            state = self.state(slot)
            readings, trades = state.admit(readings, trades)
            if state.latest and not readings and not trades:
                return state, None
            settlement, entries = state.resettle(terms)
            rows = Rows([reading_row(r) for r in readings], [trade_row(t) for t in trades], entries)
            state.latest = self.append("slot", slot, (state.terms or terms).model_dump_json(), rows)
            return state, settlement

    def vouch_for(self, reading: Reading) -> Reading:
        """Signs a reading that came from the utility."""
        return reading.signed(self.community, self._signer)

    def append(self, kind: str, slot: int | None, body: str, rows: Rows | None = None) -> Record:
        """Within a `transaction`."""
        return _append(self.db, self._signer, self.community, kind, slot, body, rows or Rows([], [], []))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        try:
            try:
                self.db.execute("BEGIN IMMEDIATE")
                yield
                self.db.execute("COMMIT")
            finally:
                if self.db.in_transaction:
                    self.db.execute("ROLLBACK")
        except sqlite3.OperationalError as error:
            remedy = "Nothing is damaged. Free some disk space if it is full; settlement then goes on."
            raise LedgerError(f"cannot write to the ledger: {error}", file=self.path, remedy=remedy) from None


def _append(
    db: sqlite3.Connection, signer: Signer, community: str, kind: str, slot: int | None, body: str, rows: Rows
) -> Record:
    last, previous = db.execute(
        "SELECT record, hash FROM records ORDER BY record DESC LIMIT 1"
    ).fetchone() or (-1, "")
    number = last + 1
    record_hash = digest(number, kind, slot, body, previous, rows)
    signature = signer.sign(record_text(community, number, record_hash))
    record = Record(number, kind, slot, body, previous, record_hash, signature)
    db.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?)", record)
    for table, values in zip(ROW_TABLES, rows, strict=True):
        if values:
            db.executemany(f"INSERT INTO {table} VALUES ({number}{', ?' * len(values[0])})", values)
    db.execute("DELETE FROM head")
    db.execute(
        "INSERT INTO head VALUES (?, ?)", [number, signer.sign(head_text(community, number, record_hash))]
    )
    return record
