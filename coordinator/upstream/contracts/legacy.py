"""The equilibrium with legacy contracts under one regime: who pays what, and the proof."""

import math
from dataclasses import dataclass, replace

import numpy as np

from coordinator.upstream.contracts.clearing import Clearing
from coordinator.upstream.contracts.equilibrium import AgentOutcome, Equilibrium, find_equilibrium
from coordinator.upstream.contracts.legacy_round import Round, free_group
from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.migration import (
    INDIFFERENT,
    Migration,
    find_migration,
    is_full,
    is_settled,
    largest_saving,
    unused_savings,
)
from coordinator.upstream.contracts.positions import position_of
from coordinator.upstream.contracts.programme import Interval, is_point
from coordinator.upstream.contracts.regimes import Group, Legacy, stranded_cost


@dataclass(frozen=True, kw_only=True)
class Iteration:
    iteration: int
    step: float
    migration_mw: float
    contract_price: float
    tariff: float | None
    legacy_kept_mw: float
    shares: dict[str, float]
    """Of each consumer's load, the part that has left or returned."""


@dataclass(frozen=True, kw_only=True)
class LegacyEquilibrium(Equilibrium):
    regime: int
    regime_name: str
    converged: bool
    price_given: bool
    limited_by_guarantee: bool
    legacy_kept_mw: float
    stranded_cost: float
    """Over the horizon. Generators bear it unless the regime has a charge."""
    charge: dict[Group, float]
    regulated_premium: float | None
    migrant_premium: float | None
    other_free_premium: float | None
    history: list[Iteration]


def find_legacy_equilibrium(market: Market, legacy: Legacy, regime: int) -> LegacyEquilibrium:
    migration = find_migration(market, legacy, regime)
    at = migration.final
    traded = _traded(at)
    agents = {agent.name: _outcome(agent, at, traded) for agent in market.agents}
    gains = [one.deviation_gain for one in agents.values() if one.deviation_gain is not None]
    settled = is_settled(at)
    tariff = _tariff(at)

    def premium(group: Group, price: float | None) -> float | None:
        if price is None or not at.loads[group].any():
            return None
        return price + at.charges[group] - market.mean_spot

    whole = replace(
        traded,
        agents=agents,
        welfare=sum(one.value for one in agents.values()),
        max_deviation_gain=max(gains, default=None),
        verified=settled and traded.verified,
        tariff=tariff,
        migration_mw=at.migration_mw,
        warnings=[*traded.warnings, *_warnings(migration, settled)],
    )
    return LegacyEquilibrium(
        **vars(whole),
        regime=regime,
        regime_name=at.regime.name,
        converged=migration.converged,
        price_given=at.given_price is not None,
        limited_by_guarantee=is_full(at)
        and any(saving > 0 and at.free_shares[name] < 1 for name, saving in at.savings.items()),
        legacy_kept_mw=at.kept_mw,
        stranded_cost=stranded_cost(at.tranches[1], at.price) * market.horizon + 0.0,
        charge=at.charges,
        regulated_premium=premium("regulated", tariff),
        migrant_premium=premium("migrant", at.price),
        other_free_premium=premium("other_free", at.price),
        history=[_iteration(count, *one) for count, one in enumerate(migration.rounds, 1)],
    )


def _traded(at: Round) -> Equilibrium:
    if at.given_price is not None:
        return _at_given_price(at)
    if not at.sides:
        return find_equilibrium(at.frozen)
    # The market clears at whatever lies between the sides of its jump.
    found, sides = find_equilibrium(at.frozen, at.cleared), [side.cleared for side, _ in at.sides]
    agents = {
        name: replace(one, contracted_interval=_span(one.contracted_interval, [mw[name] for _, mw in sides]))
        for name, one in found.agents.items()
    }
    lowest = Clearing(at.frozen).price_range()
    return replace(
        found,
        agents=agents,
        price_interval=_span(lowest, [price for price, _ in sides]),
        volume_interval=_span(found.volume_interval, [sum(mw.values()) / 2 for _, mw in sides]),
        quantities_unique=all(is_point(one.contracted_interval) for one in agents.values()),
    )


def _span(interval: Interval, values: list[float]) -> Interval:
    """Widened to hold the values, unless they differ only as neighbours on a grid do."""
    low, high = interval
    if max(values) - min(values) <= 1e-4 * max(1.0, *map(abs, values)):
        return interval
    return None if low is None else min(low, *values), None if high is None else max(high, *values)


