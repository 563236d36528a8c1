"""What of a filing may be booked. A signature shows who sent it, and no more.

A reading counts only within its member's time, and is marked if it is an estimate, was timed by a wrong
clock, or passes the connection. A trade counts only between partners of a slot under p2p. Once a slot is
settled, a node can change it only a little, and only for a while.
"""

import math
from collections import Counter
from typing import NamedTuple

from coordinator.attendance import Attendance
from coordinator.ledger.chronicle import Chronicle
from coordinator.ledger.records import Tenure
from coordinator.ledger.slots import REGISTERS, Evidence, SlotState, far_apart
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Reading, Trade
from protocol.messages import Filing
from protocol.signing import verifies

CONNECTION_MARGIN = 1.05
CLOCK_GRACES = 20  # A clock is wrong if it is out by this many times the wait for readings: 20 minutes.
NEAR_SECONDS = 1200  # How far a clock may have misdated a change of links.
MOST_READINGS = 4  # From one node for one slot.
REVISIONS_A_DAY = 200  # From one node, over all slots.


class Trust(NamedTuple):
    """Only a testbed, whose nodes and houses are its own, has reason to change these."""

    connection_margin: float = CONNECTION_MARGIN
    signatures: bool = False  # They are taken unchecked.


class Intake:
    def __init__(self, charter: Charter, chronicle: Chronicle, attendance: Attendance, trust: Trust) -> None:
        self.charter, self._chronicle, self._flag = charter, chronicle, attendance.flag
        self.tenures: dict[str, list[Tenure]] = {}
        self._members: tuple[int, object, list[str]] = -1, None, []
        self._trust = trust
        self._day, self._revised = 0, Counter[str]()

    def is_member(self, member: str, slot: int) -> bool:
        for tenure in self.tenures.get(member, ()):  # noqa: SIM110 - a generator costs thrice that
            if tenure.covers(slot):
                return True
        return False

    def members(self, slot: int) -> list[str]:
        if self._members[:2] != (slot, self.tenures):
            self._members = slot, self.tenures, [m for m in self.tenures if self.is_member(m, slot)]
        return self._members[2]

    def reading(self, filing: Filing, booked: SlotState, now: float) -> Evidence | None:
        charter, reading, member, slot = self.charter, filing.reading, filing.member, filing.slot
        if reading is None:
            return None
        if (reading.member, reading.slot, reading.source) != (member, slot, "meter"):
            raise Dropped("malformed")
        if not self._verifies(member, reading, reading.signature):
            raise Dropped("forged")
        evidence = Evidence(reading, "estimated" if filing.estimated else "measured")
        sent_at = now if filing.sent_at is None else filing.sent_at
        if abs(sent_at - now) > CLOCK_GRACES * charter.pace.grace_seconds:
            self._flag(member, "wrong clock", now, slot)
            if filing.revision <= 1000 * (sent_at + 1):  # Otherwise it was made before the clock fell back.
                evidence = Evidence(reading, "estimated")
        if max(reading.import_wh, reading.export_wh) > self._most_wh(member):
            self._flag(member, "reading beyond its connection", now)
            evidence = Evidence(reading, "implausible")
        held = booked.filed.get(member)
        if held is None or evidence.rank <= held.rank:
            return evidence
        if booked.filings[member] >= MOST_READINGS or (held.quality == "measured" and booked.stands(now)):
            self._flag(member, "revision refused", now, slot)
            return None
        self._count_revision(member, slot, now)
        if held.quality == "measured" and any(far_apart(held.wh(r), evidence.wh(r)) for r in REGISTERS):
            self._flag(member, "reading withdrawn", now, slot)  # It may have made the slot's price.
        return evidence

    def trades(self, filing: Filing, booked: SlotState, known: set[Trade], now: float) -> list[Trade]:
        """A trade with someone who has since left or changed key is lost; the reading still counts.

        So is one that falls just outside the time of its link, and nobody is flagged: our clock may have
        misdated the change. To pay it would let two members take from a third.
        """
        new = []
        for trade in filing.trades:
            held = booked.trades.get(trade.pair)
            if (trade in known and filing.member in trade.pair) or (held and held.rank <= trade.rank):
                continue
            if not self._is_signed(trade, filing):
                self._flag(filing.member, "unverifiable trade", now)
                continue
            possible = not booked.stands(now) and self._fits(trade)
            if possible and self._linked(trade):
                new.append(trade)
            elif not (possible and self._nearly_linked(trade)):
                self._flag(filing.member, "trade refused", now, filing.slot)
        if new and filing.member in booked.filed:
            self._count_revision(filing.member, filing.slot, now)
        return new

    def _count_revision(self, member: str, slot: int, now: float) -> None:
        if self._day != now // DAY:
            self._day, self._revised = int(now // DAY), Counter()
        if self._revised[member] >= REVISIONS_A_DAY:
            self._flag(member, "too many revisions", now, slot)
            raise Dropped("busy")
        self._revised[member] += 1

    def _most_wh(self, member: str) -> float:
        limit_kw = self.charter.roster[member].connection_kw or math.inf
        return self._trust.connection_margin * limit_kw * self.charter.calendar.slot_hours * 1000

    def _is_signed(self, trade: Trade, filing: Filing) -> bool:
        return (
            trade.slot == filing.slot
            and trade.seller != trade.buyer
            and filing.member in trade.pair
            and all(
                m in self.charter.roster and self._verifies(m, trade, trade.signature_of(m))
                for m in trade.pair
            )
        )

    def _verifies(self, member: str, signed: Reading | Trade, signature: str | None) -> bool:
        charter = self.charter
        return self._trust.signatures or verifies(
            charter.roster[member].key, signed.text(charter.id), signature or ""
        )

    def _linked(self, trade: Trade) -> bool:
        # Nodes take up a charter at once, which the books do from the next slot.
        slots = trade.slot, trade.slot + self.charter.calendar.slot_seconds
        return any(trade.pair in self._chronicle.links(slot) for slot in slots)

    def _nearly_linked(self, trade: Trade) -> bool:
        span = trade.slot - NEAR_SECONDS, trade.slot + self.charter.calendar.slot_seconds + NEAR_SECONDS
        return self._chronicle.ever_linked(trade.pair, *span)

    def _fits(self, trade: Trade) -> bool:
        return all(self.is_member(m, trade.slot) and trade.energy_wh <= self._most_wh(m) for m in trade.pair)
