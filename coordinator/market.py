"""The coordinator, as a state machine. `broker.shell.Shell` runs it.

It only routes. Filings go to the bookkeeper, complaints and dropped messages to the attendance, health to the
ward, and the rest to the host of the charter's mechanism. A new charter replaces the host if its
mechanism or pace has changed.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from coordinator.attendance import Attendance, Presence
from coordinator.auctioneer import Auctioneer
from coordinator.bookkeeper import Bookkeeper
from coordinator.credibility import Credibility
from coordinator.health import Part, Ward
from coordinator.hindsight import Hindsight
from coordinator.intake import Trust
from coordinator.ledger import Ledger
from coordinator.ledger.records import DatedTariff
from coordinator.mechanism import MechanismHost, Prospect
from coordinator.negotiation import Negotiation
from coordinator.notes import Notes
from coordinator.registry import Dates, first_unsettled, record, restore
from coordinator.settlement.slot import Settlement
from coordinator.talk import Talk
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import Announcement, Complaint, Filing, FromMember, Health, Message, Proposal
from protocol.model import Vector
from protocol.signing import Signer

log = logging.getLogger(__name__)

# A healthy network causes these, or a change of mechanism, so they are counted and flag nobody.
_HARMLESS = ("stale", "replayed", "busy", "unexpected")
# Anyone can forge a message in a member's name, so that alone must not cost the member its turn.
_EXCLUDING = ("malformed", "non-finite", "beyond its connection", "flooding")


@dataclass(frozen=True)
class MemberStatus:
    presence: Presence
    last_heard: float | None
    flags: tuple[str, ...]
    faults: tuple[Part, ...] | None = None
    steers_in_shadow: bool = False
    moves: bool = False
    must_update: bool = False  # Its node is of release 0.1, which cannot plan under the rules in force.


@dataclass(frozen=True)
class Status:
    """A snapshot that shares nothing mutable with the market, so another thread may read it."""

    now: float
    charter: Charter
    prospect: Prospect | None  # None under p2p, where the coordinator sees no plans.
    members: dict[str, MemberStatus]
    unsettled: dict[int, int]  # Slots with filings that are not yet in the ledger, and how many.
    ledger_error: str | None
    dropped: dict[str, int]
    flags: tuple[str, ...] = ()  # Those that concern the whole community.
    nodeless: tuple[str, ...] = ()  # They are not among `members`.

    @property
    def main_meter_silent(self) -> bool:
        """Nothing is shared meanwhile. One without a node is read from the utility's files, and never is."""
        sharing = self.charter.sharing
        if sharing.scheme != "connection" or sharing.main_meter in self.nodeless:
            return False
        node = self.members.get(sharing.main_meter or "")
        return node is None or node.presence == "silent" or "meter" in (node.faults or ())


