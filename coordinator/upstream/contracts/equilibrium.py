"""The contract market's equilibrium, with the ranges of what is not unique, and its proof."""

from dataclasses import dataclass, field

import numpy as np

from coordinator.upstream.contracts.clearing import Clearing
from coordinator.upstream.contracts.deviation import best_value
from coordinator.upstream.contracts.market import Kind, Market
from coordinator.upstream.contracts.programme import Interval, is_point

NEGLIGIBLE_GAIN = 1e-6
"""A gain from deviating below this share of the market's turnover is rounding."""


@dataclass(frozen=True, kw_only=True)
class AgentOutcome:
    kind: Kind
    contracted_mw: float
    contracted_interval: Interval
    value: float
    """The agent's rho, payments included."""
    deviation_gain: float | None
    migration_mw: float | None = None
    """Average load that leaves the distributor (a migrating consumer) or returns to it (a free one)."""
    migration_interval: Interval | None = None


@dataclass(frozen=True, kw_only=True)
class Equilibrium:
    contract_price: float
    price_interval: Interval
    mean_spot: float
    premium: float
    welfare: float
    volume_mw: float
    volume_interval: Interval
    quantities_unique: bool
    agents: dict[str, AgentOutcome]
    max_deviation_gain: float | None
    """None where the contract price was given, so that there is no equilibrium to prove."""
    verified: bool | None
    tariff: float | None = None
    tariff_interval: Interval | None = None
    period_tariffs: list[float] | None = None
    period_tariff_intervals: list[Interval] | None = None
    migration_mw: float | None = None
    """Load that leaves the distributor, less load that returns."""
    warnings: list[str] = field(default_factory=list)


def find_equilibrium(market: Market, proposed: tuple[float, dict[str, float]] | None = None) -> Equilibrium:
    """`proposed` is a price and contracts to put to the proof, in a market with no distributor."""
    clearing = Clearing(market)
    price_interval = clearing.price_range()
    tariff_interval = clearing.tariff_range() if market.distributor else None
    volume_interval = clearing.quantity_range(clearing.volume)
    contracts = {name: clearing.quantity_range(figure) for name, figure in clearing.contracts.items()}
    migrations = {name: clearing.quantity_range(figure) for name, figure in clearing.migrations.items()}

    price = clearing.settle_price()
    tariffs, period_ranges = clearing.settle_tariffs() if tariff_interval else (0 * market.hours, None)
    decisions = clearing.settle_quantities()
    if proposed:
        price = proposed[0]
        decisions = {n: np.array([mw - clearing.positions[n].contract_base]) for n, mw in proposed[1].items()}
    contracted = {name: clearing.positions[name].contracted(x) for name, x in decisions.items()}
    peak_mw = sum(float(np.abs(agent.power_mw).max()) for agent in market.agents)
    reach_mw = 2 * max(peak_mw, market.size_mw, *contracted.values())

    agents, welfare = {}, 0.0
    for agent in market.agents:
        name, position, x = agent.name, clearing.positions[agent.name], decisions[agent.name]
        own = position.payoff.value(x) * market.horizon
        paid = position.sign * price * contracted[name] * market.horizon
        value = own + paid + float(market.weights @ (tariffs * position.supply(x)))
        welfare += own
        agents[name] = AgentOutcome(
            kind=agent.kind,
            contracted_mw=max(0.0, contracted[name]),
            contracted_interval=contracts[name],
            value=value,
            deviation_gain=max(0.0, best_value(agent, market, price, tariffs, reach_mw) - value),
            migration_mw=market.average(x[1:]) if name in migrations else None,
            migration_interval=migrations.get(name),
        )

    gain = max(outcome.deviation_gain or 0.0 for outcome in agents.values())
    verified = is_negligible(gain, market)
    return Equilibrium(
        contract_price=price,
        price_interval=(price, price if is_point(price_interval) else price_interval[1]),
        mean_spot=market.mean_spot,
        premium=price - market.mean_spot,
        welfare=welfare,
        volume_mw=sum(contracted[agent.name] for agent in market.of_kind("generator")),
        volume_interval=volume_interval,
        quantities_unique=all(map(is_point, [*contracts.values(), *migrations.values()])),
        agents=agents,
        max_deviation_gain=gain,
        verified=verified,
        tariff=float(market.shares @ tariffs) if market.distributor else None,
        tariff_interval=tariff_interval,
        period_tariffs=tariffs.tolist() if market.distributor else None,
        period_tariff_intervals=period_ranges,
        migration_mw=net_migration(agents) if market.distributor else None,
        warnings=[] if verified else [f"Not an equilibrium: an agent gains {gain:,.2f} by deviating."],
    )


def net_migration(agents: dict[str, AgentOutcome]) -> float:
    return sum((one.migration_mw or 0.0) * (-1 if one.kind == "free" else 1) for one in agents.values())


def is_negligible(gain: float, market: Market) -> bool:
    turnover = market.size_mw * market.horizon * (float(np.abs(market.spot).mean()) or 1.0)
    return gain <= NEGLIGIBLE_GAIN * turnover
