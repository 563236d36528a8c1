"""The expansion loop: plan, clear contracts, ask the investors, and feed their premiums back."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from coordinator.upstream.contracts.clearing import Clearing
from coordinator.upstream.contracts.equilibrium import Equilibrium, find_equilibrium
from coordinator.upstream.contracts.legacy import LegacyEquilibrium, find_legacy_equilibrium
from coordinator.upstream.contracts.market import Agent, GuaranteeShortfall, Market
from coordinator.upstream.contracts.migration import find_migration
from coordinator.upstream.contracts.programme import Interval, rescale
from coordinator.upstream.contracts.regimes import REGIMES, Legacy
from coordinator.upstream.contracts.risk import Attitude, best_position
from coordinator.upstream.expansion.plan import Plan, Plant, System, find_plan

Design = Literal["bundled", "firm_energy", "firm_capacity"]
DESIGNS: tuple[Design, ...] = ("bundled", "firm_energy", "firm_capacity")
KW = 1000


@dataclass(frozen=True, kw_only=True)
class Expansion:
    system: System
    buyers: tuple[Agent, ...]
    spot_floor: float
    spot_cap: float
    alpha: float = 0.95
    cap: bool = False
    obligation: bool = False
    legacy: Legacy | None = None
    regime: int = 5
    reserve_margin: float = 0.05
    require_guarantee: bool = False
    tolerance: float = 0.1
    """The loss that an investor overlooks, per MWh of guarantee."""
    max_passes: int = 50

    @property
    def firm_capacity_required_mw(self) -> float:
        return (1 + self.reserve_margin) * float(self.system.load_mw.max())

    def with_credit(self, name: str, credit: float) -> "Expansion":
        plants = tuple(replace(p, credit=credit) if p.name == name else p for p in self.system.plants)
        return replace(self, system=replace(self.system, plants=plants))


@dataclass(frozen=True, kw_only=True)
class Project:
    """A candidate. Those not built have no investor to ask."""

    built_mw: float
    built_interval: Interval
    premium: float
    """Added to its fixed cost in this plan, per MWh of guarantee."""
    contracted_share: float | None = None
    value_per_kw_year: float | None = None
    """The investor's rho, with any capacity payment and before any for firm energy."""
    missing_money: float | None = None
    """Per MWh of guarantee: its bid for firm energy."""


@dataclass(frozen=True, kw_only=True)
class Pass:
    marginal_cost: float
    mean_spot: float
    contract_price: float
    total_cost: float
    projects: dict[str, Project]


@dataclass(frozen=True, kw_only=True)
class Payments:
    """All that consumers expect to pay in the year."""

    energy: float
    """Contracts old and new, their charges, and the rest of the load served at spot."""
    capacity: float
    firm_energy: float
    total: float


@dataclass(frozen=True, kw_only=True)
class DesignOutcome(Pass):
    design: Design
    converged: bool
    investment_cost: float
    operation_cost: float
    deficit_cost: float
    deficit_risk: float
    """The probability that some load goes unserved in the year."""
    deficit_mwh: float
    perfect_foresight: bool
    """Whether reservoirs are run knowing the whole year, which understates cost and deficit."""
    consumers_pay: Payments
    marginal_cost_interval: Interval
    firm_energy_price: float | None
    capacity_price_per_kw_year: float | None
    capacity_price_interval: Interval | None
    firm_capacity_mw: float
    firm_capacity_required_mw: float | None
    contracts: Equilibrium
    passes: list[Pass]
    warnings: list[str]


def find_expansion(case: Expansion, design: Design) -> DesignOutcome:
    system, year = case.system, float(case.system.hours.sum())
    required_mw = case.firm_capacity_required_mw if design == "firm_capacity" else None
    guarantee_mw = system.mean_load_mw if case.require_guarantee else None
    premiums = dict.fromkeys(system.candidates, 0.0)
    passes: list[Pass] = []
    trouble: str | None = None
    while True:
        proposed = find_plan(system, premiums, firm_capacity_mw=required_mw, guarantee_mw=guarantee_mw)
        try:
            passes.append(_assess(case, proposed, premiums))
        except GuaranteeShortfall as error:
            remedy = "Set require_guarantee = true to make the plan build it."
            if not passes:
                raise GuaranteeShortfall(f"in the {design} plan, {error.cause}", remedy=remedy) from None
            trouble = f"In pass {len(passes) + 1}, {error.cause}. {remedy}"
            break
        plan, missing = proposed, {name: one.missing_money or 0 for name, one in passes[-1].projects.items()}
        if design != "bundled" or max(missing.values()) <= case.tolerance:
            break
        if len(passes) == case.max_passes:
            trouble = (
                f"After {len(passes)} passes an investor still lacks {max(missing.values()):,.2f} per MWh."
            )
            break
        for name, plant in system.candidates.items():
            premiums[name] += missing[name] * plant.guarantee * year

    market = _market(case, plan)
    contracts = (
        find_legacy_equilibrium(market, case.legacy, case.regime) if case.legacy else find_equilibrium(market)
    )
    stopped = [f"The premium loop did not converge; these are its last figures. {trouble}"] if trouble else []
    priced = required_mw is not None
    firm_energy_price = None if design == "bundled" else float(max(missing.values()))
    short = (plan.deficit_mw > 1e-7 * system.mean_load_mw).any(axis=1)
    return DesignOutcome(
        **vars(passes[-1]),
        design=design,
        converged=not trouble,
        investment_cost=plan.investment,
        operation_cost=plan.operation,
        deficit_cost=plan.deficit,
        deficit_risk=float(system.probabilities @ short),
        deficit_mwh=plan.deficit / system.deficit_cost,
        perfect_foresight=any(p.reservoir and p.reservoir.capacity_mwh for p in system.plants),
        consumers_pay=_payments(case, plan, market, contracts, firm_energy_price or 0.0),
        marginal_cost_interval=plan.marginal_cost_interval,
        firm_energy_price=firm_energy_price,
        capacity_price_per_kw_year=plan.capacity_price / KW if priced else None,
        capacity_price_interval=rescale(plan.capacity_price_interval, 1 / KW) if priced else None,
        firm_capacity_mw=sum(plant.credit * _installed_mw(plant, plan) for plant in system.plants),
        firm_capacity_required_mw=required_mw,
        contracts=contracts,
        passes=passes,
        warnings=[*stopped, *contracts.warnings],
    )


