"""The figures that every run is measured against. None of them depends on the market."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coordinator.settlement.slot import Metering, settle
from coordinator.settlement.terms import Rates, Terms
from feira.testbed import utility
from feira.testbed.community import MAIN_METER, Member
from feira.testbed.house import registers
from feira.testbed.period import Period
from node.devices import Solar
from node.planning.alone import run_alone
from protocol.amounts import MICRO
from protocol.model import Vector
from protocol.tariff import SlotPrices


@dataclass(frozen=True)
class Yardsticks:
    alone: dict[str, float]
    unsteered: dict[str, float] | None  # None where the run itself steered nothing.
    alone_optimised: float | None = None
    best: float | None = None
    why_no_best: str | None = None
    best_is_bound: bool = False


def private_cost(member: Member, period: Period, energy: dict[str, Vector]) -> float:
    hours = np.full(period.slots * period.beats, period.interval_seconds / 3600)
    return sum(device.private_cost(energy[device.name], hours) for device in member.preferences.devices)


class LeftAlone(NamedTuple):
    """A home whose devices serve only itself: its registers in each slot, and its private cost."""

    import_wh: Vector
    export_wh: Vector
    cost: float
    net_kwh: Vector  # In each interval.


def left_alone(member: Member, period: Period) -> LeftAlone:
    outlook, (buy, sell) = period.outlook(member), period.prices_of(member)
    each = np.repeat(buy, period.beats), np.repeat(sell, period.beats)
    devices = member.preferences.devices if member.node else member.preferences.owned
    energy = {Solar.name: np.zeros_like(outlook.hours)} | run_alone(
        devices, outlook, *each, member.connection_kw
    )
    net = sum(energy.values(), outlook.load_kwh - outlook.pv_kwh)
    # Through a meter's whole Wh, like the market, so that rounding never makes a member look worse off.
    return LeftAlone(*registers(net, period.beats), private_cost(member, period, energy), net)


def _together(period: Period, homes: dict[str, LeftAlone]) -> dict[str, float]:
    """What each would pay if the meters were merely settled together. With no plan there is no contract."""
    rules, sharing, paid = period.community.rules, period.community.sharing, Counter[str]()
    meters = {name: own[:2] for name, own in homes.items()}
    meters |= utility.main_meter(period, (own.net_kwh for own in homes.values()))
    taken, given = np.array(list(meters.values()), dtype=np.int64).transpose(1, 2, 0)
    prices, slots = (
        SlotPrices(rules.tariff, period.calendar),
        range(period.start, period.end, period.calendar.slot_seconds),
    )
    for imports, exports, slot in zip(taken, given, slots, strict=True):
        terms = Terms.under("delivered", rules.local_price, sharing, Rates.of(prices, slot))
        read = map(Metering, meters, *(imports.tolist(), exports.tolist()) * 2)
        for name, entry in settle(terms, read, []).entries.items():
            paid[name] += entry.amount
    common = utility.by_imports(paid[MAIN_METER], {name: own.import_wh.sum() for name, own in homes.items()})
    return {name: float(paid[name] + common[name]) / MICRO + own.cost for name, own in homes.items()}


def measure(period: Period, *, optimised: bool = True, steered: bool = True) -> Yardsticks:
    members, rules = period.community.members, period.community.rules
    left, energy = {member.id: left_alone(member, period) for member in members}, {}
    for member in members:
        own, (buy, sell) = left[member.id], period.prices_of(member)
        energy[member.id] = float(own.import_wh @ buy - own.export_wh @ sell) / 1000 + own.cost
    # Behind one meter, the charge on the peak is due with or without a market.
    peak = utility.peak_charge(period, (own.net_kwh for own in left.values()))
    peaks = utility.by_imports(peak, {name: float(own.import_wh.sum()) for name, own in left.items()})
    alone = {name: cost + peaks[name] for name, cost in energy.items()}
    unsteered = (
        {name: cost + peaks[name] for name, cost in _together(period, left).items()} if steered else None
    )
    if not optimised:
        return Yardsticks(alone, unsteered, why_no_best="the optimised yardsticks were skipped")

    from feira.testbed.central import plan_centrally

    # Without storage, answering the tariff as it comes is already the best that a home can do.
    planners = defaultdict[str | None, list[Member]](list)
    alone_optimised = sum(alone.values())
    for member in (member for member in members if member.preferences.initial_state()):
        planners[rules.tariff.lot(member.id).tariff].append(member)
        alone_optimised -= energy[member.id]
    group = max(
        1, 2000 // (period.slots * period.beats)
    )  # A small model takes longer to set up than to solve.
    for alike in planners.values():
        for first in range(0, len(alike), group):
            alone_optimised += plan_centrally(period, alike[first : first + group], pooled=False).cost

    best = plan_centrally(period, members, grid=rules.grid.model_copy(update={"import_penalty": 0.0}))
    if best.breach_kwh > 1e-3:
        reason = (
            f"no plan meets the grid limits; the nearest passes them by {best.breach_kwh:,.3f} kWh in all"
        )
        return Yardsticks(alone, unsteered, alone_optimised, why_no_best=reason)
    return Yardsticks(alone, unsteered, alone_optimised, best.cost, best_is_bound=best.is_bound)
