"""What the market asks of each mechanism. Under p2p there is nothing for it to do, and this base serves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from coordinator.auction import Book, clear
from coordinator.notes import Notes
from coordinator.talk import Talk
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.evidence import Trade
from protocol.messages import Message, Order
from protocol.model import Vector


@dataclass(frozen=True)
class Prospect:
    """What the latest negotiation or auction expects, a figure for each slot from `slot` on."""

    slot: int
    price: Vector
    net_kwh: dict[str, Vector]
    residuals: list[float] = field(default_factory=list)  # One for each round.


Belief = Callable[[str, float], bool]  # Whether what a member says counts, at a time.


class MechanismHost:
    def __init__(self, charter: Charter, talk: Talk | None = None, believes: Belief | None = None) -> None:
        self.charter = charter
        self.talk = talk or Talk(Notes(charter.id), charter.calendar.slot_seconds)
        self.believes: Belief = believes or (lambda member, now: True)
        self.prospect: Prospect | None = None
        self.wake_at = math.inf

    def tick(self, now: float) -> list[Message]:
        return []

    def receive(self, message: Message, now: float) -> list[Message]:
        raise Dropped("unexpected")

    def exclude(self, member: str, now: float) -> None:
        """Stop waiting for a member that misbehaves."""


def match(slot: int, orders: dict[str, tuple[Order, ...]]) -> list[Trade]:
    """The trades that members' orders give. All bear the one price."""
    members = sorted(orders)
    outcome = clear(book_of([orders[member] for member in members]))
    return [
        Trade(slot=slot, seller=members[seller], buyer=members[buyer], energy_wh=wh, price=outcome.price)
        for seller, buyer, wh in zip(*(column.tolist() for column in outcome.trades), strict=True)
        if outcome.price is not None
    ]


def book_of(orders: list[tuple[Order, ...]]) -> Book:
    rows = [(agent, o.side == "buy", o.energy_wh, o.price) for agent, own in enumerate(orders) for o in own]
    agent, buys, energy, price = np.array(rows, dtype=np.int64).reshape(-1, 4).T
    return Book(agent, buys.astype(bool), energy, price)
