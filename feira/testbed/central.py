"""The planner who knows the whole future: the central problem, in cvxpy.

It is written apart from the nodes' own model, so that each checks the other.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from feira.testbed import utility
from feira.testbed.community import Member
from feira.testbed.period import Period
from node.devices import Battery, Device, Outlook
from node.devices.reservoir import Reservoir
from node.devices.simple import SimpleDevice
from protocol.charter import Grid
from protocol.errors import InputError
from protocol.model import Vector

BREACH_PRICE = 1000.0  # Times the dearest price: no device costs as much as a kWh past a limit.

Schedules = dict[str, dict[str, Vector]]  # By member and device: energy in each interval.


@dataclass
class Optimum:
    cost: float  # Money and private costs, without penalties.
    schedules: Schedules
    price: Vector  # The worth of a kWh to the community in each slot.
    breach_kwh: float
    is_bound: bool = False  # No plan can cost less, but none may cost so little.


class Meter(NamedTuple):
    """In each interval: figures, or the planner's expressions."""

    taken: Any
    given: Any


@dataclass
class _Model:
    """Energy is in units of `size`, which keeps the solver's tolerances meaningful at any scale."""

    size: float
    cost: cp.Expression = 0.0
    constraints: list[cp.Constraint] = field(default_factory=list)
    flows: list[tuple[Battery, cp.Variable, cp.Variable, cp.Variable]] = field(default_factory=list)

    def device(self, device: Device, outlook: Outlook) -> cp.Expression:
        if isinstance(device, SimpleDevice):
            return self.simple(device, outlook)
        if isinstance(device, Battery):
            return self.battery(device, outlook)
        if isinstance(device, Reservoir):
            return self.reservoir(device, outlook)
        raise InputError(
            f"the central planner has no model of a {device.name}", remedy="Use --no-yardsticks."
        )

    def battery(self, battery: Battery, outlook: Outlook) -> cp.Expression:
        charge, discharge, stored = (cp.Variable(len(outlook.hours)) for _ in range(3))
        initial = outlook.stored_kwh[battery.name]
        before = cp.hstack([np.array([initial / self.size]), stored])[:-1]
        self.constraints += [
            charge >= 0,
            discharge >= 0,
            charge + discharge <= battery.power_kw * outlook.hours / self.size,
            stored == before + battery.one_way * charge - discharge / battery.one_way,
            stored >= min(battery.reserve_kwh, initial) / self.size,
            stored <= battery.capacity_kwh / self.size,
        ]
        self.cost += battery.wear_per_kwh * cp.sum(discharge)
        self.flows.append((battery, charge, discharge, stored))
        return charge - discharge

    def reservoir(self, device: Reservoir, outlook: Outlook) -> cp.Expression:
        """Knowing every draw, it needs no reserve, and misses only the heat that the thermostat would."""
        most, drawn, least = (row / self.size for row in outlook.demands[device.name])
        energy, held = cp.Variable(len(most)), cp.Variable(len(most))
        before = cp.hstack([np.array([outlook.stored_kwh[device.name] / self.size]), held])[:-1]
        self.constraints += [
            energy >= 0,
            energy <= most,
            held == device.kept(outlook.hours[0]) * before + device.gain * energy - drawn,
            held >= least - 1e-7,
            held <= device.top_kwh / self.size,
        ]
        return energy

    def simple(self, device: SimpleDevice, outlook: Outlook) -> cp.Expression:
        energy, (least, most) = cp.Variable(len(outlook.hours)), device.reach(outlook)
        self.constraints += [energy >= least / self.size, energy <= most / self.size]
        self.cost += -device.worth * cp.sum(energy)
        if device.steepness:
            self.cost += device.steepness * self.size / (2 * outlook.hours[0]) * cp.sum_squares(energy)
        return energy

    def meter(self, member: Member, energy: dict[str, cp.Expression], outlook: Outlook) -> Meter:
        """No home imports and exports at once. As a relaxation, it may split an interval in two."""
        base = (outlook.load_kwh - outlook.pv_kwh) / self.size
        if not energy:
            return Meter(np.maximum(base, 0), np.maximum(-base, 0))
        devices = [device for device in member.preferences.devices if device.name in energy]
        least, most = np.sum([device.reach(outlook) for device in devices], axis=0) / self.size
        taken, given, importing = (cp.Variable(len(base), nonneg=True) for _ in range(3))
        self.constraints += [
            taken - given == base + cp.sum(list(energy.values())),
            importing <= 1,
            taken <= cp.multiply(np.maximum(base + most, 0), importing),
            given <= cp.multiply(np.maximum(-base - least, 0), 1 - importing),
        ]
        if Battery.name in energy and not any(
            d.reach(outlook)[0].any() for d in devices if d.name != Battery.name
        ):
            discharge = self.flows[-1][2]  # What it exports must have come out of its battery or its panels.
            self.constraints.append(given <= discharge - cp.multiply(base, 1 - importing))
        return Meter(taken, given)

    def guard_reserves(self) -> bool:
        """A battery that starts below its reserve only charges until it is past it, and then stays there."""
        count = len(self.constraints)
        for battery, _, discharge, stored in self.flows:
            if battery.dips_into_reserve(
                discharge.value * self.size, stored.value * self.size, 1e-4 * self.size
            ):
                restored = np.maximum.accumulate(stored.value) >= battery.reserve_kwh / self.size
                self.constraints.append(stored >= restored * battery.reserve_kwh / self.size)
                self.constraints.append(~restored @ discharge <= 0)
        return len(self.constraints) > count

    def fix_directions(self) -> bool:
        """Where a battery charges and discharges at once, keep only the way that its charge moves."""
        count = len(self.constraints)
        for battery, charge, discharge, _ in self.flows:
            both = np.minimum(charge.value, discharge.value) * (1 - battery.efficiency) > 1e-5
            filling = charge.value * battery.efficiency > discharge.value + 1e-6
            for variable, where in ((discharge, both & filling), (charge, both & ~filling)):
                if where.any():
                    self.constraints.append(variable[np.flatnonzero(where)] == 0)
        return len(self.constraints) > count


