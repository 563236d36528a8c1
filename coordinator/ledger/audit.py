"""Checks every signature and link in a ledger, and recomputes every settlement."""

import multiprocessing
import signal
import sqlite3
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from coordinator.ledger.books import Books
from coordinator.ledger.records import (
    BODIES,
    ROW_TABLES,
    Adjustment,
    Closing,
    LedgerError,
    Loss,
    MemberBody,
    Netting,
    Opening,
    Record,
    Remittance,
    Rows,
    SlotBody,
    digest,
    head_text,
    trade_of,
)
from coordinator.ledger.slots import SlotState, evidence_in
from coordinator.settlement.slot import Entry
from protocol.evidence import record_text
from protocol.messages import Receipt
from protocol.signing import verifies

STRETCH = 100  # Records that are checked at one go.
# Below this size, starting processes takes longer than they save.
PARALLEL_BYTES = 8 * 2**20


@dataclass
class Audit:
    """`fault` is the first thing found wrong, in `record`, which belongs to `slot` if it has one."""

    opening: Opening | None = None
    records: int = 0
    slots: int = 0
    fault: str | None = None
    record: int | None = None
    slot: int | None = None
    receipts: int = 0
    losses: int = 0  # How often a member proved that an older copy had been put back.
    receipts_lost: int = 0  # Of records that the ledger owns to have lost, and whose slots it has again.

    @property
    def ok(self) -> bool:
        return self.fault is None


class _Fault(Exception):
    pass


