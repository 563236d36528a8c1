"""A node's side of the community's negotiation: sharing ADMM through the coordinator.

A beat opens with `begin`. The first call makes a fresh plan, and each call moves it and is answered with a
proposal. The close, or its deadline, puts the last answer into effect. With no call, the home is served.
"""

import math

from node.planning.household import Beat, Household
from node.planning.plan import Plan
from node.planning.strides import strides
from node.trading.margins import margins
from node.trading.pliancy import adapted
from node.trading.trader import Trader
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import STANDS_SECONDS, Call, Close, Message, Proposal, Quote
from protocol.model import Vector, vector

LONG_HORIZON_HOURS = 12


class CommunityTrader(Trader):
    def __init__(self, member: str, household: Household) -> None:
        super().__init__(member, household)
        self._round = -1
        self._closed = True
        self._plan: Plan | None = None
        self._pliancy: Vector | None = None  # Until the plan has been pushed, it is 1 throughout.
        self._good_until = 0  # A beat that begins by then may go on from the plan that was last solved.
        self._solved_under: Charter | None = None

    def begin(self, beat: Beat, now: float) -> list[Message]:
        if beat > self.beat:
            charter = self.household.charter
            self.beat, self._round, self._closed, self._plan = beat, -1, False, None
            self.wake_at = (
                charter.beat_span(*beat)[0]
                + charter.pace.negotiation_seconds
                + charter.pace.round_seconds / 2
            )
        return []

    def tick(self, now: float) -> list[Message]:
        self._close(now)
        return []

    def receive(self, message: Message, now: float) -> list[Message]:
        if not isinstance(message, (Call, Close)):
            raise Dropped("unexpected")
        if self._sits_out(message):
            return []
        steps = self.household.charter.steps
        if len(message.price) != steps:
            raise Dropped("malformed")
        if isinstance(message, Call) and not (
            len(message.correction) == len(message.rho) == steps and min(message.rho) > 0
        ):
            raise Dropped("malformed")
        if isinstance(message, Quote):
            if len(message.scarcity) != steps or {len(message.local), len(message.allotted_kwh)} - {0, steps}:
                raise Dropped("malformed")
            if self.household.terms is None:  # They are on their way. Until then the home is served.
                raise Dropped("unexpected")
        beat = message.slot, message.negotiation
        if beat > self.beat and self.is_imminent(beat, now):
            self.begin(beat, now)
        if beat != self.beat or self._closed:
            raise Dropped("stale")
        if isinstance(message, Call):
            return self._answer(message, now)
        self.household.price = vector(message.price)
        self._close(now)
        return []

    def _sits_out(self, message: Call | Close) -> bool:
        """One that has answered, and has nothing to move, need not read the later calls."""
        if not isinstance(message, Call) or message.everyone or (self._plan and self._plan.weight):
            return False
        is_later = (message.slot, message.negotiation) == self.beat and message.round > self._round >= 0
        return is_later and not self._closed and self.member not in message.missing

    def _answer(self, call: Call, now: float) -> list[Message]:
        if call.round <= self._round:
            raise Dropped("replayed")
        first, self._round = self._round < 0, call.round
        carried_on = first and self._replan(now) and call.round == 0
        plan = self._plan
        net_kwh, weight, metered_kwh, stands, terms = [], 0.0, 0.0, False, self.household.terms
        if plan:
            price = vector(call.price)
            if isinstance(call, Quote) and terms:
                price, fee, tier = margins(terms, call, plan)
                plan.charge_above(plan.threshold, fee, tier)
                metered_kwh = round(plan.outlook.metered_kwh * (terms.sharing.scheme == "connection"), 6)
            plan.expect(price)
            net, limit = plan.net_kwh, plan.limit_kwh
            if (weight := plan.weight) and not carried_on:
                pliancy = 1.0 if self._pliancy is None else self._pliancy
                before, share = net, weight * pliancy
                push = share * vector(call.correction)
                plan.answer(price, before - push, vector(call.rho) / share)
                self._note_solved(plan)
                net = plan.net_kwh
                if not first:
                    self._pliancy = adapted(pliancy, push, net - before, weight)
            stands = carried_on and plan.lone_battery is not None and self._may_stand(plan)
            # A load that we do not control may pass the connection, but a proposal may not.
            net_kwh = (net if limit == math.inf else net.clip(-limit, limit)).round(6).tolist()
        return [
            Proposal(
                member=self.member,
                slot=call.slot,
                negotiation=call.negotiation,
                round=call.round,
                net_kwh=net_kwh,
                weight=weight,
                pliancy=self._pliancy.tolist() if weight and self._pliancy is not None else [],
                metered_kwh=metered_kwh,
                stands=stands,
            )
        ]

    def _replan(self, now: float) -> bool:
        """Whether the new plan may serve as the first answer.

        The first call repeats the last beat's prices, which know nothing of what has happened since. A plan
        that was agreed at those has nothing to learn from them. If they no longer balance the plans, a
        second round follows. One that we were not part of, or never heard, leaves us to answer the next call.
        """
        household, charter = self.household, self.household.charter
        is_fresh = household.price is not None and self._good_until >= charter.beat_span(*self.beat)[0]
        self._plan, self._pliancy = (plan := household.replan(self.beat, now)), None
        if not (plan and plan.weight and household.may_stride):
            return False
        plan.strides = strides(charter.calendar, plan.prices, self.beat[0], charter.steps)
        is_fresh = is_fresh and self._solved_under is charter
        return is_fresh and charter.pace.max_rounds > 1 and plan.lone_battery is not None

    def _note_solved(self, plan: Plan) -> None:
        charter = self._solved_under = self.household.charter
        start, end = charter.beat_span(*self.beat)
        self._good_until = start + STANDS_SECONDS if self._may_stand(plan) else end

    def _may_stand(self, plan: Plan) -> bool:
        """Under a fee, on modes or within a slot, a plan also rests on what its own home is doing just now.

        And over a short horizon, each new step may bring a price that matters at once.
        """
        charter = self.household.charter
        own_news = charter.tariff.local_fee or plan.outlook.modes_only
        by_slot = charter.beat_seconds == charter.calendar.slot_seconds
        return by_slot and not own_news and charter.steps * charter.calendar.slot_hours >= LONG_HORIZON_HOURS

    def _close(self, now: float) -> None:
        self._closed, self.wake_at = True, math.inf
        if self._plan:
            self.household.follow_plan(self.beat, now)
        else:
            self.household.serve_home(self.beat, now)
