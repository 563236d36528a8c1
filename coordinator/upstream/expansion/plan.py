"""Least-cost expansion and dispatch for one target year."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coordinator.upstream.contracts.programme import TIE, Floats, Interval, Programme, rescale
from coordinator.upstream.expansion.reservoir import Reservoir
from protocol.errors import InputError


@dataclass(frozen=True)
class Plant:
    name: str
    availability: Floats
    """Share of installed capacity, by scenario and period."""
    existing_mw: float = 0.0
    running_cost: float = 0.0
    guarantee: float = 0.0
    """MW that it may sell for each MW installed."""
    credit: float = 0.0
    """Firm capacity for each MW installed."""
    lambda_: float = 1.0
    fixed_cost: float | None = None
    """Per MW-year. A plant that has one is a candidate."""
    limit_mw: float = np.inf
    reservoir: Reservoir | None = None
    """Of a plant that is no candidate. Its output is then limited by its water as well."""


@dataclass(frozen=True)
class System:
    plants: tuple[Plant, ...]
    load_mw: Floats
    hours: Floats
    probabilities: Floats
    deficit_cost: float

    @cached_property
    def candidates(self) -> dict[str, Plant]:
        return {plant.name: plant for plant in self.plants if plant.fixed_cost is not None}

    @cached_property
    def weights(self) -> Floats:
        """Each scenario and period's part in the expected year."""
        return np.outer(self.probabilities, self.hours / self.hours.sum())

    @cached_property
    def costs(self) -> list[float]:
        """The steps of the merit order, with the deficit last."""
        return [*sorted({plant.running_cost for plant in self.plants}), self.deficit_cost]

    @property
    def mean_load_mw(self) -> float:
        return float(self.hours @ self.load_mw / self.hours.sum())


@dataclass(frozen=True)
class Plan:
    built_mw: dict[str, float]
    built_intervals: dict[str, Interval]
    output: dict[str, Floats]
    """Share of installed capacity, by scenario and period."""
    marginal_cost: Floats
    marginal_cost_interval: Interval
    """Of its expected average."""
    capacity_price: float
    """Per MW-year."""
    capacity_price_interval: Interval
    investment: float
    operation: float
    deficit: float
    deficit_mw: Floats
    """By scenario and period."""