def verify(
    path: Path,
    *,
    key: str | None = None,
    receipts: Iterable[Receipt] = (),
    workers: int = 1,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Audit:
    """`key` demands that coordinator. A node's `receipts` expose one that rewrote or cut its history.

    More than one of `workers` spreads a large ledger over that many processes.
    """
    audit = Audit(record=0)
    with Books(path) as books, _noting_fault(audit):
        books.db.execute("BEGIN")  # One view, whatever a running coordinator appends meanwhile.
        audit.opening = opening = books.opening()
        if key not in (None, opening.key):
            raise _Fault("the ledger is signed by another key than the one demanded")
        _check_chain(books, opening, audit, workers, progress)
        _check_ends(books, opening, audit)
        losses = list(books.bodies(Loss).values())
        audit.losses = len(losses)
        for receipt in receipts:
            audit.record, audit.slot = receipt.record, receipt.slot
            audit.receipts_lost += not _check_receipt(books, opening, receipt, losses)
            audit.receipts += 1
        audit.record = audit.slot = None
    return audit


@contextmanager
def _noting_fault(audit: Audit) -> Iterator[None]:
    try:
        yield
    except _Fault as fault:
        audit.fault = str(fault)
    except LedgerError as error:
        audit.fault = error.cause
    except (sqlite3.DatabaseError, ValueError, TypeError, KeyError) as error:
        audit.fault = f"a record cannot be read ({type(error).__name__}: {str(error).splitlines()[0]})"


def _check_chain(
    books: Books, opening: Opening, audit: Audit, workers: int, progress: Callable[[int, int], None]
) -> None:
    """A stretch trusts the records before it. That is sound, since only the earliest fault is reported."""
    (count,) = books.db.execute("SELECT count(*) FROM records").fetchone()
    stretches = [range(first, min(first + STRETCH, count)) for first in range(0, count, STRETCH)]
    with ExitStack() as stack:
        parts: Iterable[Audit] = (_Auditor(books, opening).check(stretch) for stretch in stretches)
        if workers > 1 and books.path.stat().st_size >= PARALLEL_BYTES:
            ignore_ctrl_c = signal.SIGINT, signal.SIG_IGN
            pool = ProcessPoolExecutor(
                workers, multiprocessing.get_context("spawn"), signal.signal, ignore_ctrl_c
            )
            stack.callback(pool.shutdown, cancel_futures=True)
            parts = pool.map(partial(_check_apart, books.path, opening), stretches)
        for part in parts:
            audit.records, audit.slots = audit.records + part.records, audit.slots + part.slots
            audit.record, audit.slot = part.record, part.slot
            if part.fault:
                raise _Fault(part.fault)
            progress(audit.records, count)


def _check_apart(path: Path, opening: Opening, stretch: range) -> Audit:
    with Books(path) as books:
        books.db.execute("BEGIN")
        return _Auditor(books, opening).check(stretch)


def _check_ends(books: Books, opening: Opening, audit: Audit) -> None:
    last, head = books.head(), books.db.execute("SELECT * FROM head").fetchall()
    text = head_text(opening.community, last.record, last.hash)
    if len(head) != 1 or head[0][0] != last.record or not _signed(opening.key, text, head[0][1]):
        raise _Fault("this is not the last record that was signed: the ledger was cut short")
    audit.record = audit.slot = None
    for table in ROW_TABLES:
        if books.db.execute(
            f"SELECT 1 FROM {table} WHERE record NOT IN (SELECT record FROM records)"
        ).fetchone():
            raise _Fault(f"the table of {table} has rows that no record vouches for")
    # Bills find their slots through an index, which no hash covers.
    if books.db.execute("PRAGMA integrity_check(records)").fetchone() != ("ok",):
        raise _Fault("the index of slots does not match the records")


def _check_receipt(books: Books, opening: Opening, receipt: Receipt, losses: list[Loss]) -> bool:
    """Whether its record is still there."""
    if not verifies(
        opening.key, record_text(opening.community, receipt.record, receipt.hash), receipt.signature
    ):
        raise _Fault("a receipt was not signed by this ledger's coordinator")
    record = books.record(receipt.record)
    if record is None or record.hash != receipt.hash:
        owned = any(
            one.member == receipt.member and one.after < receipt.record <= one.up_to for one in losses
        )
        state = books.state(receipt.slot)
        if owned and (receipt.member in state.registers or (state.terms and not receipt.utility_only)):
            return False
    if record is None:
        raise _Fault("the coordinator signed a receipt for a record that is gone: the history was cut")
    if record.hash != receipt.hash:
        raise _Fault("the coordinator signed a receipt for another record: the history was rewritten")
    booked = books.totals(receipt.slot, receipt.slot + 1, before=receipt.record + 1)
    if record.slot != receipt.slot or booked.get(receipt.member, Entry()).amount != receipt.amount:
        raise _Fault(f"a receipt of {receipt.member} shows another amount than the ledger")
    return True


def _signed(key: str, text: bytes, signature: str) -> bool:
    """For signatures that no hash covers. Base64 has spare bits, and a change to those is a change too."""
    return verifies(key, text, signature) and b64encode(b64decode(signature)).decode() == signature


class _Auditor:
    def __init__(self, books: Books, opening: Opening) -> None:
        self._books, self._opening, self._audit = books, opening, Audit()
        self._keys: dict[str, list[str]] = defaultdict(list)  # Newest first.

    def check(self, stretch: range) -> Audit:
        audit = self._audit
        with _noting_fault(audit):
            for member, key in self._books.keys_given(before=stretch.start):
                self._keys[member].insert(0, key)
            before = self._books.record(stretch.start - 1)
            previous = before.hash if before else ""
            for number in stretch:
                audit.record, audit.slot = number, None
                record = self._books.record(number)
                if record is None:
                    audit.slot = self._slot_of_stray(previous)
                    raise _Fault("the chain is broken: this record is missing")
                audit.slot = record.slot if isinstance(record.slot, int) else None
                if record.previous != previous:
                    raise _Fault("the chain is broken: this record does not follow the one before")
                self._check_record(record)
                audit.records, previous = audit.records + 1, record.hash
        return audit

    def _slot_of_stray(self, previous: str) -> int | None:
        """The slot of a record that was renumbered, or else of the one after the gap."""
        query = "SELECT slot FROM records WHERE previous = ? OR record > ? ORDER BY previous != ?, record"
        found = self._books.db.execute(query, [previous, self._audit.record, previous]).fetchone()
        return found[0] if found and isinstance(found[0], int) else None

    def _check_record(self, record: Record) -> None:
        opening, rows = self._opening, self._books.rows(record.record)
        if digest(*record[:5], rows) != record.hash:
            raise _Fault("its contents do not match its hash")
        text = record_text(opening.community, record.record, record.hash)
        if not _signed(opening.key, text, record.signature):
            raise _Fault("the coordinator's signature does not hold")
        if record.kind in ("slot", "trades") and record.slot is not None:
            self._check_slot(record, record.slot, rows)
        elif any(rows) or record.slot is not None:
            raise _Fault(f"a record of kind {record.kind!r} holds a slot's rows")
        elif record.kind not in BODIES:
            raise _Fault(f"there is no kind of record {record.kind!r}")
        else:
            self._check_body(record)

    def _check_body(self, record: Record) -> None:
        body, books = BODIES[record.kind].model_validate_json(record.body), self._books
        if isinstance(body, MemberBody) and body.key:
            self._keys[body.member].insert(0, body.key)
        elif isinstance(body, Closing | Netting):
            self._check_billing(record)
        elif isinstance(body, Remittance) and body.closing not in books.closings(before=record.record):
            raise _Fault("it is a payment on a bill that was not final")
        elif isinstance(body, Adjustment) and not {body.payee, *body.amounts} <= {
            None,
            *books.tenures(before=record.record),
        }:
            raise _Fault("it adjusts the account of someone who was never a member")

    def _check_billing(self, record: Record) -> None:
        closings = self._books.closings(before=record.record).values()
        closed_to = max((closing.end for closing in closings), default=None)
        since = self._books.netted_since(before=record.record)
        if record.kind == "netting":
            moved = Netting.model_validate_json(record.body).since
            if closed_to is not None and min(moved, moved if since is None else since) < closed_to:
                raise _Fault("it changes whether a closed period is payable")
            return
        closing = Closing.model_validate_json(record.body)
        if closed_to not in (None, closing.start) or closing.end <= closing.start:
            raise _Fault("it closes a period that does not follow the one before")
        if closing.payable != (since is not None and since <= closing.start):
            raise _Fault("whether the period is payable does not follow from the confirmed netting")

    def _check_slot(self, record: Record, slot: int, rows: Rows) -> None:
        community, state = self._opening.community, self._books.state(slot, before=record.record)
        body = SlotBody.model_validate_json(record.body)
        evidence = evidence_in(slot, body, rows)
        readings = [each.reading for each in evidence]
        trades = [trade_of(slot, row) for row in rows.trades]
        if record.kind == "trades":
            if readings or rows.entries or state.terms or state.trades:
                raise _Fault("the coordinator made trades after the slot was cleared or settled")
            return
        for reading in readings:
            keys = [self._opening.key] if reading.source == "utility" else self._keys[reading.member]
            if not _signed_by_one(keys, reading.text(community), reading.signature):
                raise _Fault(f"the signature on the reading of {reading.member} does not hold")
        for trade in trades:
            for member in trade.pair:
                if not _signed_by_one(self._keys[member], trade.text(community), trade.signature_of(member)):
                    raise _Fault(f"the signature on a trade of {member} does not hold")
        self._audit.slots += state.terms is None
        if body.price is not None:
            state.freeze()
        if state.admit(evidence, trades) != (evidence, trades):
            raise _Fault("it counts a reading or a trade twice")
        self._follow_terms(record, slot, state, body)
        if state.resettle()[1] != rows.entries:
            raise _Fault("its entries are not what its readings and trades settle to")

    def _follow_terms(self, record: Record, slot: int, state: SlotState, body: SlotBody) -> None:
        if changed := set(state.absent) ^ set(body.absent):
            tenures = self._books.tenures(before=record.record)
            for member in changed:
                if any(each.covers(slot) for each in tenures.get(member, ())) == (member in body.absent):
                    raise _Fault(f"whether it counts {member} does not follow from the membership")
            state.absent = body.absent
        if state.terms is None and body.price is None:
            state.terms = body.terms  # Format 1.
        elif state.terms is None:
            state.adopt(body.terms.model_copy(update={"price": None}))
            if state.terms != body.terms:
                raise _Fault("its price is not what the meters and the negotiation give")
        elif body.reason == "repriced":
            if not state.restate(body.terms):
                state.reprice(body.rates)
        elif body.reason == "split":
            state.take_split(body.split or {})
        elif body.reason == "remetered" and not state.remeter():
            raise _Fault("it makes the price anew, although the readings do not move it")
        state.welcome()
        if state.terms != body.terms:
            raise _Fault("a correction changes the terms that the slot was settled on")


def _signed_by_one(keys: list[str], text: bytes, signature: str | None) -> bool:
    return any(verifies(key, text, signature or "") for key in keys)