class Market:
    """`on_negotiated` is given each negotiation's outcome and scarcity price; `on_settled`, each slot's."""

    def __init__(
        self,
        charter: Charter,
        signer: Signer,
        ledger: Ledger,
        *,
        now: float | None = None,
        dates: Dates | None = None,
        notes: Notes | None = None,
        trust: Trust | None = None,
        on_negotiated: Callable[[Prospect, Vector], None] = lambda prospect, scarcity: None,
        on_settled: Callable[[int, Settlement], None] = lambda slot, settlement: None,
    ) -> None:
        self.charter, self.signer, self._ledger = charter, signer, ledger
        self._on_negotiated = on_negotiated
        self._notes = notes or Notes(charter.id)
        self._talk = Talk(self._notes, charter.calendar.slot_seconds)
        self.attendance = Attendance(ledger)
        self._ward = Ward()
        self.credibility = Credibility(charter, ledger, self.attendance)
        self.bookkeeper = Bookkeeper(
            charter,
            ledger,
            self._talk,
            self.attendance,
            self.credibility,
            on_settled,
            self._notes.keep_dated,
            trust or Trust(),
        )
        self.hindsight = Hindsight(ledger, charter.calendar)
        self.host = self._make_host()
        restore(ledger, self.bookkeeper.chronicle, self._notes)
        self.amend(charter, now, dates)

    def amend(self, charter: Charter, now: float | None = None, dates: Dates | None = None) -> list[Message]:
        """Take up a charter, with its members and keys. Returns the announcement that tells the nodes.

        Without `now`, it is the end of the last slot that was settled.
        """
        ledger = self._ledger
        self._record(charter, dates or Dates(), first_unsettled(ledger) if now is None else now)
        old, self.charter = self.charter, charter
        self.bookkeeper.intake.charter = self.credibility.charter = self.host.charter = charter
        self.bookkeeper.intake.tenures = ledger.tenures()
        if (charter.mechanism, charter.steps, charter.pace) != (old.mechanism, old.steps, old.pace):
            self.host = self._make_host()
        return [Announcement(charter=charter.public())]

    @property
    def wake_at(self) -> float:
        return min(self.host.wake_at, self.bookkeeper.wake_at)

    def tick(self, now: float) -> list[Message]:
        messages = self.host.tick(now) if now >= self.host.wake_at else []
        return messages + (self.bookkeeper.tick(now) if now >= self.bookkeeper.wake_at else [])

    def receive(self, message: Message, now: float) -> list[Message]:
        if not isinstance(message, FromMember) or message.member not in self.charter.roster:
            raise Dropped("unexpected")
        answers: list[Message] = []
        if isinstance(message, Filing):
            self._ward.note_release(message, self.charter)
            answers = self.bookkeeper.receive(message, now)
        elif isinstance(message, Complaint):
            self._hear(message, now)
        elif isinstance(message, Health):
            self._ward.hear(message, now, self.charter.pace.round_seconds)
        elif self.bookkeeper.intake.is_member(message.member, self.charter.calendar.slot_at(now)):
            answers = self.host.receive(message, now)
            if isinstance(message, Proposal) and not message.round:
                self._ward.overhear(message, now)
        else:
            raise Dropped("unexpected")
        self.attendance.last_heard[message.member] = now
        return answers

    def note_drop(self, sender: str | None, reason: str, now: float) -> None:
        self.attendance.dropped[reason] += 1
        if sender in self.charter.roster and reason not in _HARMLESS:
            self.attendance.flag(sender, reason, now)
            if reason in _EXCLUDING:
                self.host.exclude(sender, now)

    def status(self, now: float) -> Status:
        """Call it from the market's own thread."""
        charter, attendance = self.charter, self.attendance
        slot_seconds, is_member = charter.calendar.slot_seconds, self.bookkeeper.intake.is_member
        every = charter.beat_seconds if charter.mechanism == "community" else slot_seconds
        # Who is not called is heard only when it files.
        uncalled = {charter.sharing.main_meter, *(self._ward.first_release if charter.special else ())}
        members = {
            member: MemberStatus(
                attendance.presence(
                    member, now, (slot_seconds if member in uncalled else every) + charter.pace.grace_seconds
                ),
                attendance.last_heard.get(member),
                attendance.flags(member, now),
                *self._ward.condition(member, now, charter.beat_seconds),
                self._ward.must_update(member, charter),
            )
            for member in charter.roster
        }
        unsettled = {slot: len(held.filings) for slot, held in sorted(self.bookkeeper.open.items())}
        error = str(self.bookkeeper.error) if self.bookkeeper.error else None
        dropped, flags = dict(attendance.dropped), attendance.flags(None, now)
        others = sorted(self.bookkeeper.intake.tenures.keys() - members.keys())
        nodeless = tuple(member for member in others if is_member(member, charter.calendar.slot_at(now)))
        return Status(now, charter, self.host.prospect, members, unsettled, error, dropped, flags, nodeless)

    def _hear(self, complaint: Complaint, now: float) -> None:
        """It is one member's word, so it costs the partner nothing but a flag that says whose."""
        if complaint.partner not in self.charter.partners[complaint.member]:
            raise Dropped("unexpected")
        if abs(complaint.slot - now) > 3 * self.charter.calendar.slot_seconds:
            raise Dropped("stale")
        self.attendance.flag(complaint.partner, f"{complaint.reason}, says {complaint.member}", now)

    def _record(self, charter: Charter, dates: Dates, now: float) -> None:
        chronicle = self.bookkeeper.chronicle
        for dated in record(self._ledger, chronicle, charter, dates, now, now):
            self._notes.keep_dated(dated)
            if isinstance(dated, DatedTariff) and (jump := chronicle.jump(dated)):
                log.warning(
                    "is the tariff mistyped? %s. If so, mend it; feira ledger reprice then mends the books",
                    jump,
                )
                self.attendance.flag(None, "price jump", now, dated.since)

    def _make_host(self) -> MechanismHost:
        record, believes = self.bookkeeper.record_trades, self.credibility.believes
        if self.charter.mechanism == "community":
            return Negotiation(
                self.charter,
                record,
                self._on_negotiated,
                self._talk,
                believes,
                self.hindsight,
                self.bookkeeper.intake.members,
            )
        if self.charter.mechanism == "auction":
            return Auctioneer(self.charter, record, self.attendance.flag, self._talk, believes)
        return MechanismHost(self.charter)
