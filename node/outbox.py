"""Readings and trades that the coordinator has yet to receipt.

A slot's filing is amended, saved, sent, and sent again until a receipt bears its revision. Nothing is sent
before it is saved, so a restart never files one kWh in two slots.
"""

import logging

from node.devices.home import Metered
from node.store import Store, StoreError
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Reading, Trade, record_text
from protocol.messages import Filing, Message, Receipt
from protocol.signing import Signer, verifies

log = logging.getLogger(__name__)

BATCH = 48  # A node that was long away catches up by this many slots at a time, so as not to flood.


class Outbox:
    """`error` says why the store cannot be written, for as long as that lasts."""

    def __init__(self, member: str, signer: Signer, store: Store | None) -> None:
        self._member, self._signer, self._store = member, signer, store
        self.filings = {filing.slot: filing for filing in store.filings()} if store else {}
        self._sent_at: dict[int, float] = {}
        self._unsaved: set[int] = set()
        self._metered: list[Metered] = []
        self.error: StoreError | None = None

    def add_readings(self, metered: list[Metered], now: float) -> None:
        """Also saves the trades that were added since the last call."""
        for slot in metered:
            reading = Reading(
                member=self._member, slot=slot.slot, import_wh=slot.import_wh, export_wh=slot.export_wh
            )
            self._amend(slot.slot, now, reading=reading)
        self._metered += metered
        if self._unsaved or self.error:
            self.save()

    def save(self) -> bool:
        """With the meter's state. If that fails, all stays in memory for the next attempt."""
        try:
            if self._store:
                self._store.keep([self.filings[slot] for slot in self._unsaved], self._metered)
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
        return [self._signed(self.filings[slot], charter) for slot in slots]

    def take_receipt(self, receipt: Receipt, charter: Charter) -> None:
        filing = self.filings.get(receipt.slot)
        if filing is None:
            raise Dropped("replayed")
        if self._store:
            text = record_text(charter.id, receipt.record, receipt.hash)
            if not verifies(charter.coordinator_key, text, receipt.signature):
                raise Dropped("forged")
            try:
                self._store.keep_receipt(receipt, clears_filing=receipt.revision == filing.revision)
            except StoreError as error:
                self._fail(error)
                raise Dropped("busy") from None
        if receipt.revision == filing.revision:
            del self.filings[receipt.slot]
            self._sent_at.pop(receipt.slot, None)
            self._unsaved.discard(receipt.slot)

    def _fail(self, error: StoreError) -> None:
        if not self.error:
            log.error("the node has stopped trading, and holds its readings in memory: %s", error)
        self.error = error

    def _amend(self, slot: int, now: float, **changes: object) -> None:
        filing = self.filings.get(slot) or Filing(member=self._member, slot=slot)
        # By the clock, so that it also outranks a filing that was receipted and forgotten.
        changes["revision"] = max(filing.revision + 1, int(now * 1000))
        self.filings[slot] = filing.model_copy(update=changes)
        self._sent_at.pop(slot, None)
        self._unsaved.add(slot)

    def _signed(self, filing: Filing, charter: Charter) -> Filing:
        # Signed on the way out, so that readings outlive a change of key.
        reading = filing.reading and filing.reading.signed(charter.id, self._signer)
        return filing.model_copy(update={"reading": reading})
