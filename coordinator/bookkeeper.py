"""Takes nodes' filings, settles each slot when it is complete or due, and hands out receipts.

A slot opens with its first filing, and closes into the ledger when every member has filed or its deadline
comes. A later filing opens it again, as a correction. Open slots are not stored: nodes send them again.
A filing shows its node's newest receipt. If the ledger lacks that record it was restored from a backup, and
the node is told from where to file again. Until it has understood, nothing of it is booked.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from coordinator.attendance import Attendance
from coordinator.credibility import Credibility
from coordinator.intake import Intake, Trust
from coordinator.ledger import Ledger, LedgerError
from coordinator.ledger.chronicle import Chronicle
from coordinator.ledger.records import Loss
from coordinator.ledger.slots import Evidence, SlotState
from coordinator.settlement.price import unmetered
from coordinator.settlement.slot import Entry, Settlement
from coordinator.settlement.terms import Terms
from coordinator.talk import SlotTalk, Talk
from protocol.amounts import to_wh
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Trade, record_text
from protocol.messages import MOST_AVOIDED, Filing, Message, Proof, Recall, Receipt, Refusal
from protocol.signing import verifies

log = logging.getLogger(__name__)

OLDEST_FILING_DAYS = 400
MOST_OPEN_SLOTS = 20_000
# After an outage, nodes send their backlog some minutes apart. A slot's price should have all their readings.
BACKLOG_GRACES = 4


@dataclass
class _Open:
    """Filings that are not yet in the ledger. If we stop, their nodes send them again."""

    deadline: float
    booked: SlotState  # As the ledger had it then.
    filings: dict[str, Filing] = field(default_factory=dict)
    readings: dict[str, Evidence] = field(default_factory=dict)
    trades: set[Trade] = field(default_factory=set)


class Bookkeeper:
    """`error` says why the ledger cannot be written, for as long as that lasts."""

    def __init__(
        self,
        charter: Charter,
        ledger: Ledger,
        talk: Talk,
        attendance: Attendance,
        credibility: Credibility,
        settled: Callable[[int, Settlement], None],
        lost: Callable[[Loss], None],
        trust: Trust,
    ) -> None:
        self._lost = lost
        self._ledger, self._talk, self._settled = ledger, talk, settled
        self._attendance, self._credibility = attendance, credibility
        self.chronicle = Chronicle(ledger)
        self.intake = Intake(charter, self.chronicle, attendance, trust)
        self.open: dict[int, _Open] = {}
        self.error: LedgerError | None = None
        self.wake_at = math.inf

    @property
    def charter(self) -> Charter:
        return self.intake.charter

    def receive(self, filing: Filing, now: float) -> list[Message]:
        charter, intake, member, slot = self.charter, self.intake, filing.member, filing.slot
        end, grace = slot + charter.calendar.slot_seconds, charter.pace.grace_seconds
        if end > now + grace:
            raise Dropped("stale")
        if slot != charter.calendar.slot_at(slot) or not (filing.reading or filing.trades):
            raise Dropped("malformed")
        if not intake.is_member(member, slot) or end <= now - OLDEST_FILING_DAYS * DAY:
            return self._refuse(filing, now)
        if filing.proof and (recall := self._recall(member, filing.proof, now)):
            return [recall]
        if slot not in self.open and len(self.open) >= MOST_OPEN_SLOTS:
            raise Dropped("busy")
        if (held := self.open.get(slot)) is None:
            booked = self._ledger.state(slot)
            backlog = now > end + grace and not booked.terms
            held = _Open(max(now, end) + grace * (BACKLOG_GRACES if backlog else 1), booked)
        if member in held.filings and filing.revision <= held.filings[member].revision:
            raise Dropped("replayed")
        evidence = intake.reading(filing, held.booked, now)
        held.trades.update(intake.trades(filing, held.booked, held.trades, now))
        if evidence and (member not in held.readings or evidence.rank > held.readings[member].rank):
            held.readings[member] = evidence
        held.filings[member] = filing
        self.open[slot] = held
        self.wake_at = min(self.wake_at, held.deadline)
        if now >= end and not self.error and self._is_complete(slot, held):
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
            recorded = bool(trades) and self._ledger.record_trades(slot, self._terms(slot), trades)
        except LedgerError as error:
            self._fail(error)
            return False
        if recorded:
            self._talk.matched(slot, trades)
        return recorded

    def _is_complete(self, slot: int, held: _Open) -> bool:
        awaited = (member for member in reversed(self.charter.roster) if member not in held.readings)
        return not any(self.intake.is_member(member, slot) for member in awaited)

    def _refuse(self, filing: Filing, now: float) -> list[Message]:
        member, slot, tenures = filing.member, filing.slot, self.intake.tenures[filing.member]
        if self.intake.is_member(member, slot):
            reason = "reading too old"
        else:
            reason = (
                "reading from before joining"
                if slot < (tenures[-1].since or 0)
                else "reading from after leaving"
            )
        self._attendance.flag(member, reason, now, slot)
        if filing.sent_at is None:  # A node of the first release would not understand.
            raise Dropped("stale")
        return [Refusal(member=member, slot=slot, reason=reason, revision=filing.revision)]

    def _recall(self, member: str, proof: Proof, now: float) -> Recall | None:
        ledger, charter = self._ledger, self.charter
        if (record := ledger.record(proof.record)) and record.hash == proof.hash:
            return None
        text = record_text(charter.id, proof.record, proof.hash)
        if not verifies(charter.coordinator_key, text, proof.signature):
            return None  # It proves nothing, and must not hold up the reading.
        after = ledger.last_filed(member, before=proof.record)
        noted = (
            one for one in ledger.bodies(Loss).values() if (one.member, one.hash) == (member, proof.hash)
        )
        loss = min((one for one in noted if one.after <= after), key=lambda one: one.after, default=None)
        if loss is None:
            loss = Loss(member=member, after=after, up_to=proof.record, hash=proof.hash, at=int(now))
            try:
                ledger.note(loss)
            except LedgerError as error:
                self._fail(error)
                raise Dropped("busy") from None
            self._lost(loss)
            log.warning("the ledger is an older copy: %s has receipts that it lacks, and files again", member)
            self._attendance.flag(None, "ledger restored", now, charter.calendar.slot_at(now))
        return Recall(member=member, hash=proof.hash, after=loss.after)

    def _terms(self, slot: int) -> Terms:
        terms = self.chronicle.terms(slot)
        assert terms, "the market records its terms before it opens"
        return terms

    def _first_terms(self, slot: int, held: _Open, talk: SlotTalk) -> Terms:
        """A ledger that was restored gets back the trades that the coordinator had made."""
        terms = self._terms(slot)
        if talk.trades and not held.booked.trades:
            self._ledger.record_trades(slot, terms, talk.trades)
        negotiated = talk.price(slot + self.charter.calendar.slot_seconds)
        if negotiated is None:
            return terms
        said = {member: to_wh(word.mean) for member, word in talk.words.items() if word.believed}
        said |= {
            m: to_wh(kwh)
            for m, kwh in talk.forecast.items()
            if m not in talk.words and m not in held.readings
        }
        awaited = {member: said.pop(member, 0) for member in terms.awaited}
        said.pop(terms.main_meter or "", None)
        words_add = unmetered(said, _measured(held.readings), held.readings)
        return terms.model_copy(
            update={"negotiated": negotiated, "unmetered_wh": words_add, "awaited": awaited}
        )

    def _judge(self, slot: int, held: _Open, talk: SlotTalk, state: SlotState, now: float) -> None:
        if not held.booked.terms:
            self._credibility.expect(slot, talk.words)
        known = _measured(held.booked.filed)
        new = {member: wh for member, wh in _measured(held.readings).items() if member not in known}
        signed = [trade for trade in state.trades.values() if trade.seller_signature]
        self._credibility.judge(slot, talk, signed, new, now)

    def _settle(self, slot: int, now: float) -> list[Message]:
        held, is_member, talk = self.open[slot], self.intake.is_member, self._talk.about(slot)
        # A last day may have been given since these came in.
        held.readings = {member: each for member, each in held.readings.items() if is_member(member, slot)}
        trades = [trade for trade in held.trades if all(is_member(member, slot) for member in trade.pair)]
        try:
            terms = held.booked.terms or self._first_terms(slot, held, talk)
            state, settlement = self._ledger.settle(slot, terms, held.readings.values(), trades, now)
        except LedgerError as error:
            self._fail(error)
            held.deadline = now + self.charter.pace.grace_seconds
            return []
        if self.error and settlement:  # A slot that had nothing new says nothing about the disk.
            log.warning("settlement goes on")
            self.error = None
        del self.open[slot]
        self._judge(slot, held, talk, state, now)
        if len(self.open) < 10:
            self._set_alarm()
        if settlement:
            self._settled(slot, settlement)
        return [self._receipt(held.filings[member], state, now) for member in sorted(held.filings)]

    def _receipt(self, filing: Filing, state: SlotState, now: float) -> Receipt:
        member, record = filing.member, state.latest
        assert record
        entry, kept = state.entries.get(member, Entry()), state.filed.get(member)
        booked = (kept.reading.import_wh, kept.reading.export_wh) if kept else None
        sent = (filing.reading.import_wh, filing.reading.export_wh) if filing.reading else booked
        doubted = [m for m in self.charter.partners.get(member, ()) if not self._credibility.believes(m, now)]
        return Receipt(
            member=member,
            slot=filing.slot,
            revision=filing.revision,
            record=record.record,
            hash=record.hash,
            signature=record.signature,
            amount=entry.amount,
            utility_only=entry.utility_only,
            booked_wh=None if booked == sent else booked,
            avoid=tuple(doubted[:MOST_AVOIDED]),
        )

    def _set_alarm(self) -> None:
        self.wake_at = min((held.deadline for held in self.open.values()), default=math.inf)

    def _fail(self, error: LedgerError) -> None:
        if not self.error:
            log.error("settlement has stopped: %s", error)
        self.error = error


def _measured(readings: dict[str, Evidence]) -> dict[str, int]:
    """Imports less exports."""
    return {
        member: reading.import_wh - reading.export_wh
        for member, (reading, quality, _) in readings.items()
        if quality == "measured"
    }
