"""The figures that every run is measured against. None of them depends on the market."""

from dataclasses import dataclass

import numpy as np

from feira.testbed.community import Member
from feira.testbed.house import registers
from feira.testbed.period import Period
from node.planning.alone import run_alone
from protocol.model import Vector


@dataclass(frozen=True)
class Yardsticks:
    alone: dict[str, float]
    alone_optimised: float | None = None
    best: float | None = None
    why_no_best: str | None = None


def private_cost(member: Member, period: Period, energy: dict[str, Vector]) -> float:
    hours = np.full(period.slots * period.beats, period.interval_seconds / 3600)
    return sum(device.private_cost(energy[device.name], hours) for device in member.preferences.devices)


def alone_cost(member: Member, period: Period) -> float:
    outlook, (buy, sell) = period.outlook(member), period.prices
    each = np.repeat(buy, period.beats), np.repeat(sell, period.beats)
    energy = run_alone(member.preferences.devices, outlook, *each, member.connection_kw)
    # Through a meter's whole Wh, like the market, so that rounding never makes a member look worse off.
    import_wh, export_wh = registers(sum(energy.values(), outlook.load_kwh - outlook.pv_kwh), period.beats)
    return float(import_wh @ buy - export_wh @ sell) / 1000 + private_cost(member, period, energy)


def measure(period: Period, *, optimised: bool = True) -> Yardsticks:
    members, grid = period.community.members, period.community.rules.grid
    alone = {member.id: alone_cost(member, period) for member in members}
    if not optimised:
        return Yardsticks(alone, why_no_best="the optimised yardsticks were skipped")

    from feira.testbed.central import plan_centrally

    # Without storage, answering the tariff as it comes is already the best that a home can do.
    planners = [member for member in members if member.preferences.initial_state()]
    alone_optimised = sum(alone.values()) - sum(alone[member.id] for member in planners)
    group = max(
        1, 2000 // (period.slots * period.beats)
    )  # Setting a small model up takes longer than solving it.
    for first in range(0, len(planners), group):
        alone_optimised += plan_centrally(period, planners[first : first + group], pooled=False).cost

    best = plan_centrally(period, members, grid=grid.model_copy(update={"import_penalty": 0.0}))
    if best.breach_kwh > 1e-3:
        reason = (
            f"no plan meets the grid limits; the nearest passes them by {best.breach_kwh:,.3f} kWh in all"
        )
        return Yardsticks(alone, alone_optimised, why_no_best=reason)
    return Yardsticks(alone, alone_optimised, best.cost)
