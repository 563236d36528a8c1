"""Holds one sealed auction before each slot.

Orders are taken for one slot at a time, and a later revision replaces an earlier one. At the deadline they
are matched, the trades go into the ledger, and awards and the clearing go out. The next slot then opens.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from coordinator.auction import crossed_orders
from coordinator.mechanism import Belief, MechanismHost, Prospect, book_of, match
from coordinator.talk import Talk
from protocol.amounts import MICRO, to_micro
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Trade
from protocol.messages import Award, Clearing, Message, Order, Orders, Refusal


class Auctioneer(MechanismHost):
    """`record` makes a slot's trades durable, and says whether it could. Only then are they announced."""

    def __init__(
        self,
        charter: Charter,
        record: Callable[[int, list[Trade]], bool],
        flag: Callable[[str, str, float], None],
        talk: Talk | None = None,
        believes: Belief | None = None,
    ) -> None:
        super().__init__(charter, talk, believes)
        self._record, self._flag = record, flag
        self._slot = 0  # The one that orders are taken for.
        self._orders: dict[str, Orders] = {}
        self.wake_at = 0.0

    def tick(self, now: float) -> list[Message]:
        calendar, lead = self.charter.calendar, self.charter.pace.auction_lead_seconds
        messages = self._clear(now) if now < self._slot else []
        self._slot, self._orders = calendar.slot_at(now + lead) + calendar.slot_seconds, {}
        self.wake_at = self._slot - lead
        return messages

    def receive(self, message: Message, now: float) -> list[Message]:
        if not isinstance(message, Orders):
            raise Dropped("unexpected")
        member, slot_seconds = message.member, self.charter.calendar.slot_seconds
        if not self._slot or abs(message.slot - self._slot) > slot_seconds:
            raise Dropped("stale")
        if reason := self._objection(message, now):
            return [Refusal(member=member, slot=message.slot, reason=reason)]
        if member in self._orders and message.revision <= self._orders[member].revision:
            raise Dropped("replayed")
        self._orders[member] = message
        return []

    def _objection(self, orders: Orders, now: float) -> str | None:
        if orders.slot < self._slot:
            late = now - orders.slot + self.charter.pace.auction_lead_seconds
            return f"late: the auction for this slot closed {late:.0f} s ago"
        if orders.slot != self._slot:
            return "early: the auction for this slot is not open"
        if crossed_orders(book_of([orders.orders])).size:
            return "one of the bids is at or above one of the asks"
        limit = self.charter.roster[orders.member].connection_kw
        most_wh = max(sum(o.energy_wh for o in orders.orders if o.side == side) for side in ("buy", "sell"))
        if limit and most_wh > limit * self.charter.calendar.slot_hours * 1000 + len(orders.orders):
            self._flag(orders.member, "beyond its connection", now)
            return f"the orders are beyond the connection's {limit:g} kW"
        return None

    def _clear(self, now: float) -> list[Message]:
        charter, slot = self.charter, self._slot
        given = {member: sent.orders for member, sent in self._orders.items() if member in charter.roster}
        orders = {member: own for member, own in given.items() if self.believes(member, now)}
        buy, sell = charter.prices.at(slot)
        trades = match(slot, orders) if sell <= buy else []  # Else each side does better with the utility.
        if trades and not self._record(slot, trades):
            return []
        bought, sold = Counter[str](), Counter[str]()
        for trade in trades:
            bought[trade.buyer] += trade.energy_wh
            sold[trade.seller] += trade.energy_wh
        price = trades[0].price if trades else None
        traded = {member: np.array([(bought[member] - sold[member]) / 1000]) for member in sorted(orders)}
        self.prospect = None if price is None else Prospect(slot, np.array([price / MICRO]), traded)

        top, bottom = to_micro(max(buy - charter.tariff.local_fee, sell)), to_micro(sell)
        claimed = {member: _claimed(own, top, bottom) for member, own in given.items()}
        self.talk.ordered(
            slot, {m: (max(wh[0], bought[m]) - max(wh[1], sold[m])) / 1000 for m, wh in claimed.items()}
        )
        clearing = Clearing(
            slot=slot,
            price=price,
            volume_wh=bought.total(),
            demand_wh=sum(claimed[member][0] for member in orders),
            supply_wh=sum(claimed[member][1] for member in orders),
        )
        awards = [
            Award(
                member=member,
                slot=slot,
                bought_wh=bought[member],
                sold_wh=sold[member],
                price=trades[0].price,
            )
            for member in sorted(bought | sold)
        ]
        return [*awards, clearing]


def _claimed(orders: tuple[Order, ...], top: int, bottom: int) -> tuple[int, int]:
    """The Wh that are wanted at any price within the tariff, and those that are offered at any."""
    return (
        sum(order.energy_wh for order in orders if order.side == "buy" and order.price >= top),
        sum(order.energy_wh for order in orders if order.side == "sell" and order.price <= bottom),
    )