def _at_given_price(at: Round) -> Equilibrium:
    market, (price, contracts) = at.frozen, at.cleared
    agents = {}
    for agent in market.agents:
        position, mw = position_of(agent, market), contracts[agent.name]
        value = position.payoff.value(np.array([mw - position.contract_base])) + position.sign * price * mw
        agents[agent.name] = AgentOutcome(
            kind=agent.kind,
            contracted_mw=mw,
            contracted_interval=(mw, mw),
            value=value * market.horizon,
            deviation_gain=None,
        )
    volume_mw = sum(contracts.values()) / 2
    return Equilibrium(
        contract_price=price,
        price_interval=(price, price),
        mean_spot=market.mean_spot,
        premium=price - market.mean_spot,
        welfare=sum(one.value for one in agents.values()),
        volume_mw=volume_mw,
        volume_interval=(volume_mw, volume_mw),
        quantities_unique=True,
        agents=agents,
        max_deviation_gain=None,
        verified=None,
    )


def _outcome(agent: Agent, at: Round, traded: Equilibrium) -> AgentOutcome:
    """Adds the sure payments that the frozen market leaves out, and the gain from moving load."""
    market, tariff = at.market, _tariff(at) or 0.0
    idle = AgentOutcome(
        kind=agent.kind, contracted_mw=0.0, contracted_interval=(0.0, 0.0), value=0.0, deviation_gain=0.0
    )
    outcome = replace(traded.agents.get(agent.name, idle), kind=agent.kind)
    if agent.kind == "generator":
        made_whole = stranded_cost(at.tranches[1], at.price) if at.regime.payers else 0.0
        sure = at.kept_cost + made_whole - agent.running_cost * at.kept_mw
        sure *= at.legacy.suppliers.get(agent.name, 0.0)
    elif agent.kind == "distributor":
        sure = tariff * float(market.shares @ at.loads["regulated"]) - at.kept_cost
    else:
        share, load = at.free_shares[agent.name], float(market.shares @ agent.power_mw)
        regulated = tariff + at.charges["regulated"]
        sure = -load * ((1 - share) * regulated + share * at.charges[free_group(agent)])
        if market.moves(agent):
            saving = unused_savings(at).get(agent.name, 0.0)
            # A distributor with no load has no tariff to compare with; a warning says so.
            forgone = saving * ((saving > 0) - share) * load if math.isfinite(saving) else 0.0
            outcome = replace(
                outcome,
                migration_mw=_moved_share(agent, at) * market.average(agent.power_mw),
                deviation_gain=(outcome.deviation_gain or 0.0) + forgone * market.horizon,
            )
    return replace(outcome, value=outcome.value + sure * market.horizon)


def _warnings(migration: Migration, settled: bool) -> list[str]:
    at, warnings = migration.final, []
    if not migration.converged:
        warnings.append(
            f"Migration did not converge in {len(migration.rounds)} iterations; these are its last figures. "
            "Raise max_iterations under [legacy]."
        )
    elif not settled:
        gap = largest_saving(at)
        saves = f"still save {gap:,.2f} per MWh" if math.isfinite(gap) else "gain"
        warnings.append(
            "Not an equilibrium: migration stopped where the tariff or a charge jumps, "
            f"and a consumer would {saves} by moving."
        )
    if _tariff(at) is None:
        cost = at.distributor_cost * at.market.horizon
        left = "" if math.isfinite(at.tariff) else f" Its expected cost of {cost:,.0f} is not passed on."
        warnings.append(f"The distributor has no load left, so there is no tariff.{left}")
    tie = INDIFFERENT * abs(at.price)
    indifferent = [name for name, saving in at.savings.items() if abs(saving) <= tie]
    if len(indifferent) > 1:
        warnings.append(
            f"Both markets cost the same to {', '.join(indifferent)}, "
            "so the split of migration among them is not unique."
        )
    return warnings


def _iteration(count: int, at: Round, step: float) -> Iteration:
    return Iteration(
        iteration=count,
        step=step,
        migration_mw=at.migration_mw,
        contract_price=at.price,
        tariff=_tariff(at),
        legacy_kept_mw=at.kept_mw,
        shares={agent.name: _moved_share(agent, at) for agent in at.consumers if at.market.moves(agent)},
    )


def _tariff(at: Round) -> float | None:
    return at.tariff if at.loads["regulated"].any() and math.isfinite(at.tariff) else None


def _moved_share(agent: Agent, at: Round) -> float:
    return abs(at.free_shares[agent.name] - (agent.kind == "free"))
