"""Takes nodes' filings, settles each slot when it is complete or due, and hands out receipts.

A slot opens with its first filing, and closes into the ledger when every member has filed or its deadline
comes. A later filing opens it again, as a correction. Open slots are not stored: nodes send them again.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from coordinator.ledger import Ledger, LedgerError
from coordinator.settlement.slot import Entry, Settlement, Terms
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Reading, Trade
from protocol.messages import Filing, Message, Receipt
from protocol.signing import verifies

log = logging.getLogger(__name__)

OLDEST_FILING_DAYS = 400
MOST_OPEN_SLOTS = 20_000


@dataclass
class _Open:
    """Filings that are not yet in the ledger. If we stop, their nodes send them again."""

    deadline: float
    revisions: dict[str, int] = field(default_factory=dict)
    readings: dict[str, Reading] = field(default_factory=dict)
    trades: set[Trade] = field(default_factory=set)


class Bookkeeper:
    """`error` says why the ledger cannot be written, for as long as that lasts."""

    def __init__(
        self,
        charter: Charter,
        ledger: Ledger,
        local_price: Callable[[int], int | None],
        flag: Callable[[str, str, float], None],
        settled: Callable[[int, Settlement], None],
    ) -> None:
        self.charter, self._ledger = charter, ledger
        self._local_price, self._flag, self._settled = local_price, flag, settled
        self.open: dict[int, _Open] = {}
        self.error: LedgerError | None = None
        self.wake_at = math.inf

    def receive(self, filing: Filing, now: float) -> list[Message]:
        charter, member, slot = self.charter, filing.member, filing.slot
        end, grace = slot + charter.calendar.slot_seconds, charter.pace.grace_seconds
        if not now - OLDEST_FILING_DAYS * 86_400 < end <= now + grace:
            raise Dropped("stale")
        if slot != charter.calendar.slot_at(slot) or not (filing.reading or filing.trades):
            raise Dropped("malformed")
        if slot not in self.open and len(self.open) >= MOST_OPEN_SLOTS:
            raise Dropped("busy")
        held = self.open.get(slot) or _Open(max(now, end) + grace)
        if filing.revision <= held.revisions.get(member, -1):
            raise Dropped("replayed")
        if reading := filing.reading:
            self._check(reading, filing, now)
            if member not in held.readings or reading.rank > held.readings[member].rank:
                held.readings[member] = reading
        for trade in filing.trades:
            # A trade with someone who has since left or changed key is lost; the reading still counts.
            if trade in held.trades or self._holds(trade, filing):
                held.trades.add(trade)
            else:
                self._flag(member, "unverifiable trade", now)
        held.revisions[member] = filing.revision
        self.open[slot] = held
        self.wake_at = min(self.wake_at, held.deadline)
        if len(held.readings) >= len(charter.roster) and now >= end and not self.error:
            return self._settle(slot, now)
        return []

    def tick(self, now: float) -> list[Message]:
        receipts: list[Message] = []
        for slot in sorted(self.open):
            if self.open[slot].deadline <= now:
                receipts += self._settle(slot, now)
        self._set_alarm()
        return receipts

    def record_trades(self, slot: int, trades: list[Trade]) -> bool:
        try:
            return bool(trades) and self._ledger.record_trades(
                slot, Terms.of(self.charter, slot, None), trades
            )
        except LedgerError as error:
            self._fail(error)
            return False

    def _check(self, reading: Reading, filing: Filing, now: float) -> None:
        charter, member = self.charter, self.charter.roster[filing.member]
        if (reading.member, reading.slot, reading.source) != (filing.member, filing.slot, "meter"):
            raise Dropped("malformed")
        if not verifies(member.key, reading.text(charter.id), reading.signature or ""):
            raise Dropped("forged")
        # Money follows meters, so it counts. The operator can correct it from the utility's own file.
        most_wh = (member.connection_kw or math.inf) * charter.calendar.slot_hours * 1000
        if max(reading.import_wh, reading.export_wh) > 1.05 * most_wh:
            self._flag(member.id, "reading beyond its connection", now)

    def _holds(self, trade: Trade, filing: Filing) -> bool:
        roster, text = self.charter.roster, trade.text(self.charter.id)
        return (
            trade.slot == filing.slot
            and trade.seller != trade.buyer
            and filing.member in trade.pair
            and all(
                m in roster and verifies(roster[m].key, text, trade.signature_of(m) or "") for m in trade.pair
            )
        )

    def _settle(self, slot: int, now: float) -> list[Message]:
        held, terms = self.open[slot], Terms.of(self.charter, slot, self._local_price(slot))
        try:
            state, settlement = self._ledger.settle(
                slot, terms, list(held.readings.values()), list(held.trades)
            )
        except LedgerError as error:
            self._fail(error)
            held.deadline = now + self.charter.pace.grace_seconds
            return []
        if self.error and settlement:  # A slot that had nothing new says nothing about the disk.
            log.warning("settlement goes on")
            self.error = None
        del self.open[slot]
        if len(self.open) < 10:
            self._set_alarm()
        if settlement:
            self._settled(slot, settlement)
        record = state.latest
        assert record
        entries = ((member, state.entries.get(member, Entry())) for member in sorted(held.revisions))
        return [
            Receipt(
                member=member,
                slot=slot,
                revision=held.revisions[member],
                record=record.record,
                hash=record.hash,
                signature=record.signature,
                amount=entry.amount,
                utility_only=entry.utility_only,
            )
            for member, entry in entries
        ]

    def _set_alarm(self) -> None:
        self.wake_at = min((held.deadline for held in self.open.values()), default=math.inf)

    def _fail(self, error: LedgerError) -> None:
        if not self.error:
            log.error("settlement has stopped: %s", error)
        self.error = error
