"""What the market said about each slot, kept until the meters can be held against it."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from operator import mul
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter, ValidationError

from coordinator.notes import Notes
from protocol.amounts import to_micro
from protocol.evidence import Trade
from protocol.model import Vector

HELD_SLOTS = 8


class Word(NamedTuple):
    """The net kWh that a member gave for a slot, over all the times that it did."""

    times: int = 0
    total: float = 0.0
    squares: float = 0.0
    believed: bool = True

    def adding(self, kwh: float, believed: bool) -> "Word":
        return Word(self.times + 1, self.total + kwh, self.squares + kwh * kwh, self.believed and believed)

    @property
    def mean(self) -> float:
        return self.total / self.times

    @property
    def size(self) -> float:
        """The root mean square, which words that swing from side to side cannot cancel."""
        return math.sqrt(self.squares / self.times)


@dataclass
class SlotTalk:
    negotiated: bool = False  # Otherwise the words are those of orders.
    prices: list[tuple[int, float]] = field(default_factory=list)  # Each negotiation's start and price.
    words: dict[str, Word] = field(default_factory=dict)
    foretold: dict[str, float] = field(default_factory=dict)  # The mean of what was said in earlier slots.
    forecast: dict[str, float] = field(default_factory=dict)  # Ours, for members who said nothing.
    trades: list[Trade] = field(default_factory=list)  # That the coordinator made.

    def price(self, end: int) -> int | None:
        """Each negotiation's price counts for as long as it was in force, so the last cannot swing it."""
        if not self.prices:
            return None
        starts, prices = zip(*self.prices, strict=True)
        spans = [until - since for since, until in pairwise([*starts, end])]
        return to_micro(math.fsum(map(mul, prices, spans)) / sum(spans))


_STORED = TypeAdapter(SlotTalk)


class Talk:
    def __init__(self, notes: Notes, slot_seconds: int) -> None:
        self._notes, self._step = notes, slot_seconds
        self._held: dict[int, SlotTalk] = {}  # The latest, so that a full disk loses none of them.
        self._slot = 0
        # For each step from `_slot` on: the sum of words, and their count.
        self._ahead: dict[str, Vector] = {}

    def about(self, slot: int) -> SlotTalk:
        if slot in self._held:
            return self._held[slot]
        try:
            return _STORED.validate_json(self._notes.talk(slot) or "{}")
        except ValidationError:
            return SlotTalk()

    def negotiated(
        self,
        slot: int,
        start: int,
        price: float | None,
        plans: dict[str, Vector],
        doubted: set[str],
        forecast: dict[str, float] | None = None,
    ) -> None:
        talk = self._open(slot)
        talk.negotiated, talk.forecast = True, forecast or {}
        if price is not None:
            talk.prices = [each for each in talk.prices if each[0] < start] + [(start, price)]
        if slot != self._slot:
            talk.foretold = self._move_on(slot)
        for member, plan in plans.items():
            talk.words[member] = talk.words.get(member, Word()).adding(float(plan[0]), member not in doubted)
            if member not in self._ahead or self._ahead[member].shape[1] != len(plan):
                self._ahead[member] = np.zeros((2, len(plan)))
            sums, counts = self._ahead[member]
            sums += plan
            counts += 1
        self._save(slot)

    def ordered(self, slot: int, net_kwh: dict[str, float]) -> None:
        self._open(slot).words = {member: Word().adding(kwh, True) for member, kwh in net_kwh.items()}
        self._save(slot)

    def matched(self, slot: int, trades: list[Trade]) -> None:
        self._open(slot).trades = trades
        self._save(slot)

    def _move_on(self, slot: int) -> dict[str, float]:
        moved, self._slot = (slot - self._slot) // self._step, slot
        self._ahead = {member: sums for member, sums in self._ahead.items() if 0 < moved < sums.shape[1]}
        for sums in self._ahead.values():
            sums[:, :-moved], sums[:, -moved:] = sums[:, moved:], 0.0
        self._ahead = {member: sums for member, sums in self._ahead.items() if sums.item(1, 0)}
        return {member: sums.item(0, 0) / sums.item(1, 0) for member, sums in self._ahead.items()}

    def _open(self, slot: int) -> SlotTalk:
        if slot not in self._held:
            self._held[slot] = self.about(slot)
            if len(self._held) > HELD_SLOTS:
                del self._held[next(iter(self._held))]
        return self._held[slot]

    def _save(self, slot: int) -> None:
        self._notes.keep_talk(slot, _STORED.dump_json(self._held[slot]).decode())
