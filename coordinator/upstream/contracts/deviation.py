"""The proof of an equilibrium: each agent's own problem, solved again at the prices found.

It shares no model and no solver with the clearing. The cash flows are written out in full, payments
included, in cvxpy, and solved by Clarabel.
"""

import warnings

import cvxpy as cp
import numpy as np

from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.programme import Floats, SolverError


def best_value(agent: Agent, market: Market, price: float, tariffs: Floats, reach_mw: float) -> float:
    """The highest rho that the agent can get with up to `reach_mw`; `tariffs` are by period.

    Without a limit, rounding in the price would offer a risk-neutral agent an endless gain.
    """
    if market.is_captive(agent):
        return -float(market.weights @ (tariffs * agent.power_mw))
    mw, money = market.size_mw, float(np.abs(market.spot).mean()) or 1.0
    spot, p, tariff = market.spot * market.shares / money, price / money, tariffs * market.shares / money
    power, hours = agent.power_mw / mw, market.hours / market.hours.sum()
    capped = market.cap and agent.kind == "generator"
    most = min(reach_mw, agent.guarantee_mw if capped else np.inf) / mw

    q = cp.Variable(nonneg=True)
    rules = [q <= most]
    if agent.kind == "generator":
        running = agent.running_cost / money * power @ market.shares
        cash = p * q + (spot * power).sum(axis=1) - spot.sum(axis=1) * q - running
    else:
        if agent.kind == "distributor":
            served = cp.Variable(len(hours), nonneg=True)
            rules.append(served <= reach_mw / mw)
        elif market.moves(agent):
            served = cp.Variable(len(hours), nonneg=True)
            rules.append(served <= power)
        else:
            served = cp.Constant(power)
        cash = tariff @ (served - power) - p * q + spot.sum(axis=1) * q - spot @ served
        if market.obligation:
            rules.append(q >= hours @ served)

    a, u = cp.Variable(), cp.Variable(len(spot), nonneg=True)
    cvar = a - market.probabilities @ u / (1 - market.alpha)
    rho = agent.lambda_ * (market.probabilities @ cash) + (1 - agent.lambda_) * cvar
    attitude = market.attitude(agent)
    if attitude.averse:
        problem = cp.Problem(cp.Maximize(rho), [*rules, u >= a - cash])
    else:
        problem = cp.Problem(cp.Maximize(market.probabilities @ cash), rules)
    with warnings.catch_warnings():
        # "Inaccurate" here means short of these very tight tolerances.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            problem.solve(solver=cp.HIGHS)
    if cash.value is None:
        raise SolverError(f"the problem of {agent.name} ended with: {problem.status}")
    return attitude.value(cash.value) * mw * money * market.horizon
