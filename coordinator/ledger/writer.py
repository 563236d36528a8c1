"""Appending to the ledger. Nothing in it is ever changed or removed."""

import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Self

from coordinator.ledger.books import FOREVER, KINDS, Books
from coordinator.ledger.records import (
    FORMAT,
    ROW_TABLES,
    SCHEMA,
    LedgerError,
    MemberBody,
    Opening,
    Record,
    Rows,
    SlotBody,
    Tenure,
    body_text,
    digest,
    head_text,
    reading_row,
    trade_row,
)
from coordinator.ledger.slots import POOLED, Evidence, SlotState
from coordinator.settlement.slot import Settlement
from coordinator.settlement.terms import Rates, Terms
from protocol.charter import Charter
from protocol.evidence import Reading, Trade, record_text
from protocol.model import Model
from protocol.signing import Signer


class Ledger(Books):
    """Each method is one transaction, which checks the head afresh. So several processes may append."""

    def __init__(self, path: Path, signer: Signer, *, durable: bool = True) -> None:
        """One that is not `durable` does not wait for the disk, and may not outlast a power cut."""
        super().__init__(path, writable=True)
        self._signer = signer
        opening = self.opening()
        self.community = opening.community
        if opening.key != signer.public_key:
            raise LedgerError("this ledger belongs to another coordinator's key", file=path)
        self._sound_head: object = None
        try:
            with self.snapshot():
                self._check_head()
            self.db.execute("PRAGMA journal_mode = WAL")  # A restored backup comes without it.
            if not durable:
                self.db.execute("PRAGMA synchronous = OFF")
        except sqlite3.Error as error:
            raise LedgerError(f"cannot write to the ledger: {error}", file=path) from None

    @classmethod
    def create(cls, path: Path, charter: Charter, signer: Signer, *, durable: bool = True) -> Self:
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
        return cls(path, signer, durable=durable)

    def register(
        self, keys: Mapping[str, str], tenures: Mapping[str, Tenure] | None = None, slot: int = 0
    ) -> None:
        """Record whoever has joined, left or changed. Old keys go on vouching for old records.

        Who comes or goes without a date does so in `slot`. A day that moves settles those slots again.
        """
        with self.transaction():
            known, held = self.member_keys(), self.tenures()
            for member in sorted({*known, *keys}):
                given, last = (tenures or {}).get(member), held[member][-1] if member in held else None
                tenure = _next_tenure(last, given, known.get(member) is not None, member in keys, slot)
                if (known.get(member), last) != (keys.get(member), tenure):
                    self.note(MemberBody(member=member, key=keys.get(member), **dict(tenure)))
                    if last and len(self.tenures()[member]) <= len(held[member]):  # The same membership.
                        self._move_days(member, last, tenure)

    def register_one(self, member: str, key: str | None, tenure: Tenure | None, slot: int = 0) -> None:
        """Like `register`, with everyone else as they are. Without a key, the member leaves."""
        with self.transaction():
            keys = {m: each for m, each in (self.member_keys() | {member: key}).items() if each is not None}
            tenures = {m: held[-1] for m, held in self.tenures().items() if m in keys}
            self.register(keys, tenures | ({member: tenure} if tenure else {}), slot)

    def set_leaving(self, member: str, until: int | None) -> None:
        """Like `register`, for one member. One that is not yet on record is left to that."""
        with self.transaction():
            if (key := self.member_keys().get(member)) is not None:
                last = self.tenures()[member][-1]
                if (tenure := last.model_copy(update={"until": until})) != last:
                    self.note(MemberBody(member=member, key=key, **dict(tenure)))
                    self._move_days(member, last, tenure)

    def record_trades(self, slot: int, terms: Terms, trades: list[Trade]) -> bool:
        """Trades that the coordinator made, ahead of delivery. False if the slot already has some."""
        with self.transaction():
            state = self.state(slot)
            if state.trades or state.terms:
                return False
            rows = Rows([], [trade_row(trade) for trade in state.admit([], trades)[1]], [])
            self.append("trades", slot, body_text(terms), rows)
            return True

    def settle(
        self,
        slot: int,
        terms: Terms,
        readings: Iterable[Reading | Evidence],
        trades: Iterable[Trade],
        now: float | None = None,
    ) -> tuple[SlotState, Settlement | None]:
        """Settle a slot, or correct it on the terms that it has.

        The caller has checked the signatures. What the ledger already holds changes nothing, and then no
        settlement is returned.
        """
        with self.transaction():
            state = self.state(slot)
            state.freeze()
            evidence, trades = state.admit(map(Evidence.of, readings), trades)
            if state.latest and not evidence and not trades:
                return state, None
            found = state.adopt(state.terms or terms)
            return state, self._book(slot, state, evidence, trades, found, at=now and int(now))

    def reprice(self, slot: int, rates: Rates) -> SlotState:
        with self.transaction():
            state = self.state(slot)
            if state.reprice(rates):
                self._book(slot, state, [], [], reason="repriced")
            return state

    def restate(self, slot: int, terms: Terms) -> SlotState:
        """Under other rules, and the tariff that comes with them."""
        with self.transaction():
            state = self.state(slot)
            if state.restate(terms):
                self._book(slot, state, [], [], reason="repriced")
            return state

    def take_split(self, slot: int, split: Mapping[str, int]) -> SlotState:
        """The Wh that each member received, by the grid operator's account. The rest received none."""
        with self.transaction():
            state = self.state(slot)
            if state.take_split({member: wh for member, wh in sorted(split.items()) if wh}):
                self._book(slot, state, [], [], reason="split")
            return state

    def remeter(self, slot: int) -> SlotState:
        with self.transaction():
            state = self.state(slot)
            if state.remeter():
                self._book(slot, state, [], [], reason="remetered")
            return state

    def give_way(self) -> None:
        """Between the transactions of long work. Another writer only looks in every tenth of a second."""
        if not self.db.in_transaction:
            time.sleep(0.1)

    def vouch_for(self, reading: Reading) -> Reading:
        """Signs a reading that came from the utility."""
        return reading.signed(self.community, self._signer)

    def note(self, body: Model) -> Record:
        """A record that belongs to no slot."""
        with self.transaction():
            return self.append(KINDS[type(body)], None, body_text(body))

    def append(self, kind: str, slot: int | None, body: str, rows: Rows | None = None) -> Record:
        """Within a `transaction`."""
        if self.db.execute("PRAGMA user_version").fetchone()[0] < FORMAT:
            self.db.execute(f"PRAGMA user_version = {FORMAT}")  # That is the whole migration.
        record = _append(self.db, self._signer, self.community, kind, slot, body, rows or Rows([], [], []))
        self._sound_head = record.hash, self.db.execute("SELECT * FROM head").fetchall()
        return record

    def _book(
        self,
        slot: int,
        state: SlotState,
        evidence: list[Evidence],
        trades: list[Trade],
        found: Settlement | None = None,
        **about: Any,
    ) -> Settlement:
        assert state.terms
        settlement, entries = state.resettle(found)
        body = SlotBody.model_validate(
            dict(state.terms)
            | about
            | {
                "qualities": {e.reading.member: e.quality for e in evidence if e.quality not in POOLED},
                "only": {e.reading.member: e.only for e in evidence if e.only},
                "absent": state.absent,
            }
        )
        rows = Rows([reading_row(e.reading) for e in evidence], [trade_row(t) for t in trades], entries)
        state.latest = self.append("slot", slot, body_text(body), rows)
        return settlement

    def _move_days(self, member: str, before: Tenure, after: Tenure) -> None:
        starts = sorted(each.since or 0 for each in (before, after))
        ends = sorted(FOREVER if each.until is None else each.until for each in (before, after))
        for slot in sorted({*self.settled_slots(*starts), *self.settled_slots(*ends)}):
            state = self.state(slot)
            involved = member in state.registers or any(member in pair for pair in state.trades)
            if involved and (member in state.absent) == after.covers(slot):
                state.freeze()
                state.absent = tuple(sorted(set(state.absent) ^ {member}))
                self._book(slot, state, [], [], reason="membership")

    def _check_head(self) -> None:
        """Were we to sign on top of a chain that was cut, the cut would verify ever after."""
        last, head = self.head(), self.db.execute("SELECT * FROM head").fetchall()
        if (last.hash, head) == self._sound_head:
            return
        if head != [(last.record, self._signer.sign(head_text(self.community, last.record, last.hash)))]:
            raise LedgerError(
                "the ledger was cut short: its last record is not the last that was signed",
                file=self.path,
                remedy="Keep this file, and restore a backup as docs/books.md describes.",
            )
        self._sound_head = last.hash, head

    @contextmanager
    def transaction(self, *, keep: bool = True) -> Iterator[None]:
        """One within another is part of that one. Without `keep` it is a trial, and leaves nothing."""
        if self.db.in_transaction:
            yield
            return
        try:
            try:
                self.db.execute("BEGIN IMMEDIATE")
                self._check_head()
                yield
                self.db.execute("COMMIT" if keep else "ROLLBACK")
            finally:
                if self.db.in_transaction:
                    self.db.execute("ROLLBACK")
        except sqlite3.OperationalError as error:
            remedy = "Nothing is damaged. Free some disk space if it is full; settlement then goes on."
            raise LedgerError(f"cannot write to the ledger: {error}", file=self.path, remedy=remedy) from None


def _next_tenure(last: Tenure | None, given: Tenure | None, was_in: bool, is_in: bool, slot: int) -> Tenure:
    """A date of joining that is new means that the member has come back; but see `Books.tenures`."""
    if last and not is_in and given is None:
        return last.model_copy(update={"until": min(slot, last.until or slot)}) if was_in else last
    given = given or Tenure()
    if given.since is not None:
        return given
    goes_on = last is not None and (was_in or (last.until is not None and given.until is not None))
    return given.model_copy(update={"since": last.since if last and goes_on else slot})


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
