"""The coordinator, as a state machine. `broker.shell.Shell` runs it.

It only routes. Filings go to the bookkeeper, complaints and dropped messages to the attendance, and the rest
to the host of the charter's mechanism. A new charter replaces the host if its mechanism or pace has changed.
"""

from collections.abc import Callable
from dataclasses import dataclass

from coordinator.attendance import Attendance, Presence
from coordinator.auctioneer import Auctioneer
from coordinator.bookkeeper import Bookkeeper
from coordinator.ledger import Ledger
from coordinator.mechanism import MechanismHost, Prospect
from coordinator.negotiation import Negotiation
from coordinator.settlement.slot import Settlement
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import Announcement, Complaint, Filing, FromMember, Message
from protocol.model import Vector
from protocol.signing import Signer

# A healthy network causes these, or a change of mechanism, so they are counted and flag nobody.
_HARMLESS = ("stale", "replayed", "busy", "unexpected")
# Anyone can forge a message in a member's name, so that alone must not cost the member its turn.
_EXCLUDING = ("malformed", "non-finite", "beyond its connection", "flooding")


@dataclass(frozen=True)
class MemberStatus:
    presence: Presence
    last_heard: float | None
    flags: tuple[str, ...]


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


class Market:
    """`on_negotiated` is given each negotiation's outcome and scarcity price; `on_settled`, each slot's."""

    def __init__(
        self,
        charter: Charter,
        signer: Signer,
        ledger: Ledger,
        *,
        on_negotiated: Callable[[Prospect, Vector], None] = lambda prospect, scarcity: None,
        on_settled: Callable[[int, Settlement], None] = lambda slot, settlement: None,
    ) -> None:
        self.charter, self.signer, self._ledger = charter, signer, ledger
        self._on_negotiated = on_negotiated
        self.attendance = Attendance()
        self.bookkeeper = Bookkeeper(
            charter, ledger, lambda slot: self.host.local_price(slot), self.attendance.flag, on_settled
        )
        self.host = self._make_host()
        self.amend(charter)

    def amend(self, charter: Charter) -> list[Message]:
        """Take up a charter, with its members and keys. Returns the announcement that tells the nodes."""
        self._ledger.register({member.id: member.key for member in charter.members})
        old, self.charter = self.charter, charter
        self.bookkeeper.charter = self.host.charter = charter
        if (charter.mechanism, charter.steps, charter.pace) != (old.mechanism, old.steps, old.pace):
            self.host = self._make_host()
        return [Announcement(charter=charter)]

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
            answers = self.bookkeeper.receive(message, now)
        elif isinstance(message, Complaint):
            self._hear(message, now)
        else:
            answers = self.host.receive(message, now)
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
        every = charter.beat_seconds if charter.mechanism == "community" else charter.calendar.slot_seconds
        members = {
            member: MemberStatus(
                attendance.presence(member, now, every + charter.pace.grace_seconds),
                attendance.last_heard.get(member),
                attendance.flags(member, now),
            )
            for member in charter.roster
        }
        unsettled = {slot: len(held.revisions) for slot, held in sorted(self.bookkeeper.open.items())}
        error = str(self.bookkeeper.error) if self.bookkeeper.error else None
        return Status(now, charter, self.host.prospect, members, unsettled, error, dict(attendance.dropped))

    def _hear(self, complaint: Complaint, now: float) -> None:
        """It is one member's word, so it costs the partner nothing but a flag that says whose."""
        if complaint.partner not in self.charter.partners[complaint.member]:
            raise Dropped("unexpected")
        if abs(complaint.slot - now) > 3 * self.charter.calendar.slot_seconds:
            raise Dropped("stale")
        self.attendance.flag(complaint.partner, f"{complaint.reason}, says {complaint.member}", now)

    def _make_host(self) -> MechanismHost:
        if self.charter.mechanism == "community":
            return Negotiation(self.charter, self.bookkeeper.record_trades, self._on_negotiated)
        if self.charter.mechanism == "auction":
            return Auctioneer(self.charter, self.bookkeeper.record_trades, self.attendance.flag)
        return MechanismHost(self.charter)
