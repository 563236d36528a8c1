"""Reading the ledger."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from pydantic import ValidationError

from coordinator.ledger.records import (
    APPLICATION_ID,
    FORMAT,
    ROW_TABLES,
    Closing,
    LedgerError,
    Netting,
    Opening,
    Record,
    Rows,
    SlotState,
    reading_of,
    trade_of,
)
from coordinator.settlement.slot import Entry, Settlement, Terms, settle

FOREVER = 2**62
_SUMS = ", ".join(f"sum({name})" for name in Entry._fields)
# CROSS JOIN, and the plus sign before a column, keep SQLite on the index of slots.
_ENTRIES = "FROM records CROSS JOIN entries USING (record) WHERE slot >= ? AND slot < ?"


class SlotTotal(NamedTuple):
    slot: int
    entry: Entry


class Books:
    """A connection to a ledger. It is safe beside a running coordinator, and belongs to one thread."""

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        if not path.is_file():
            raise LedgerError("there is no such ledger", file=path)
        try:
            uri = f"{path.resolve().as_uri()}?mode=rw"
            self.db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=10)
            self.db.text_factory = lambda text: text.decode(errors="replace")
            self.db.execute("PRAGMA synchronous = FULL" if writable else "PRAGMA query_only = ON")
            found = self.db.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()
        except sqlite3.Error as error:
            raise LedgerError(f"cannot open the ledger: {error}", file=path) from None
        if found[0] != APPLICATION_ID:
            raise LedgerError("this is not a feira ledger", file=path)
        if found[1] != FORMAT:
            raise LedgerError(f"the ledger has format {found[1]}", file=path, remedy="Upgrade feira.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """One view for several reads, whatever a running coordinator appends meanwhile."""
        if self.db.in_transaction:
            yield
            return
        self.db.execute("BEGIN")
        try:
            yield
        except (sqlite3.DatabaseError, ValidationError):
            raise LedgerError(
                "the ledger is damaged", file=self.path, remedy="feira ledger verify says where."
            ) from None
        finally:
            self.db.rollback()

    def opening(self) -> Opening:
        try:
            first = self.record(0)
            return Opening.model_validate_json(first.body if first else "")
        except (ValidationError, sqlite3.DatabaseError):
            raise LedgerError("the ledger's opening record is damaged", file=self.path) from None

    def record(self, number: int) -> Record | None:
        row = self.db.execute("SELECT * FROM records WHERE record = ?", [number]).fetchone()
        return Record(*row) if row else None

    def head(self) -> Record:
        return Record(*self.db.execute("SELECT * FROM records ORDER BY record DESC LIMIT 1").fetchone())

    def rows(self, record: int) -> Rows:
        queries = (
            f"SELECT * FROM {table} WHERE record = ? ORDER BY {order}" for table, order in ROW_TABLES.items()
        )
        return Rows(*([row[1:] for row in self.db.execute(query, [record])] for query in queries))

    def member_keys(self) -> dict[str, str | None]:
        """Each member's present key, or None if it has left."""
        bodies = (json.loads(text) for _, text in self._bodies("member"))
        return {body["member"]: body["key"] for body in bodies}

    def keys_given(self, *, before: int) -> list[tuple[str, str]]:
        """Each member and key that was ever recorded, oldest first."""
        bodies = (json.loads(text) for _, text in self._bodies("member", before))
        return [(body["member"], body["key"]) for body in bodies if body["key"]]

    def closings(self, *, before: int = FOREVER) -> dict[int, Closing]:
        """By record, oldest first."""
        return {record: Closing.model_validate_json(body) for record, body in self._bodies("close", before)}

    def netted_since(self, *, before: int = FOREVER) -> int | None:
        bodies = self._bodies("netting", before)
        return Netting.model_validate_json(bodies[-1][1]).since if bodies else None

    def _bodies(self, kind: str, before: int = FOREVER) -> list[tuple[int, str]]:
        query = (
            "SELECT record, body FROM records WHERE slot IS NULL AND kind = ? AND record < ? ORDER BY record"
        )
        return self.db.execute(query, [kind, before]).fetchall()

    def state(self, slot: int, *, before: int = FOREVER) -> SlotState:
        state = SlotState()
        query = "SELECT * FROM records WHERE slot = ? AND record < ? ORDER BY record"
        for record in map(Record._make, self.db.execute(query, [slot, before]).fetchall()):
            rows = self.rows(record.record)
            state.admit(
                [reading_of(slot, row) for row in rows.readings], [trade_of(slot, row) for row in rows.trades]
            )
            if record.kind == "slot":
                state.terms, state.latest = state.terms or Terms.model_validate_json(record.body), record
            for member, *change in rows.entries:
                earlier = state.entries.get(member, Entry())
                state.entries[member] = Entry(*(a + b for a, b in zip(earlier, change, strict=True)))
        return state

    def settlement(self, slot: int) -> Settlement | None:
        """A slot as it now stands, with its local price."""
        state = self.state(slot)
        return settle(state.terms, state.readings.values(), state.trades.values()) if state.terms else None

    def span(self) -> tuple[int, int] | None:
        """The first and the last slot that were settled."""
        query = "SELECT slot FROM records WHERE slot IS NOT NULL AND kind = 'slot' ORDER BY slot {} LIMIT 1"
        first, last = (self.db.execute(query.format(order)).fetchone() for order in ("ASC", "DESC"))
        return (first[0], last[0]) if first else None

    def totals(
        self, start: int = 0, end: int = FOREVER, *, after: int = -1, before: int = FOREVER
    ) -> dict[str, Entry]:
        """By member, over the slots from `start` up to `end`, corrections included.

        `after` and `before` narrow it to the records between those two.
        """
        query = f"SELECT member, {_SUMS} {_ENTRIES} AND +record > ? AND +record < ? GROUP BY member"
        return {member: Entry(*sums) for member, *sums in self.db.execute(query, [start, end, after, before])}

    def slots_read(self, start: int, end: int, *, before: int = FOREVER) -> dict[str, int]:
        """By member, how many of the slots from `start` up to `end` have its reading."""
        query = (
            "SELECT member, count(DISTINCT slot) FROM records CROSS JOIN readings USING (record) "
            "WHERE slot >= ? AND slot < ? AND +record < ? GROUP BY member"
        )
        return dict(self.db.execute(query, [start, end, before]))

    def by_slot(self, start: int, end: int, member: str | None = None) -> list[SlotTotal]:
        """One member's entries for each slot, or the whole community's."""
        whose, values = ("", []) if member is None else ("AND member = ?", [member])
        query = f"SELECT slot, {_SUMS} {_ENTRIES} {whose} GROUP BY slot"
        return [
            SlotTotal(slot, Entry(*sums)) for slot, *sums in self.db.execute(query, [start, end, *values])
        ]
