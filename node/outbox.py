"""Readings and trades that the coordinator has yet to receipt.

A slot's filing is amended, saved, sent, and sent again until a receipt bears its revision. Nothing is sent
before it is saved, so a restart never files one kWh in two slots.

Either side may be put back from a backup. If the ledger is, it recalls the filings that it lost, which the
store still has. If the node is, it counts again what it had filed, and spreads it differently over the slots.
Receipts then say what the ledger keeps, and the difference is taken out of the estimates that were booked.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from node.devices.home import Metered
from node.store import Store, StoreError, Unbooked
from protocol.amounts import apportion
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Reading, Trade, record_text
from protocol.messages import Filing, Message, Proof, Recall, Receipt, Refusal
from protocol.signing import Signer, verifies

log = logging.getLogger(__name__)

SLIGHT_WH = 50  # A reading that takes up more of a difference than this is an estimate.
BATCH = 48  # A node that was long away catches up by this many slots at a time, so as not to flood.


class Outbox:
    """`error` says why the store cannot be written, for as long as that lasts."""

    def __init__(self, member: str, signer: Signer, store: Store | None) -> None:
        self._member, self._signer, self._store = member, signer, store
        self.filings = {filing.slot: filing for filing in store.filings()} if store else {}
        self._sent_at: dict[int, float] = {}
        self._unsaved: set[int] = set()
        self._metered: list[Metered] = []
        self._unbooked = store.unbooked() if store else Unbooked()
        self._refused_for = ""
        self.error: StoreError | None = None

    def add_readings(self, metered: list[Metered], now: float) -> None:
        """Also saves the trades that were added since the last call."""
        # While estimates await their receipts, the whole difference is not known.
        evening = any(self._unbooked[:2]) and not any(filing.estimated for filing in self.filings.values())
        if evening and self._store:
            with suppress(StoreError):  # Saving tells of that.
                self._even_out(self._store.estimates(self._unbooked.since), now)
        for slot in metered:
            reading = Reading(
                member=self._member, slot=slot.slot, import_wh=slot.import_wh, export_wh=slot.export_wh
            )
            self._amend(slot.slot, now, reading=reading, estimated=slot.estimated)
            if evening:
                self._even_out([self.filings[slot.slot]], now)
        self._metered += metered
        if self._unsaved or self.error:
            self.save()

    def save(self) -> bool:
        """With the meter's state. If that fails, all stays in memory for the next attempt."""
        try:
            if self._store:
                self._store.keep(
                    [self.filings[slot] for slot in self._unsaved], self._metered, self._unbooked
                )
        except StoreError as error:
            self._fail(error)
            return False
        if self.error:
            log.warning("the node's state can be written again")
        self._unsaved, self._metered, self.error = set(), [], None
        return True

    def add_trade(self, trade: Trade, now: float) -> None:
        earlier = self.filings[trade.slot].trades if trade.slot in self.filings else ()
        self._amend(trade.slot, now, trades=(*earlier, trade))

    def due(self, charter: Charter, now: float, *, awaiting: int | None) -> list[Message]:
        """Past slots' filings that were not sent lately. That of `awaiting` waits for its reading."""
        slots = [
            slot
            for slot, filing in self.filings.items()
            if (filing.reading or (slot + charter.calendar.slot_seconds <= now and slot != awaiting))
            # After a crash an unsaved slot is counted afresh, and its energy may fall into other slots.
            and slot not in self._unsaved
            and now - self._sent_at.get(slot, 0) > 2 * charter.pace.grace_seconds
        ]
        # The newest goes first, since its slot's deadline is the one still running.
        slots = sorted(slots, key=lambda slot: (self._sent_at.get(slot, 0), -slot))[:BATCH]
        self._sent_at |= dict.fromkeys(slots, now)
        proof = self._proof() if slots else None
        return [self._signed(self.filings[slot], charter, now, proof) for slot in slots]

    def take_receipt(self, receipt: Receipt, charter: Charter) -> None:
        filing = self.filings.get(receipt.slot)
        if filing is None:
            raise Dropped("replayed")
        clears = receipt.revision == filing.revision
        if self._store:
            text = record_text(charter.id, receipt.record, receipt.hash)
            if not verifies(charter.coordinator_key, text, receipt.signature):
                raise Dropped("forged")
            kept, unbooked = _as_booked(filing, receipt, self._unbooked) if clears else (None, self._unbooked)
            with self._writing():
                self._store.keep_receipt(
                    receipt, clears=kept, unbooked=unbooked if receipt.booked_wh else None
                )
            self._unbooked = unbooked
        if clears:
            self._forget(receipt.slot)

    def take_refusal(self, refusal: Refusal) -> None:
        filing = self.filings.get(refusal.slot)
        if filing is None or filing.revision != refusal.revision:
            raise Dropped("replayed")
        if self._store:
            with self._writing():
                self._store.put_away(filing.model_copy(update={"estimated": False}))
        self._forget(refusal.slot)
        if refusal.reason != self._refused_for:
            log.warning("the coordinator refuses a %s. Check this computer's clock", refusal.reason)
        self._refused_for = refusal.reason

    def take_recall(self, recall: Recall) -> None:
        if self._store is None or not self.save():
            raise Dropped("busy")
        with self._writing():
            again = self._store.recall(recall.hash, recall.after)
        if again is None:
            raise Dropped("replayed")
        log.warning("the ledger was restored from a backup, so %d slots are filed again", len(again))
        self.filings |= {filing.slot: filing for filing in again}
        self._sent_at.clear()

    def _even_out(self, filings: list[Filing], now: float) -> None:
        """Puts what is unbooked into these filings, as far as they can take it."""
        readings = {filing.slot: filing.reading for filing in filings if filing.reading}
        if not readings:
            return
        taken = _shares(self._unbooked.import_wh, {slot: each.import_wh for slot, each in readings.items()})
        given = _shares(self._unbooked.export_wh, {slot: each.export_wh for slot, each in readings.items()})
        for filing in filings:
            slot = filing.slot
            if (reading := filing.reading) and (taken[slot] or given[slot]):
                changes = {
                    "import_wh": reading.import_wh + taken[slot],
                    "export_wh": reading.export_wh + given[slot],
                    "revision": reading.revision + (slot not in self._unsaved),
                }
                estimated = filing.estimated or abs(taken[slot]) + abs(given[slot]) > SLIGHT_WH
                self._amend(slot, now, reading=reading.model_copy(update=changes), estimated=estimated)
        self._unbooked = self._unbooked._replace(
            import_wh=self._unbooked.import_wh - sum(taken.values()),
            export_wh=self._unbooked.export_wh - sum(given.values()),
        )

    def _proof(self) -> Proof | None:
        try:
            newest = self._store.newest_receipt() if self._store else None
        except StoreError as error:
            self._fail(error)
            return None
        return Proof(record=newest.record, hash=newest.hash, signature=newest.signature) if newest else None

    def _forget(self, slot: int) -> None:
        del self.filings[slot]
        self._sent_at.pop(slot, None)
        self._unsaved.discard(slot)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._fail(error)
            raise Dropped("busy") from None

    def _fail(self, error: StoreError) -> None:
        if not self.error:
            log.error("the node has stopped trading, and holds its readings in memory: %s", error)
        self.error = error

    def _amend(self, slot: int, now: float, **changes: Any) -> None:
        filing = self.filings.get(slot)
        # By the clock, so that it also outranks a filing that was receipted and forgotten.
        changes["revision"] = max(filing.revision + 1 if filing else 1, int(now * 1000))
        self.filings[slot] = (
            filing.model_copy(update=changes) if filing else Filing(member=self._member, slot=slot, **changes)
        )
        self._sent_at.pop(slot, None)
        self._unsaved.add(slot)

    def _signed(self, filing: Filing, charter: Charter, now: float, proof: Proof | None) -> Filing:
        # Signed on the way out, so that readings outlive a change of key.
        reading = filing.reading and filing.reading.signed(charter.id, self._signer)
        return filing.model_copy(update={"reading": reading, "sent_at": now, "proof": proof})


def _as_booked(filing: Filing, receipt: Receipt, unbooked: Unbooked) -> tuple[Filing, Unbooked]:
    if filing.reading is None or receipt.booked_wh is None:
        return filing, unbooked
    sent, (taken, given) = filing.reading, receipt.booked_wh
    reading = sent.model_copy(update={"import_wh": taken, "export_wh": given})
    return filing.model_copy(update={"reading": reading, "estimated": False}), Unbooked(
        unbooked.import_wh + sent.import_wh - taken,
        unbooked.export_wh + sent.export_wh - given,
        min(filing.slot, unbooked.since) if any(unbooked[:2]) else filing.slot,
    )


def _shares(wh: int, held: dict[int, int]) -> dict[int, int]:
    """More is shared evenly. Less is shared by what each holds, and no further than that."""
    if wh >= 0:
        return apportion(wh, dict.fromkeys(held, 1))
    return {slot: -part for slot, part in apportion(min(-wh, sum(held.values())), held).items()}