def find_plan(
    system: System,
    premiums: dict[str, float],
    *,
    firm_capacity_mw: float | None = None,
    guarantee_mw: float | None = None,
) -> Plan:
    """`premiums` add to the candidates' fixed costs. The keywords are totals that the plan must reach.

    Dispatch follows the merit order, so it needs no variables: each step up in cost is paid on whatever
    load the cheaper plants leave unserved. The duals of those shortfalls add up to the marginal cost.
    Only a plant with a reservoir has more to decide: what it makes available, and its level, in each period.
    """
    candidates, year = list(system.candidates.values()), float(system.hours.sum())
    fixed = np.array([(plant.fixed_cost or 0) + premiums.get(plant.name, 0) for plant in candidates]) / year
    mw, money = system.mean_load_mw / 10, float(fixed.mean())
    limits = np.array([plant.limit_mw for plant in candidates])
    weights, steps = system.weights.ravel(), []

    # The decisions: the candidates' MW, then each reservoir's releases and levels.
    stores = [(plant, plant.reservoir) for plant in system.plants if plant.reservoir]
    lower, upper, span = [np.zeros(len(limits))], [limits / mw], float(system.hours.mean())
    for plant, store in stores:
        lowest, highest = store.room_mwh()
        lower += [np.zeros(len(weights)), lowest.ravel() / (mw * span)]
        upper += [plant.existing_mw * plant.availability.ravel() / mw, highest.ravel() / (mw * span)]
    size = sum(map(len, lower))
    gain = np.pad(-fixed / money, (0, size - len(fixed)))
    programme = Programme(gain, np.concatenate(lower), np.concatenate(upper))
    releases = [len(limits) + 2 * at * len(weights) for at in range(len(stores))]
    each_period = sparse.eye_array(len(weights), format="csr")
    for first, (_, store) in zip(releases, stores, strict=True):
        water = sparse.hstack([-each_period, store.balance(system.hours / span)])
        programme.add_at_least(water, -store.inflow_mw.ravel() / mw, first=first)

    for cost, following in zip(system.costs, system.costs[1:], strict=False):
        cheap = [plant for plant in system.plants if plant.running_cost <= cost and not plant.reservoir]
        need = (system.load_mw - sum(plant.existing_mw * plant.availability for plant in cheap)).ravel() / mw
        short = np.flatnonzero(need >= -TIE)
        rows = np.column_stack([p.availability.ravel()[short] * (p.running_cost <= cost) for p in candidates])
        released = [each_period[short] * (plant.running_cost <= cost) for plant, _ in stores]
        rows = sparse.hstack([sparse.csr_array(rows), *(part for one in released for part in (one, 0 * one))])
        penalty = weights[short] * (following - cost) / money
        steps.append((short, programme.add_shortfalls(rows, need[short], penalty)))

    def require(what: str, shares: dict[str, float], total_mw: float) -> slice:
        extra_mw = total_mw - sum(shares[plant.name] * plant.existing_mw for plant in system.plants)
        possible_mw = sum(shares[plant.name] * plant.limit_mw for plant in candidates if shares[plant.name])
        if extra_mw - possible_mw > 1e-11 * total_mw:
            raise InputError(
                f"{what} falls {extra_mw - possible_mw:,.6g} MW short of the {total_mw:,.6g} MW required, "
                "even with every candidate built to its limit",
                remedy="Raise a limit_mw, or add a candidate.",
            )
        return programme.add_at_least([[shares[plant.name] for plant in candidates]], extra_mw / mw)

    capacity = slice(0, 0)
    if firm_capacity_mw is not None:
        capacity = require("firm capacity", {p.name: p.credit for p in system.plants}, firm_capacity_mw)
    if guarantee_mw is not None:
        require("guarantee", {p.name: p.guarantee for p in system.plants}, guarantee_mw)

    optimum = programme.solve()
    builds, duals, each = optimum.decisions, optimum.multipliers, np.eye(len(candidates), size)
    capacity_dual, energy_dual = np.zeros((2, len(duals.point)))
    capacity_dual[capacity] = 1
    for _, place in steps:
        energy_dual[place] = 1
    built_intervals = [rescale(builds.extent(one), mw) for one in each]
    capacity_interval = rescale(duals.extent(capacity_dual), money * year)
    marginal_interval = rescale(duals.extent(energy_dual), money, system.costs[0])

    for one in each:
        builds.settle_middle(one)
    duals.settle_lowest(capacity_dual)
    duals.settle_lowest(energy_dual)
    chosen = builds.point[: len(limits)]
    built = np.where(chosen < TIE, 0, np.minimum(chosen * mw, limits))
    built_mw = dict(zip(system.candidates, built.tolist(), strict=True))
    marginal_cost = np.full(len(weights), system.costs[0], dtype=float)
    for short, place in steps:
        marginal_cost[short] += duals.point[place] * money / weights[short]

    released_mw = {
        plant.name: builds.point[first : first + len(weights)].reshape(system.weights.shape) * mw
        for first, (plant, _) in zip(releases, stores, strict=True)
    }
    output, operation, deficit_mw = _dispatch(_with_releases(system, built_mw, released_mw), built_mw)
    return Plan(
        built_mw=built_mw,
        built_intervals=dict(zip(system.candidates, built_intervals, strict=True)),
        output=output,
        marginal_cost=marginal_cost.reshape(system.weights.shape),
        marginal_cost_interval=marginal_interval,
        capacity_price=max(0.0, float(capacity_dual @ duals.point)) * money * year,
        capacity_price_interval=capacity_interval,
        investment=sum((plant.fixed_cost or 0) * built_mw[plant.name] for plant in candidates),
        operation=operation * year,
        deficit=system.deficit_cost * float((system.weights * deficit_mw).sum()) * year,
        deficit_mw=deficit_mw,
    )


def _with_releases(system: System, built_mw: dict[str, float], released_mw: dict[str, Floats]) -> System:
    """The same system without reservoirs, and with their plants available as far as water was released.

    Where water is worth nothing, the programme may release any. Here the reservoir fills first.
    """
    power = {p.name: (p.existing_mw + built_mw.get(p.name, 0)) * p.availability for p in system.plants}
    turbines, plants = dict(power), list(system.plants)
    power |= released_mw
    for at, plant in enumerate(system.plants):
        if plant.reservoir and plant.existing_mw:
            others = sum(
                power[p.name] for p in plants if p is not plant and p.running_cost <= plant.running_cost
            )
            needed = np.clip(system.load_mw - others, 0, np.maximum(power[plant.name], 0))
            power[plant.name] = plant.reservoir.offered_mw(needed, turbines[plant.name], system.hours)
            plants[at] = replace(plant, availability=power[plant.name] / plant.existing_mw, reservoir=None)
    return replace(system, plants=tuple(plants))


def _dispatch(system: System, built_mw: dict[str, float]) -> tuple[dict[str, Floats], float, Floats]:
    """Outputs, the expected hourly cost of operation, and the deficit. Equal costs share load pro rata."""
    left = np.broadcast_to(system.load_mw, system.weights.shape)
    output: dict[str, Floats] = {}
    operation = 0.0
    for cost in system.costs[:-1]:
        plants = [plant for plant in system.plants if plant.running_cost == cost]
        available = np.sum([(p.existing_mw + built_mw.get(p.name, 0)) * p.availability for p in plants], 0)
        served = np.minimum(left, available)
        used = np.divide(served, available, out=np.zeros_like(served), where=available > 0)
        output |= {plant.name: plant.availability * used for plant in plants}
        operation += cost * float((system.weights * served).sum())
        left = left - served
    return output, operation, left
