"""Reading the ledger."""

import operator
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from pydantic import ValidationError

from coordinator.ledger.records import (
    APPLICATION_ID,
    BODIES,
    FORMAT,
    NO_NODE,
    ROW_TABLES,
    Closing,
    LedgerError,
    MemberBody,
    Netting,
    Opening,
    Record,
    Rows,
    SlotBody,
    Tenure,
)
from coordinator.ledger.slots import SlotState
from coordinator.settlement.slot import Entry, Settlement
from protocol.model import Model

Body = TypeVar("Body", bound=Model)
KINDS = {model: kind for kind, model in BODIES.items()}
FOREVER = 2**62
_SUMS = ", ".join(f"sum({name})" for name in Entry._fields)
# CROSS JOIN, and the plus sign before a column, keep SQLite on the index of slots.
_ENTRIES = "FROM records CROSS JOIN entries USING (record) WHERE slot >= ? AND slot < ?"
# A repricing may change a slot's rules, so its latest record tells them for all its entries.
_RULES = """
    SELECT slot, max(record), json_extract(body, '$.scheme') IS 'connection' AS joint,
        json_extract(body, '$.main_meter') AS main, json_extract(body, '$.peak_charge') AS peak_charge,
        json_extract(body, '$.absent') AS absent
    FROM records WHERE slot >= :start AND slot < :end AND kind = 'slot' AND +record < :before {}
    GROUP BY slot"""
_CHANGED = "AND slot IN (SELECT slot FROM records WHERE record > :after AND record < :until)"
_RULED = f"""
    FROM ({_RULES}) CROSS JOIN records USING (slot) CROSS JOIN entries USING (record)
    WHERE +record < :before"""


