"""Each agent's payoff and its part in the two balances, as linear functions of its decisions.

Payments at the contract price and the tariff are left out: they are sure, so they pass through rho
unchanged, and they cancel between the agents. Payoffs are per discounted hour.
"""

from dataclasses import dataclass

import numpy as np

from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.programme import Floats
from coordinator.upstream.contracts.risk import Payoff


@dataclass(frozen=True)
class Position:
    """Decision 0 sets the contract. Any others are the load served, leaving or returning, by period."""

    payoff: Payoff
    sign: int
    """1 sells contracts and -1 buys them."""
    contract_base: float
    contract_slopes: Floats
    supply_base: Floats
    """Regulated supply by period is `supply_base + supply_sign * x[1:]`; a consumer's is negative."""
    supply_sign: int

    def contracted(self, decisions: Floats) -> float:
        return self.contract_base + float(self.contract_slopes @ decisions)

    def supply(self, decisions: Floats) -> Floats:
        return self.supply_base + self.supply_sign * decisions[1:] if self.supply_sign else self.supply_base


def position_of(agent: Agent, market: Market) -> Position:
    return _seller(agent, market) if agent.kind == "generator" else _buyer(agent, market)


def _seller(agent: Agent, market: Market) -> Position:
    payoff = Payoff(
        market.attitude(agent),
        base=((market.spot - agent.running_cost) * agent.power_mw) @ market.shares,
        slopes=-(market.spot @ market.shares)[:, None],
        lower=np.zeros(1),
        upper=np.array([agent.guarantee_mw if market.cap else np.inf]),
    )
    return Position(payoff, 1, 0.0, np.ones(1), np.zeros(len(market.hours)), 0)


def _buyer(agent: Agent, market: Market) -> Position:
    """A buyer pays spot for the load it serves, `own + direction * x[1:]`, and earns it on its contract."""
    periods = len(market.hours)
    own = agent.power_mw if agent.kind == "free" else np.zeros(periods)
    if agent.kind == "distributor":
        direction, limit = 1, np.full(periods, np.inf)
    elif market.moves(agent):
        direction, limit = (-1 if agent.kind == "free" else 1), agent.power_mw
    else:
        direction, limit = 0, np.zeros(0)
    served = direction * np.eye(periods, len(limit))

    # Under the obligation, decision 0 is what the buyer holds beyond it, so that bounds are all it needs.
    obliged = market.hours / market.hours.sum() * market.obligation
    contract_base = max(0.0, float(obliged @ own))
    contract_slopes = np.concatenate([[1.0], obliged @ served])
    spot = market.spot * market.shares
    flat = spot.sum(axis=1)
    slopes = np.outer(flat, contract_slopes)
    slopes[:, 1:] -= spot @ served
    payoff = Payoff(
        market.attitude(agent),
        base=flat * contract_base - spot @ own,
        slopes=slopes,
        lower=np.zeros(1 + len(limit)),
        upper=np.concatenate([[0.0 if market.is_captive(agent) else np.inf], limit]),
    )
    return Position(payoff, -1, contract_base, contract_slopes, own - agent.power_mw, direction)
