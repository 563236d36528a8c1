"""A node's state on disk: one SQLite file, written a few times a slot, since it lives on an SD card."""

import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from node.devices.home import Metered
from node.planning.history import DAYS
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.errors import InputError
from protocol.messages import Filing, Receipt

FORMAT = 1
APPLICATION_ID = 0x66654E64  # "feNd"
RECEIPT_DAYS = 400  # Longer than a yearly bill. The newest receipt vouches for all the history before it.

SCHEMA = f"""
BEGIN;
CREATE TABLE state (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE filings (slot INTEGER PRIMARY KEY, filing TEXT NOT NULL);
CREATE TABLE receipts (
    slot INTEGER, record INTEGER, receipt TEXT NOT NULL, PRIMARY KEY (slot, record)) WITHOUT ROWID;
CREATE TABLE history (slot INTEGER PRIMARY KEY, load_kwh REAL NOT NULL, pv_kwh REAL NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StoreError(InputError):
    """The state cannot be written. What is on disk is as it was."""


class Store:
    """`meter_state`, if set, is saved in one transaction with the readings that came from it."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.meter_state: Callable[[], dict[str, Any]] | None = None
        self._path = path
        if not read_only:
            path.touch(mode=0o600)
        try:
            self._db = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode={'ro' if read_only else 'rw'}", uri=True
            )
            if not read_only:
                if not self._db.execute("SELECT 1 FROM sqlite_schema").fetchone():
                    self._db.execute("PRAGMA journal_mode = WAL")
                    self._db.executescript(SCHEMA)
                self._db.execute("PRAGMA synchronous = FULL")
            found = self._db.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
        except sqlite3.Error as error:
            raise InputError(f"cannot open the node's state: {error}", file=path) from None
        if found[0] != APPLICATION_ID:
            raise InputError("this is not a feira node's state", file=path)
        if found[1] != FORMAT:
            raise InputError(f"the node's state has format {found[1]}", file=path, remedy="Upgrade feira.")

    def close(self) -> None:
        self._db.close()

    def keep(self, filings: Iterable[Filing], metered: list[Metered]) -> None:
        with self._writing():
            rows = [(filing.slot, filing.model_dump_json()) for filing in filings]
            self._db.executemany("REPLACE INTO filings VALUES (?, ?)", rows)
            if metered:
                learned = [
                    (m.slot, m.load_kwh, m.pv_kwh) for m in metered if None not in (m.load_kwh, m.pv_kwh)
                ]
                self._db.executemany("REPLACE INTO history VALUES (?, ?, ?)", learned)
                self._db.execute("DELETE FROM history WHERE slot < ?", [metered[-1].slot - DAYS * DAY])
            if self.meter_state:
                self._set("meter", json.dumps(self.meter_state()))

    def keep_receipt(self, receipt: Receipt, *, clears_filing: bool) -> None:
        with self._writing():
            row = receipt.slot, receipt.record, receipt.model_dump_json()
            before = self._saving_in(receipt.slot)
            # The first stays: a second receipt for one record could only be a rewritten history.
            self._db.execute("INSERT OR IGNORE INTO receipts VALUES (?, ?, ?)", row)
            # A running total, since it outlasts the receipts.
            self._set("savings", str(self.savings() + self._saving_in(receipt.slot) - before))
            self._db.execute("DELETE FROM receipts WHERE slot < ?", [receipt.slot - RECEIPT_DAYS * DAY])
            if clears_filing:
                self._db.execute("DELETE FROM filings WHERE slot = ?", [receipt.slot])

    def keep_charter(self, charter: Charter) -> None:
        with self._writing():
            self._set("charter", charter.model_dump_json(by_alias=True))

    def charter(self) -> Charter | None:
        text = self._get("charter")
        return Charter.model_validate_json(text) if text else None

    def meter(self) -> dict[str, Any] | None:
        text = self._get("meter")
        return json.loads(text) if text else None

    def savings(self) -> int:
        """Against the utility alone, in millionths, by each slot's latest receipt."""
        return int(self._get("savings") or 0)

    def filings(self) -> list[Filing]:
        return [
            Filing.model_validate_json(text) for (text,) in self._db.execute("SELECT filing FROM filings")
        ]

    def receipts(self, since: int = 0) -> list[Receipt]:
        rows = self._db.execute("SELECT receipt FROM receipts WHERE slot >= ? ORDER BY slot, record", [since])
        return [Receipt.model_validate_json(text) for (text,) in rows]

    def history(self) -> Iterable[tuple[int, float, float]]:
        return self._db.execute("SELECT slot, load_kwh, pv_kwh FROM history ORDER BY slot")

    def _saving_in(self, slot: int) -> int:
        query = "SELECT receipt FROM receipts WHERE slot = ? ORDER BY record DESC LIMIT 1"
        receipts = [Receipt.model_validate_json(text) for (text,) in self._db.execute(query, [slot])]
        return sum(receipt.utility_only - receipt.amount for receipt in receipts)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            remedy = "Free some disk space if it is full, or check the SD card."
            raise StoreError(
                f"cannot write the node's state: {error}", file=self._path, remedy=remedy
            ) from None

    def _set(self, name: str, value: str) -> None:
        self._db.execute("REPLACE INTO state VALUES (?, ?)", [name, value])

    def _get(self, name: str) -> str | None:
        row = self._db.execute("SELECT value FROM state WHERE name = ?", [name]).fetchone()
        return row[0] if row else None