class Connection(NamedTuple):
    """Of a slot that was settled behind one connection."""

    meter: str | None
    peak_charge: int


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
        if not 1 <= found[1] <= FORMAT:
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
        row = self.db.execute("SELECT * FROM records ORDER BY record DESC LIMIT 1").fetchone()
        if row is None:
            raise LedgerError("the ledger has no records", file=self.path)
        return Record(*row)

    def rows(self, record: int) -> Rows:
        queries = (
            f"SELECT * FROM {table} WHERE record = ? ORDER BY {order}" for table, order in ROW_TABLES.items()
        )
        return Rows(*([row[1:] for row in self.db.execute(query, [record])] for query in queries))

    def bodies(self, model: type[Body], *, after: int = -1, before: int = FOREVER) -> dict[int, Body]:
        """Those of one kind that belongs to no slot, by record, oldest first."""
        query = (
            "SELECT record, body FROM records WHERE slot IS NULL AND kind = ? AND record > ? AND record < ? "
            "ORDER BY record"
        )
        rows = self.db.execute(query, [KINDS[model], after, before]).fetchall()
        return {record: model.model_validate_json(text) for record, text in rows}

    def member_keys(self) -> dict[str, str | None]:
        """Each member's present key, or None if it has left."""
        return {body.member: body.key for body in self.bodies(MemberBody).values()}

    def keys_given(self, *, before: int) -> list[tuple[str, str]]:
        """Each member and key that was ever recorded, oldest first."""
        bodies = self.bodies(MemberBody, before=before).values()
        return [(body.member, body.key) for body in bodies if body.key]

    def tenures(self, *, before: int = FOREVER) -> dict[str, list[Tenure]]:
        """Each member's times of membership, oldest first.

        The first day of one without a node is typed in. So if it overlaps the last time, it mends that.
        """
        found: dict[str, list[Tenure]] = {}
        for record, body in self.bodies(MemberBody, before=before).items():
            held, since, until = found.setdefault(body.member, []), body.since, body.until
            if since is None:  # Format 1 has no dates, but the slots that were settled by then give them.
                present = held and held[-1].until is None
                since = held[-1].since if present else self._last_slot_before(record)
                if body.key is None:
                    until = self._last_slot_before(record) + self.opening().slot_minutes * 60
            if held and held[-1].since == since:
                held.pop()
            while held and body.key == NO_NODE and (held[-1].until is None or (since or 0) < held[-1].until):
                held.pop()
            held.append(Tenure(name=body.name, since=since, until=until))
        return found

    def closings(self, *, before: int = FOREVER) -> dict[int, Closing]:
        return self.bodies(Closing, before=before)

    def netted_since(self, *, before: int = FOREVER) -> int | None:
        bodies = list(self.bodies(Netting, before=before).values())
        return bodies[-1].since if bodies else None

    def _last_slot_before(self, record: int) -> int:
        query = "SELECT max(slot) FROM records WHERE record < ? AND kind = 'slot'"
        return int(self.db.execute(query, [record]).fetchone()[0] or 0)

    def state(self, slot: int, *, before: int = FOREVER) -> SlotState:
        state = SlotState()
        query = "SELECT * FROM records WHERE slot = ? AND record < ? ORDER BY record"
        for record in map(Record._make, self.db.execute(query, [slot, before]).fetchall()):
            state.replay(record, self.rows(record.record))
        return state

    def settlement(self, slot: int) -> Settlement | None:
        """A slot as it now stands, with its local price."""
        state = self.state(slot)
        return state.settlement() if state.terms else None

    def terms(self, start: int, end: int, *, before: int = FOREVER) -> dict[int, SlotBody]:
        """The body of each settled slot's latest record."""
        query = (
            "SELECT slot, body, max(record) FROM records "
            "WHERE slot >= ? AND slot < ? AND kind = 'slot' AND +record < ? GROUP BY slot"
        )
        rows = self.db.execute(query, [start, end, before])
        return {slot: SlotBody.model_validate_json(body) for slot, body, _ in rows}

    def settled_slots(self, start: int, end: int) -> list[int]:
        query = (
            "SELECT DISTINCT slot FROM records WHERE slot >= ? AND slot < ? AND kind = 'slot' ORDER BY slot"
        )
        return [slot for (slot,) in self.db.execute(query, [start, end])]

    def last_filed(self, member: str, *, before: int) -> int:
        """The last record with a reading from the member's node, or 0."""
        query = (
            "SELECT record FROM readings WHERE record < ? AND member = ? AND source = 'meter' "
            "ORDER BY record DESC LIMIT 1"
        )
        return int((self.db.execute(query, [before, member]).fetchone() or [0])[0])

    def span(self, *, before: int = FOREVER) -> tuple[int, int] | None:
        """The first and the last slot that were settled."""
        query = (
            "SELECT slot FROM records WHERE slot IS NOT NULL AND kind = 'slot' AND +record < ? "
            "ORDER BY slot {} LIMIT 1"
        )
        first, last = (self.db.execute(query.format(order), [before]).fetchone() for order in ("ASC", "DESC"))
        return (first[0], last[0]) if first else None

    def unsettled_from(self, slot: int) -> int:
        """It, or the next that is not settled. What a clock that is behind dates must not reach back."""
        query = "SELECT 1 FROM records WHERE slot = ? AND kind = 'slot'"
        step = self.opening().slot_minutes * 60
        while self.db.execute(query, [slot]).fetchone():
            slot += step
        return slot

    def totals(
        self, start: int = 0, end: int = FOREVER, *, after: int = -1, before: int = FOREVER
    ) -> dict[str, Entry]:
        """By member, over the slots from `start` up to `end`, corrections included.

        `after` and `before` narrow it to the records between those two.
        """
        query = f"SELECT member, {_SUMS} {_ENTRIES} AND +record > ? AND +record < ? GROUP BY member"
        return {member: Entry(*sums) for member, *sums in self.db.execute(query, [start, end, after, before])}

    def connections(self, start: int, end: int, *, before: int = FOREVER) -> dict[int, Connection | None]:
        """For each settled slot. None stands for another scheme."""
        query = f"SELECT slot, joint, main, peak_charge FROM ({_RULES.format('')})"
        rows = self.db.execute(query, {"start": start, "end": end, "before": before})
        return {slot: Connection(meter, rate or 0) if joint else None for slot, joint, meter, rate in rows}

    def totals_apart(
        self, start: int, end: int, *, after: int = -1, before: int = FOREVER
    ) -> dict[str, Entry]:
        """Like `totals`, over the slots in which each member had its own contract with the utility."""
        entries = _RULED.format(_CHANGED if after >= 0 else "")
        query = f"SELECT member, {_SUMS} {entries} AND NOT joint GROUP BY member"
        values = {"start": start, "end": end, "after": after, "until": before}
        now, was = (
            {member: Entry(*sums) for member, *sums in self.db.execute(query, values | {"before": edge})}
            for edge in (before, after + 1)
        )
        touched = self.totals(start, end, after=after, before=before) if was else now
        changes = {
            member: Entry(*map(operator.sub, now.get(member, Entry()), was.get(member, Entry())))
            for member in sorted({*now, *was})
        }
        return {member: change for member, change in changes.items() if member in touched or any(change)}

    def behind_main_meter(
        self, start: int, end: int, *, before: int = FOREVER
    ) -> tuple[dict[str, Entry], Entry]:
        """The totals of the other slots: the members', and the main meter's."""
        query = f"SELECT nullif(member, main) AS whose, {_SUMS} {_RULED.format('')} AND joint GROUP BY whose"
        rows = self.db.execute(query, {"start": start, "end": end, "before": before})
        found = {member: Entry(*sums) for member, *sums in rows}
        main = found.pop(None, Entry())
        return found, main

    def main_meter_imports(self, start: int, end: int, *, before: int = FOREVER) -> dict[int, int]:
        """In Wh, for each slot in which it was read."""
        query = (
            f"SELECT slot, sum(import_wh - bought_wh) {_RULED.format('')} AND joint "
            "AND main NOT IN (SELECT value FROM json_each(absent)) GROUP BY slot HAVING max(member = main)"
        )
        return dict(self.db.execute(query, {"start": start, "end": end, "before": before}))

    def slots_read(self, start: int, end: int, *, before: int = FOREVER) -> dict[str, int]:
        """By member, how many of the slots from `start` up to `end` have its reading."""
        query = (
            "SELECT member, count(DISTINCT slot) FROM records CROSS JOIN readings USING (record) "
            "WHERE slot >= ? AND slot < ? AND +record < ? GROUP BY member"
        )
        return dict(self.db.execute(query, [start, end, before]))

    def slots_of(self, member: str, start: int, end: int, *, before: int = FOREVER) -> set[int]:
        """Those that have a reading of the member."""
        query = (
            "SELECT slot FROM records CROSS JOIN readings USING (record) "
            "WHERE slot >= ? AND slot < ? AND +record < ? AND member = ?"
        )
        return {slot for (slot,) in self.db.execute(query, [start, end, before, member])}

    def nets(self, start: int) -> list[tuple[int, str, int]]:
        """Slot, member, and its imports less exports in Wh, in order."""
        query = f"SELECT slot, member, sum(import_wh - export_wh) {_ENTRIES} GROUP BY slot, member"
        return self.db.execute(query, [start, FOREVER]).fetchall()

    def nets_of(self, member: str, start: int, *, before: int) -> dict[int, int]:
        query = (
            f"SELECT slot, sum(import_wh - export_wh) {_ENTRIES} AND +record < ? AND member = ? GROUP BY slot"
        )
        return dict(self.db.execute(query, [start, FOREVER, before, member]))

    def changes(self, after: int, before: int) -> list[tuple[int, str, int]]:
        """Slot, member, and what each record between those two added to its net."""
        query = (
            "SELECT slot, member, import_wh - export_wh FROM records CROSS JOIN entries USING (record) "
            "WHERE record > ? AND record < ?"
        )
        return self.db.execute(query, [after, before]).fetchall()

    def by_slot(self, start: int, end: int, member: str | None = None) -> list[SlotTotal]:
        """One member's entries for each slot, or the whole community's."""
        whose, values = ("", []) if member is None else ("AND member = ?", [member])
        query = f"SELECT slot, {_SUMS} {_ENTRIES} {whose} GROUP BY slot"
        return [
            SlotTotal(slot, Entry(*sums)) for slot, *sums in self.db.execute(query, [start, end, *values])
        ]
