"""Proposes a key's shares from a ledger's past, and settles that past again to say what they gain."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

import numpy as np

from coordinator.billing import BillingPeriod
from coordinator.billing.timeline import Timeline
from coordinator.key_fit import best_shares
from coordinator.ledger import Books
from coordinator.ledger.corrections import Progress
from coordinator.settlement.schemes import who_gain
from coordinator.settlement.slot import Metering, settle
from coordinator.settlement.terms import Terms
from protocol.amounts import MICRO, apportion
from protocol.errors import InputError

GRAIN = 100  # In millionths: shares are proposed to a hundredth of a per cent.
KEPT_OUT = 4  # One day in so many. It does not divide a week, so every weekday has its turn.

Shares = Mapping[str, int]  # In millionths.


class Key(NamedTuple):
    shares: Shares
    rounds: int
    step_wh: int


class _Slot(NamedTuple):
    day: date
    terms: Terms
    meters: list[Metering]
    wanted: Mapping[str, int]  # Of those who take part, as is `spare`.
    spare: int


@dataclass
class Outcome:
    """By member: the Wh received, and the millionths saved against the utility alone."""

    received: Counter[str] = field(default_factory=Counter)
    saved: Counter[str] = field(default_factory=Counter)


class Trial(NamedTuple):
    """Shares that were fitted without some days, on those days."""

    days: int
    before: Outcome
    after: Outcome


@dataclass(frozen=True)
class Proposal:
    days: BillingPeriod
    present: Key
    shares: Shares
    before: Outcome
    after: Outcome
    most_wh: int  # That any scheme could have shared.
    trial: Trial | None  # None with too few days.
    thin: list[str]  # Members whose readings cover little of the past.


def propose(books: Books, period: BillingPeriod, present: Key, progress: Progress) -> Proposal:
    """For those who have no last day. It never proposes shares that do worse than the `present` ones."""
    with books.snapshot():
        timeline = Timeline(books)
        slots, past = books.settled_slots(*timeline.slots(period)), []
        members = sorted(member for member, held in books.tenures().items() if held[-1].until is None)
        for done, slot in enumerate(slots):
            progress(done, len(slots))
            state = books.state(slot)
            assert state.terms
            meters = [each for each in state.meterings() if each.member != state.terms.main_meter]
            wanted, spare = who_gain(
                state.terms,
                {each.member: each.pooled_import_wh for each in meters if each.pooled_import_wh},
                {each.member: each.pooled_export_wh for each in meters if each.pooled_export_wh},
            )
            if wanted:
                past.append(_Slot(timeline.day(slot), state.terms, meters, wanted, sum(spare.values())))
    if not past or not members:
        cause = "in no slot of those days did one member export while another could use it"
        raise InputError(cause, file=books.path, remedy="Import the exporters' files, or choose other days.")
    before, shares = _replay(past, present), _fit(past, members, present.rounds)
    after = _replay(past, present._replace(shares=shares))
    if after.received.total() <= before.received.total() and present.shares.keys() <= set(members):
        shares, after = present.shares, before
    days = sorted({slot.day for slot in past})
    read = Counter(meter.member for slot in past for meter in slot.meters)
    return Proposal(
        BillingPeriod(timeline.day(slots[0]), timeline.day(slots[-1])),
        present,
        shares,
        before,
        after,
        sum(min(sum(slot.wanted.values()), slot.spare) for slot in past),
        _try(past, set(days[KEPT_OUT - 1 :: KEPT_OUT]), members, present),
        [member for member in members if read[member] < 0.9 * len(past)],
    )


def _try(past: list[_Slot], days: Collection[date], members: list[str], present: Key) -> Trial | None:
    if not days:
        return None
    shares = _fit([slot for slot in past if slot.day not in days], members, present.rounds)
    unseen = [slot for slot in past if slot.day in days]
    return Trial(len(days), _replay(unseen, present), _replay(unseen, present._replace(shares=shares)))


def _fit(past: list[_Slot], members: list[str], rounds: int) -> Shares:
    wanted = np.array([[slot.wanted.get(member, 0) for member in members] for slot in past], dtype=float)
    best = best_shares(wanted, np.array([slot.spare for slot in past], dtype=float), rounds)
    grains = apportion(
        MICRO // GRAIN, {m: round(s * 1e9) for m, s in zip(members, best.tolist(), strict=True)}
    )
    return {member: count * GRAIN for member, count in grains.items() if count}


def _replay(past: list[_Slot], key: Key) -> Outcome:
    outcome, keyed = Outcome(), key._asdict() | {"scheme": "key", "split": None, "main_meter": None}
    for slot in past:
        for member, entry in settle(slot.terms.model_copy(update=keyed), slot.meters, []).entries.items():
            outcome.received[member] += entry.bought_wh
            outcome.saved[member] += entry.utility_only - entry.amount
    return outcome