def _payments(
    case: Expansion, plan: Plan, market: Market, contracts: Equilibrium, firm_energy_price: float
) -> Payments:
    """Only new plants are paid for capacity and for firm energy."""
    system, year = case.system, market.horizon
    at_spot = float((system.weights * market.spot * (system.load_mw - plan.deficit_mw)).sum())
    energy = (at_spot + contracts.premium * contracts.volume_mw) * year
    if case.legacy and isinstance(contracts, LegacyEquilibrium):
        regime = REGIMES[case.regime]
        kept, _ = case.legacy.release(regime, case.legacy.mw - contracts.legacy_kept_mw)
        energy += sum(tranche.mw * (tranche.price - market.mean_spot) for tranche in kept) * year
        energy += contracts.stranded_cost if regime.payers else 0.0
    new = [(plant, plan.built_mw[name]) for name, plant in system.candidates.items()]
    capacity = plan.capacity_price * sum(plant.credit * mw for plant, mw in new)
    firm_energy = firm_energy_price * year * sum(plant.guarantee * mw for plant, mw in new)
    return Payments(
        energy=energy, capacity=capacity, firm_energy=firm_energy, total=energy + capacity + firm_energy
    )


def _assess(case: Expansion, plan: Plan, premiums: dict[str, float]) -> Pass:
    market = _market(case, plan)
    if case.legacy:
        price = find_migration(market, case.legacy, case.regime).final.price
    else:
        price = Clearing(market).settle_price()
    return Pass(
        marginal_cost=float((case.system.weights * plan.marginal_cost).sum()),
        mean_spot=market.mean_spot,
        contract_price=price,
        total_cost=plan.investment + plan.operation + plan.deficit,
        projects={
            name: _project(plant, plan, market, price, premiums[name])
            for name, plant in case.system.candidates.items()
        },
    )


def _project(plant: Plant, plan: Plan, market: Market, price: float, premium: float) -> Project:
    guaranteed_mwh = plant.guarantee * market.horizon
    project = Project(
        built_mw=plan.built_mw[plant.name],
        built_interval=plan.built_intervals[plant.name],
        premium=premium / guaranteed_mwh,
    )
    if not project.built_mw:
        return project
    # For one MW. The premium steers the plan, and is never a cost to the investor.
    uncontracted = ((market.spot - plant.running_cost) * plan.output[plant.name]) @ market.hours
    uncontracted += plant.credit * plan.capacity_price - (plant.fixed_cost or 0)
    hedge = plant.guarantee * (price - market.spot) @ market.hours
    attitude = Attitude(plant.lambda_, market.alpha, market.probabilities)
    share, value = best_position(attitude, uncontracted, hedge, 0, 1)
    missing_money = max(0.0, -value) / guaranteed_mwh
    return replace(project, contracted_share=share, value_per_kw_year=value / KW, missing_money=missing_money)


def _market(case: Expansion, plan: Plan) -> Market:
    sellers = [
        Agent(p.name, "generator", p.lambda_, mw * plan.output[p.name], mw * p.guarantee, p.running_cost)
        for p in case.system.plants
        if (mw := _installed_mw(p, plan))
    ]
    if not sellers:
        raise GuaranteeShortfall("no plant exists, and none is worth building at this deficit_cost")
    return Market(
        spot=np.clip(plan.marginal_cost, case.spot_floor, case.spot_cap),
        probabilities=case.system.probabilities,
        hours=case.system.hours,
        agents=(*sellers, *case.buyers),
        alpha=case.alpha,
        cap=case.cap,
        obligation=case.obligation,
    )


def _installed_mw(plant: Plant, plan: Plan) -> float:
    return plant.existing_mw + plan.built_mw.get(plant.name, 0.0)
