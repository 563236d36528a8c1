"""What the testbed notes while a market runs."""

from collections import Counter
from collections.abc import Iterable
from itertools import chain

import numpy as np

from coordinator.mechanism import Prospect
from coordinator.settlement.slot import Entry, Settlement
from feira.testbed.community import MAIN_METER
from feira.testbed.period import Period
from protocol.amounts import MICRO
from protocol.evidence import Trade
from protocol.messages import Order, Orders
from protocol.model import Vector


class Journal:
    """`entries` has a row for each member in the community's order, a column a slot, and `Entry`'s fields."""

    def __init__(self, period: Period, *, detailed: bool = False) -> None:
        self._period, self.detailed = period, detailed
        self._rows = {member.id: row for row, member in enumerate(period.community.members)}
        self.entries = np.zeros((len(self._rows), period.slots, len(Entry._fields)), dtype=np.int64)
        self.price = np.full(period.slots, np.nan)
        self.unexplained = np.zeros(period.slots, dtype=np.int64)  # The main meter's amounts.
        self.scarcity = np.zeros(period.slots)
        self.slot_rounds = np.zeros(period.slots, dtype=int)
        self.rounds: list[int] = []
        self.longest: list[float] = []  # The residuals of the longest negotiation.
        self.traded_wh: Counter[tuple[str, str]] = Counter()
        self.dropped: Counter[str] = Counter()
        # These stay empty unless the journal is detailed.
        self.orders: dict[tuple[int, str], tuple[Order, ...]] = {}  # By slot and member.
        self.trades: dict[int, list[tuple[Trade, int]]] = {}  # By slot, with the Wh that were paid for.
        self.forecasts: dict[str, Vector] = {}  # By member: load and solar, for each slot.

    def negotiated(self, prospect: Prospect, scarcity: Vector) -> None:
        if (column := self._column(prospect.slot)) < self._period.slots:
            self._note_rounds(column, prospect.residuals)
            if abs(scarcity[0]) > abs(self.scarcity[column]):
                self.scarcity[column] = scarcity[0]

    def peers_negotiated(self, slot: int, histories: list[list[float]]) -> None:
        """Given each node's residuals. The slowest link counts."""
        rounds = range(max(map(len, histories), default=0))
        self._note_rounds(self._column(slot), [max(h[k] for h in histories if k < len(h)) for k in rounds])

    def settled(self, slot: int, settlement: Settlement) -> None:
        column = self._column(slot)
        if np.isnan(self.price[column]):  # Otherwise this corrects a slot whose trades are counted.
            self.traded_wh.update({(seller, buyer): wh for seller, buyer, wh in settlement.paid_trades})
        self.price[column] = settlement.price / MICRO
        entries = dict(settlement.entries)
        self.unexplained[column] = entries.pop(MAIN_METER, Entry()).amount
        if entries:
            figures = np.fromiter(chain.from_iterable(entries.values()), np.int64).reshape(len(entries), -1)
            self.entries[[self._rows[member] for member in entries], column] = figures

    def ordered(self, orders: Orders) -> None:
        if self.detailed and self._column(orders.slot) < self._period.slots:
            self.orders[orders.slot, orders.member] = orders.orders

    def agreed(self, slot: int, trades: Iterable[Trade], settlement: Settlement) -> None:
        if self.detailed:
            paid = {(seller, buyer): wh for seller, buyer, wh in settlement.paid_trades}
            ordered = sorted(trades, key=lambda trade: (trade.seller, trade.buyer))
            self.trades[slot] = [(trade, paid.get((trade.seller, trade.buyer), 0)) for trade in ordered]

    def _column(self, slot: int) -> int:
        return (slot - self._period.start) // self._period.calendar.slot_seconds

    def _note_rounds(self, column: int, residuals: list[float]) -> None:
        self.rounds.append(len(residuals))
        self.slot_rounds[column] = max(self.slot_rounds[column], len(residuals))
        if len(residuals) > len(self.longest):
            self.longest = residuals
