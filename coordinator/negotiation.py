"""Chairs the community's negotiations: one at each beat, in rounds with deadlines.

A beat opens with a call to everyone. A round ends when all who are awaited have proposed, or at its deadline,
and `sharing` then moves the price. The negotiation closes once the plans agree, or rounds or time run out.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from coordinator.mechanism import Belief, MechanismHost, Prospect, match
from coordinator.quoting import KeyQuoting, Quoting
from coordinator.sharing import Mover, Sharing
from coordinator.talk import Talk
from protocol.amounts import to_wh
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Trade
from protocol.messages import LEAST_WEIGHT, Call, Close, Message, Order, Proposal, Quote
from protocol.model import MAX_KW, Vector, vector

PATIENCE = 3  # A node that misses this many rounds running is not waited for until it is heard again.


class Foretelling(Protocol):
    """As `coordinator.hindsight` does."""

    def expect(self, members: Iterable[str], slot: int, steps: int) -> dict[str, Vector]: ...

    def peak_kwh(self, slot: int) -> float | None: ...


class Negotiation(MechanismHost):
    """A late node keeps its last answer. For a member that says nothing, `hindsight` has a forecast.

    One that is not believed is left out, but its answers are noted, so that it can earn belief again.
    `closed` hears of each outcome.
    """

    def __init__(
        self,
        charter: Charter,
        record: Callable[[int, list[Trade]], bool],
        closed: Callable[[Prospect, Vector], None] = lambda prospect, scarcity: None,
        talk: Talk | None = None,
        believes: Belief | None = None,
        hindsight: Foretelling | None = None,
        members: Callable[[int], Iterable[str]] = lambda slot: (),
    ) -> None:
        """`members` gives those of a slot, with a node or without."""
        super().__init__(charter, talk, believes)
        self._record, self._closed = record, closed
        self._hindsight, self._members = hindsight, members
        self._metered: dict[str, float] = {}
        self._forecasts: dict[str, Vector] = {}
        self._beat = (0, 0)
        self._sharing: Sharing | None = None
        self._open = False
        self._deadline, self._round = 0.0, 0
        self._answers: dict[str, Vector] = {}  # Each member's last, in this negotiation,
        self._rounds: dict[str, int] = {}  # and the round that it was for.
        self._movers: dict[str, Mover] = {}
        self._residuals: list[float] = []
        self._went_negative = False
        self._awaited: set[str] = set()
        self._misses: Counter[str] = Counter()
        self._doubted: set[str] = set()
        self._blank: set[str] = set()  # Those whose meter is silent.
        self.wake_at = 0.0

    def tick(self, now: float) -> list[Message]:
        if self._open:
            self._misses.update(self._awaited)
            return self._end_round(now)
        beat = self.charter.beat_at(now)
        start, self.wake_at = self.charter.beat_span(*beat)
        self._deadline = start + self.charter.pace.negotiation_seconds
        # After a restart some nodes may have answered this beat's first rounds, so we wait for the next.
        if beat <= self._beat or now >= (
            self._deadline if self._sharing else start + self.charter.pace.round_seconds
        ):
            return []
        self._beat, self._open, self._round = beat, True, 0
        beats_left = (beat[0] + self.charter.calendar.slot_seconds - start) // self.charter.beat_seconds
        self._sharing = self._new_sharing(beat[0], beats_left)
        self._answers, self._rounds, self._movers, self._residuals = {}, {}, {}, []
        self._went_negative = False
        self._doubted = {member for member in self.charter.roster if not self.believes(member, now)}
        self._blank, self._metered = set(), {}
        return self._call(now)

    def receive(self, message: Message, now: float) -> list[Message]:
        if not isinstance(message, Proposal):
            raise Dropped("unexpected")
        charter, member = self.charter, message.member
        beat = message.slot, message.negotiation
        if self._sharing is None or beat != self._beat or message.round > self._round:
            raise Dropped("stale")
        if message.round <= self._rounds.get(member, -1):
            raise Dropped("replayed")
        lengths = 0, charter.steps
        if (
            len(message.net_kwh) not in lengths
            or len(message.pliancy) not in lengths
            or 0 < message.weight < LEAST_WEIGHT
        ):
            raise Dropped("malformed")
        net = vector(message.net_kwh) if message.net_kwh else np.zeros(charter.steps)
        most = (charter.roster[member].connection_kw or MAX_KW) * charter.calendar.slot_hours
        if max(net[net.argmax()], -net[net.argmin()]) > 1.001 * most or message.weight > 4 * most:
            raise Dropped("beyond its connection")

        self._rounds[member] = message.round
        self._misses.pop(member, None)
        if not self._open:
            return []
        if not message.net_kwh:
            self._blank.add(member)
        if message.weight and member not in self._doubted:
            self._movers[member] = Mover(
                net,
                message.weight,
                vector(message.pliancy) if message.pliancy else np.ones(len(net)),
                message.stands,
            )
        else:
            self._movers.pop(member, None)
        self._answers[member], self._metered[member] = net, min(max(message.metered_kwh, -most), most)
        if message.round == self._round and member in self._awaited:
            self._awaited.remove(member)
            if not self._awaited:
                return self._end_round(now)
        return []

    def exclude(self, member: str, now: float) -> None:
        self._misses[member] = PATIENCE
        if self._open and member in self._awaited:
            self._awaited.remove(member)
            if not self._awaited:
                self.wake_at = now

    def _new_sharing(self, slot: int, beats_left: int) -> Sharing:
        charter, hindsight = self.charter, self._hindsight
        if not charter.special:
            return Sharing(charter, slot, self._sharing, beats_left)
        peak_kwh = hindsight.peak_kwh(slot) if hindsight and charter.sharing.peak_charge else None
        kind = KeyQuoting if charter.sharing.scheme == "key" else Quoting
        return kind(charter, slot, self._sharing, beats_left, peak_kwh)

    def _call(self, now: float) -> list[Message]:
        assert self._sharing
        sharing, roster = self._sharing, self.charter.roster
        negative = self._may_curtail()
        everyone = self._round == 0 or (negative and not self._went_negative)
        self._went_negative |= negative
        missing = (
            ()
            if everyone or len(self._answers) >= len(roster)
            else tuple(m for m in roster if m not in self._answers)
        )
        asked = roster if everyone else [*self._movers, *missing]
        self._awaited = {member for member in asked if self._misses[member] < PATIENCE}
        self.wake_at = min(now + self.charter.pace.round_seconds, self._deadline)
        quoted: dict[str, Any] = sharing.quoted() if isinstance(sharing, Quoting) else {}
        call = (Quote if quoted else Call)(
            slot=self._beat[0],
            negotiation=self._beat[1],
            round=self._round,
            price=sharing.price.round(10).tolist(),
            correction=sharing.correction.round(8).tolist(),
            rho=sharing.rho.tolist(),
            everyone=everyone,
            missing=missing,
            **quoted,
        )
        return [call]

    def _end_round(self, now: float) -> list[Message]:
        assert self._sharing
        pace = self.charter.pace
        # Sums run in member order, so that the order of arrival changes nothing.
        self._forecast()
        plans = self._believed() | self._forecasts
        if isinstance(self._sharing, Quoting):
            self._sharing.take(self._to_come(plans))
        total = np.add.reduce(list(plans.values())) if plans else np.zeros(self.charter.steps)
        residual = self._sharing.step(total, [self._movers[member] for member in sorted(self._movers)])
        self._residuals.append(residual)
        may_curtail = self._may_curtail() and not self._went_negative
        may_answer = any(self._misses[member] < PATIENCE for member in self._awaited)
        agreed = residual <= pace.tolerance and not may_curtail and not may_answer
        if agreed or self._round + 1 >= pace.max_rounds or now >= self._deadline:
            return self._close()
        self._round += 1
        return self._call(now)

    def _may_curtail(self) -> bool:
        assert self._sharing
        return bool(self._sharing.price.min() < 0)

    def _believed(self) -> dict[str, Vector]:
        left_out = {*self._doubted, self.charter.sharing.main_meter}
        return {member: self._answers[member] for member in sorted(self._answers.keys() - left_out)}

    def _forecast(self) -> None:
        assert self._sharing
        charter, slot = self.charter, self._beat[0]
        if self._hindsight and charter.settlement == "delivered":
            known = {*(self._answers.keys() - self._blank), *self._doubted, charter.sharing.main_meter}
            silent = sorted(set(self._members(slot)) - known)
            if not (silent or self._forecasts):
                return
            expected = self._hindsight.expect(silent, slot, charter.steps)
            self._forecasts = {member: rows[0] for member, rows in expected.items()}
            misses = np.reshape([rows[1] for rows in expected.values()], (-1, charter.steps))
            # Their loads miss each by itself, and their panels all together.
            self._sharing.blind_kwh = np.sqrt(misses.sum(axis=0) * np.linalg.norm(misses, axis=0))

    def _to_come(self, plans: dict[str, Vector]) -> dict[str, Vector]:
        """Behind one meter, what has passed it cannot be made up for later in the slot."""
        charter, (slot, _) = self.charter, self._beat
        if charter.sharing.scheme != "connection":
            return plans
        gone = (charter.beat_span(*self._beat)[0] - slot) / charter.calendar.slot_seconds
        past = self._metered | {member: gone * net[0] for member, net in self._forecasts.items()}
        return {member: np.concatenate([[net[0] - past[member]], net[1:]]) for member, net in plans.items()}

    def _close(self) -> list[Message]:
        assert self._sharing
        charter, slot, price = self.charter, self._beat[0], self._sharing.local
        start, end = charter.beat_span(*self._beat)
        self._open, self.wake_at = False, end
        plans = self._believed()
        self.prospect = Prospect(slot, price, plans | self._forecasts, self._residuals)
        self._closed(self.prospect, self._sharing.scarcity)
        if self._answers:
            # Scarcity steers the plan, but money changes hands within the tariff.
            buy, sell = charter.prices.at(slot)
            held = max(min(float(price[0]), buy - charter.tariff.local_fee), sell)
            if charter.tariff.is_mixed:  # Settlement holds it within the tariffs of those who traded.
                held = float(price[0] - self._sharing.scarcity[0] * (charter.sharing.scheme != "key"))
            said = {
                member: net for member, net in self._answers.items() if net.any() or member not in self._blank
            }
            said.pop(charter.sharing.main_meter or "", None)
            forecast = {member: float(net[0]) for member, net in self._forecasts.items()}
            self.talk.negotiated(slot, start, held if plans else None, said, self._doubted, forecast)
        if charter.settlement == "contract" and end == slot + charter.calendar.slot_seconds and plans:
            planned = {member: float(net[0]) for member, net in plans.items()}
            self._record(slot, contracts(charter, slot, planned, self.talk.about(slot).price(end) or 0))
        return [Close(slot=slot, negotiation=self._beat[1], price=price.round(10).tolist())]


def contracts(charter: Charter, slot: int, planned_kwh: dict[str, float], price: int) -> list[Trade]:
    """Under the contract rule, planned exports and imports become trades, pro rata."""
    buy, sell = charter.prices.at(slot)
    if buy - charter.tariff.local_fee < sell:
        return []
    orders: dict[str, tuple[Order, ...]] = {
        member: (Order(side="buy" if kwh > 0 else "sell", energy_wh=to_wh(abs(kwh)), price=price),)
        for member, kwh in planned_kwh.items()
    }
    return match(slot, orders)
