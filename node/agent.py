"""The agent: one member's whole behaviour, as a state machine. `broker.shell.Shell` runs it.

At each beat it files the slots that its meter has finished, and lets the mechanism's trader plan and steer.
Answers to filings go to the outbox, a new charter is adopted, and every other message is the trader's. While
its state cannot be saved it stands down: it promises nothing, and leaves the devices to their home.
"""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import get_args

from pydantic import ValidationError

from node.devices.home import Home, Soundness
from node.outbox import Outbox
from node.planning.household import Household
from node.store import Store, StoreError
from node.trading.bidding import AuctionTrader
from node.trading.community import CommunityTrader
from node.trading.deals import Deals
from node.trading.peers import PeerTrader
from node.trading.preferences import Preferences
from node.trading.trader import Trader
from protocol.calendar import DAY
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Trade
from protocol.messages import (
    Announcement,
    Complaint,
    Health,
    Message,
    Misconduct,
    OwnTerms,
    Recall,
    Receipt,
    Refusal,
)
from protocol.signing import Signer

log = logging.getLogger(__name__)


class Agent:
    """Without a `store`, nothing outlives the process. `seed` is for strategies that draw at random.

    While bills are shadow bills the devices serve only their home, unless it is to `steer_in_shadow`.
    """

    def __init__(
        self,
        charter: Charter,
        member: str,
        signer: Signer,
        preferences: Preferences,
        home: Home,
        *,
        store: Store | None = None,
        seed: int = 0,
        steer_in_shadow: bool = False,
        soundness: Callable[[float], Soundness] | None = None,
    ) -> None:
        self.charter, self.member, self.signer = charter, member, signer
        self.household = Household(charter, member, preferences, home)
        self.outbox = Outbox(member, signer, store)
        self._preferences, self._store, self._seed = preferences, store, seed
        self._steer_in_shadow, self._soundness = steer_in_shadow, soundness
        self._coordinator_takes: tuple[str, ...] = ()
        self.shadow_until: int | None = None
        self._take_shadow(store.shadow_until() if store else None)
        if store and (terms := store.extra("terms")):
            self._take_terms(OwnTerms.model_validate(terms))
        self.trader = self._make_trader()
        self._next_beat = self._next_filing = 0.0
        self._metered = 0
        self._told: dict[tuple[str | None, str], float] = {}
        self._complaints: list[Message] = []
        for row in store.history() if store else ():
            self.household.history.record(*row)

    @property
    def wake_at(self) -> float:
        return min(self._next_beat, self._next_filing, self.trader.wake_at)

    def tick(self, now: float) -> list[Message]:
        messages = self._trade(now, self.trader.tick) if now >= self.trader.wake_at else []
        if now >= min(self._next_beat, self._next_filing):
            messages += self._file(now)
        if now >= self._next_beat:
            beat = self.charter.beat_at(now)
            self._next_beat = self.charter.beat_span(*beat)[1]
            if not self.outbox.error:
                messages += self._trade(now, partial(self.trader.begin, beat))
            messages += self._health(now)
        if self.outbox.error:  # It could not record what it delivers.
            self._stand_down(now)
        complaints, self._complaints = self._complaints, []
        return messages + complaints

    def receive(self, message: Message, now: float) -> list[Message]:
        if isinstance(message, Receipt):
            self.outbox.take_receipt(message, self.charter)
            self.household.doubted = frozenset(message.avoid)
            return []
        if isinstance(message, Recall):
            self.outbox.take_recall(message)
            return self._file(now)
        if isinstance(message, Refusal) and message.revision is not None:
            self.outbox.take_refusal(message)
            return []
        if isinstance(message, OwnTerms):
            self._take_terms(message)
            return []
        if isinstance(message, Announcement):
            self._adopt(message.charter, message.shadow_until)
            self._coordinator_takes = message.takes
            return []
        if self.outbox.error:
            raise Dropped("busy")
        if self.member not in self.charter.roster:  # It has left, and would not be paid.
            raise Dropped("unexpected")
        return self._trade(now, partial(self.trader.receive, message))

    def note_drop(self, sender: str | None, reason: str, now: float) -> None:
        # A partner's misconduct is told once a day. The rest is what any network causes.
        news = sender in self.charter.roster and reason in get_args(Misconduct)
        news = news and now - self._told.get((sender, reason), 0.0) > DAY
        if news:
            self._told[sender, reason] = now
            fields = {"member": self.member, "slot": self.charter.calendar.slot_at(now), "partner": sender}
            self._complaints.append(Complaint.model_validate(fields | {"reason": reason}))
        level = logging.WARNING if news else logging.DEBUG
        log.log(level, "dropped a message from %s: %s", sender or "the coordinator", reason)

    def _health(self, now: float) -> list[Message]:
        if not (
            self._soundness and Health.kind in self._coordinator_takes and self.member in self.charter.roster
        ):
            return []
        sound = self._soundness(now)._asdict()
        return [Health(member=self.member, sent_at=now, steers_in_shadow=self._steer_in_shadow, **sound)]

    def _trade(self, now: float, step: Callable[[float], list[Message]]) -> list[Message]:
        try:
            return step(now)
        except ValidationError:  # A partner's absurd offers can drive our own out of range.
            log.warning("%s gave up a negotiation whose figures had run away", self.member)
            self._stand_down(now)
            return []

    def _stand_down(self, now: float) -> None:
        """Promise nothing, and leave the devices alone, until the next beat."""
        self.trader = self._make_trader()
        self.household.plan = self.household.price = None
        self.household.home.steer({}, now, now)

    def _file(self, now: float) -> list[Message]:
        calendar, pace = self.charter.calendar, self.charter.pace
        metered = self.household.home.finished(now)
        self.outbox.add_readings(metered, now)
        for slot in metered:
            self._metered = slot.slot
            if slot.load_kwh is not None and slot.pv_kwh is not None:
                self.household.history.record(slot.slot, slot.load_kwh, slot.pv_kwh)
        # A real meter closes a slot with its next report, a little after the hour.
        begun = calendar.slot_at(now)
        last = begun - calendar.slot_seconds
        awaiting = last if self._metered < last and now < begun + pace.grace_seconds else None
        self._next_filing = math.inf if awaiting is None else now + pace.grace_seconds / 8
        return self.outbox.due(self.charter, now, awaiting=awaiting)

    def _keep_trade(self, trade: Trade, now: float) -> None:
        self.outbox.add_trade(trade, now)
        if self._store:  # A slot's trades come in a burst, which is saved in one write.
            self._next_filing = min(self._next_filing, now + self.charter.pace.round_seconds)

    def _take_terms(self, terms: OwnTerms) -> None:
        held = self.household.terms
        if held and terms.revision < held.revision:
            raise Dropped("stale")
        if self.member not in terms.tariff.lots:
            raise Dropped("malformed")
        self.household.take_terms(terms)
        if self._store:
            self._store.extras["terms"] = lambda: terms.model_dump(mode="json", by_alias=True)

    def _take_shadow(self, until: int | None) -> None:
        self.shadow_until = until
        self.household.serves_home_until = 0 if self._steer_in_shadow else until or 0

    def _adopt(self, charter: Charter, shadow_until: int | None) -> None:
        old = self.charter
        if (charter, shadow_until) == (old, self.shadow_until):
            return
        if charter != old and charter.revision <= old.revision:
            raise Dropped("stale")
        fixed = ("id", "coordinator_key", "timezone", "slot_minutes")
        if any(getattr(charter, name) != getattr(old, name) for name in fixed):
            raise Dropped("malformed")
        if self._store:
            try:
                self._store.keep_charter(charter, shadow_until)
            except StoreError as error:  # The broker gives it again after a restart.
                log.warning("%s", error)
        self.charter = self.household.charter = charter
        self._take_shadow(shadow_until)
        if (charter.mechanism, charter.steps, charter.pace) != (old.mechanism, old.steps, old.pace):
            self.trader = self._make_trader()

    def _make_trader(self) -> Trader:
        if self.charter.mechanism == "auction":
            return AuctionTrader(self.member, self.household, self._preferences.strategy, self._seed)
        if self.charter.mechanism == "p2p":
            deals = Deals(self.member, self.signer, self.household, self._keep_trade)
            return PeerTrader(self.member, self.household, self._preferences, deals)
        return CommunityTrader(self.member, self.household)
