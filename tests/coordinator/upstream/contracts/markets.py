"""Seeded random markets, and the textbook linear programme to compare the solver with."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.regimes import Legacy, Tranche


def random_market(seed, *, distributor=None, **settings):
    random = np.random.default_rng(seed)
    scenarios, periods = random.integers(1, 40), random.integers(1, 6)
    dry = random.standard_normal((scenarios, 1)) + 0.5 * random.standard_normal((scenarios, periods))
    spot = np.clip(100 * np.exp(0.8 * dry), 40, 560)  # The limits make ties, as in real scenarios.

    def attitude():
        return float(random.choice([0, 0.5, 0.8, 0.8, 1, random.random()]))

    kinds = ["free"] * random.integers(1, 3)
    if random.random() < 0.5 if distributor is None else distributor:
        kinds += ["captive", *["migrating"] * random.integers(1, 3), "distributor"]
    buyers = [
        Agent(f"{kind}{at}", kind, attitude(), random.uniform(10, 40, periods) * (kind != "distributor"))
        for at, kind in enumerate(kinds)
    ]
    hours = random.uniform(600, 800, periods)
    demand = sum(hours @ buyer.power_mw / hours.sum() for buyer in buyers)
    guarantees = random.dirichlet([3] * random.integers(1, 4)) * demand * random.choice([1, 1.05, 1.4])
    sellers = [
        Agent(
            f"generator{at}",
            "generator",
            attitude(),
            mw * np.exp(random.uniform(-0.2, 0.1) * dry + 0.05 * random.standard_normal(dry.shape)),
            float(mw),
            float(random.choice([0, 30])),
        )
        for at, mw in enumerate(guarantees)
    ]
    market = Market(
        spot,
        random.dirichlet([3] * scenarios) if random.random() < 0.5 else np.full(scenarios, 1 / scenarios),
        hours,
        (*sellers, *buyers),
        alpha=float(random.choice([0.5, 0.8, 0.87, 0.95])),
        discount_rate=float(random.choice([0, 0.02])),
        cap=bool(random.random() < 0.5),
        obligation=bool(random.random() < 0.5),
    )
    return replace(market, **settings)


def random_legacy(seed, market):
    random = np.random.default_rng(seed)
    regulated = sum(market.average(agent.power_mw) for agent in market.of_kind("captive", "migrating"))
    mw, price = regulated * random.uniform(0.5, 1), market.mean_spot * random.uniform(0.9, 2.5)
    guarantees = {agent.name: agent.guarantee_mw for agent in market.of_kind("generator")}
    suppliers = {name: one / sum(guarantees.values()) for name, one in guarantees.items()}
    return Legacy(mw, price, suppliers, (Tranche(mw / 2, price * 0.7), Tranche(mw / 2, price * 1.3)))


def with_agents(market, only=lambda agent: True, **changes):
    return replace(market, agents=tuple(replace(a, **changes) if only(a) else a for a in market.agents))


class Textbook:
    """One variable and one constraint for each agent and scenario. Welfare is per discounted hour."""

    def __init__(self, market, imbalance=0.0):
        spot, hours = market.spot * market.shares, market.hours / market.hours.sum()
        self.contracts, self.rules, self.welfare = {}, [], 0
        sold = supplied = 0
        for agent in market.agents:
            q = self.contracts[agent.name] = cp.Variable(nonneg=True)
            if agent.kind == "generator":
                cash = ((spot - agent.running_cost * market.shares) * agent.power_mw).sum(1) - spot.sum(1) * q
                self.rules += [q <= agent.guarantee_mw] * market.cap
                sold += q
            else:
                served = cp.Variable(len(hours), nonneg=True)
                if agent.kind == "captive" or (agent.kind == "migrating" and not agent.may_migrate):
                    self.rules += [served == 0, q == 0]
                elif agent.kind == "free" and not (market.distributor and agent.may_migrate):
                    self.rules.append(served == agent.power_mw)
                elif agent.kind != "distributor":
                    self.rules.append(served <= agent.power_mw)
                self.rules += [q >= hours @ served] * market.obligation
                cash = spot.sum(1) * q - spot @ served
                sold -= q
                supplied += served - agent.power_mw
            a, u = cp.Variable(), cp.Variable(len(spot), nonneg=True)
            self.rules.append(u >= a - cash)
            cvar = a - market.probabilities @ u / (1 - market.alpha)
            self.welfare += agent.lambda_ * market.probabilities @ cash + (1 - agent.lambda_) * cvar
        balance = sold == imbalance
        self.rules += [balance, supplied == 0]
        self.best = self.maximise(self.welfare)
        self.price = None if np.isinf(self.best) else -float(balance.dual_value)

    def maximise(self, objective, *rules):
        problem = cp.Problem(cp.Maximize(objective), [*self.rules, *rules])
        return problem.solve(cp.HIGHS, presolve="off", primal_feasibility_tolerance=1e-9)

    def contract_range(self, name):
        optimal = [self.welfare >= self.best - 1e-8, self.contracts[name] <= 1e4]
        low, high = (sign * self.maximise(sign * self.contracts[name], *optimal) for sign in (-1, 1))
        return low, None if high > 9999 else high