def plan_centrally(
    period: Period,
    members: Sequence[Member],
    *,
    grid: Grid | None = None,
    pooled: bool = True,
    runnable: bool = False,
) -> Optimum:
    """The least cost of some members together, netted as settlement does; or, not `pooled`, each by itself.

    At negative prices the convex model lets a battery burn energy. That keeps its cost a true lower bound.
    With `runnable`, it is solved again until none does. Where sell is above buy, the plan takes the two as
    equal, as nodes do, and its exports are then paid at the real price.
    """
    rules = period.community.rules
    by_member = pooled and (rules.tariff.is_mixed or rules.sharing.scheme == "key")
    instant = pooled and rules.sharing.scheme == "connection"
    grid, (buy, real_sell) = grid or Grid(), period.prices if pooled else period.prices_of(members[0])
    sell = np.minimum(real_sell, buy)
    fee = np.minimum(rules.tariff.local_fee, buy - sell) if pooled else buy - sell
    outlooks = [period.outlook(member) for member in members]
    size = max(float(np.mean([np.mean(o.load_kwh + o.pv_kwh) for o in outlooks])), 0.1)
    scale = float(np.abs([buy, sell]).max()) or 1.0
    per_slot = sparse.kron(sparse.identity(period.slots), np.ones((1, period.beats)), format="csr")
    may_curtail = (
        min(period.prices_of(m)[1].min() for m in members) < 0
        or sell.min() < 0
        or grid.export_limit_kw is not None
    )

    model, energies = _Model(size), {}
    nets: list[cp.Expression] = []
    meters: list[Meter] = []
    fixed = np.zeros(period.slots * period.beats)
    for member, outlook in zip(members, outlooks, strict=True):
        own = energies[member.id] = {
            device.name: model.device(device, outlook)
            for device in member.preferences.devices
            if not device.curtails or (may_curtail and outlook.pv_kwh.any())
        }
        base = (outlook.load_kwh - outlook.pv_kwh) / size
        fixed += base
        nets += own.values()
        if own and member.connection_kw:
            idle = (
                outlook.load_kwh
                - outlook.pv_kwh
                + sum(d.runnable(0 * base, outlook) for d in member.preferences.devices)
            )
            most, net = member.connection_kw * outlook.hours, base + cp.sum(list(own.values()))
            model.constraints += [
                net <= np.maximum(most, idle) / size,
                net >= np.minimum(-most, idle) / size,
            ]
        if by_member:
            meters.append(model.meter(member, own, outlook))
        elif fee.any():
            imports = cp.pos(base + cp.sum(list(own.values()))) if own else np.maximum(base, 0)
            model.cost += np.repeat(fee, period.beats) @ imports

    # The utility nets the members over a slot, but a main meter only within an interval.
    window, to_slot = (
        (sparse.identity(len(fixed)), per_slot) if instant else (per_slot, sparse.identity(period.slots))
    )
    netted, taken = cp.Variable(window.shape[0]), cp.Variable(window.shape[0], nonneg=True)
    balance = window @ cp.sum([cp.Constant(fixed), *nets]) == netted
    model.constraints += [balance, taken >= netted]
    total, imported = to_slot @ netted, to_slot @ taken
    if by_member:
        bills, constraints = _members_bills(period, members, meters, window, to_slot)
        model.cost, model.constraints = model.cost + bills, model.constraints + constraints
    else:
        model.cost += sell @ total + (buy - fee - sell) @ imported
    for slots, charge in utility.months(period) if pooled else ():
        model.cost += charge * cp.max(imported[slots])
    breach = cp.Constant(0.0)
    for sign, limit in ((1, grid.import_limit_kw), (-1, grid.export_limit_kw)):
        if limit is not None:
            breach += cp.sum(cp.pos(sign * total - limit * period.calendar.slot_hours / size))
    steering = grid.import_penalty * cp.sum(imported) + BREACH_PRICE * scale * breach

    while True:
        problem = cp.Problem(cp.Minimize((model.cost + steering) / scale), model.constraints)
        try:
            problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
        except cp.SolverError:
            problem.solve(solver=cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise InputError(
                f"the central planner found no optimum ({problem.status})", remedy="Use --no-yardsticks."
            )
        if not (model.guard_reserves() or (runnable and model.fix_directions())):
            break
    schedules = {
        member: {name: energy.value * size for name, energy in own.items()}
        for member, own in energies.items()
    }
    cost = float(model.cost.value) * size
    for member, outlook in () if by_member else zip(members, outlooks, strict=True):
        exports = np.maximum(outlook.pv_kwh - outlook.load_kwh - sum(schedules[member.id].values()), 0)
        cost -= float(np.repeat(real_sell - sell, period.beats) @ exports)
    price = to_slot @ balance.dual_value * scale / (period.beats if instant else 1)
    return Optimum(cost, schedules, price, float(breach.value) * size, by_member)


def _members_bills(
    period: Period, members: Sequence[Member], meters: Sequence[Meter], window: Any, to_slot: Any
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Under a key or own tariffs. The planner may choose who receives and who gives, so this is a bound.

    `window` sums the intervals over which the members are netted, and `to_slot` those over a slot.
    """
    rules, count = period.community.rules, window.shape[0]
    lots, keyed = (
        [rules.tariff.lot(member.id) for member in members],
        rules.sharing.scheme == "key",
    )
    tariffs = defaultdict[str | None, list[int]](list)
    for index, lot in enumerate(lots):
        tariffs[lot.tariff].append(index)
    taken, given = ([window @ meter[side] for meter in meters] for side in (0, 1))
    constraints: list[cp.Constraint] = []
    allowed = taken
    if keyed:  # What the rounds so far offered adds up, and a member has the lesser of that and its need.
        offered, allowed = 0, [0] * len(members)
        for _ in range(rules.sharing.rounds):
            offered = offered + sum(given) - sum(allowed)
            earlier, allowed = allowed, [cp.Variable(count) if lot.share else 0 for lot in lots]
            for lot, has, had, wanted in zip(lots, allowed, earlier, taken, strict=True):
                constraints += [has >= had, has <= wanted, has <= lot.share * offered] if lot.share else []
    cost, balance = cp.Constant(0.0), 0
    for alike in tariffs.values():
        buy, sell = (to_slot.T @ prices for prices in period.prices_of(members[alike[0]]))
        received, sold = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
        imports, exports = (sum(side[index] for index in alike) for side in (taken, given))
        constraints += [received <= sum(allowed[index] for index in alike), sold <= exports]
        cost += (
            buy @ (imports - received) + rules.tariff.local_fee * cp.sum(received) - sell @ (exports - sold)
        )
        balance += received - sold
    return cost, [*constraints, balance == 0]


def least_peak_kw(period: Period) -> float:
    """The lowest import limit that the planner can keep."""
    model, peak, nets = _Model(1.0), cp.Variable(), []
    for member in period.community.members:
        outlook = period.outlook(member)
        nets += [outlook.load_kwh - outlook.pv_kwh]
        nets += [model.device(device, outlook) for device in member.preferences.owned]
    total = cp.sum(cp.reshape(cp.sum(nets), (period.slots, period.beats), order="C"), axis=1)
    problem = cp.Problem(cp.Minimize(peak), [*model.constraints, total <= peak * period.calendar.slot_hours])
    return float(problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND))
