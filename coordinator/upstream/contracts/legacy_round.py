"""One round of the legacy iteration: with migration frozen, the market, the tariff and who wants to move."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coordinator.upstream.contracts.clearing import Clearing
from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.programme import Floats
from coordinator.upstream.contracts.regimes import GROUPS, Group, Legacy, Regime, Tranche, charges
from coordinator.upstream.contracts.risk import best_position


@dataclass(frozen=True)
class Round:
    market: Market
    legacy: Legacy
    regime: Regime
    given_price: float | None
    free_shares: dict[str, float]
    """For every consumer, the part of its load that is in the free market."""
    sides: tuple[tuple["Round", float], ...] = ()
    """At a jump of the market: the rounds just around it, whose prices and contracts mix by these weights."""

    @cached_property
    def consumers(self) -> list[Agent]:
        return self.market.of_kind("captive", "migrating", "free")

    @cached_property
    def loads(self) -> dict[Group, Floats]:
        loads = {group: np.zeros(len(self.market.hours)) for group in GROUPS}
        for agent in self.consumers:
            share = self.free_shares[agent.name]
            loads["regulated"] += (1 - share) * agent.power_mw
            loads[free_group(agent)] += share * agent.power_mw
        return loads

    @cached_property
    def migration_mw(self) -> float:
        """The fall in the distributor's load since the start."""
        return sum(
            (self.free_shares[agent.name] - (agent.kind == "free")) * self.market.average(agent.power_mw)
            for agent in self.consumers
        )

    @cached_property
    def tranches(self) -> tuple[list[Tranche], list[Tranche]]:
        """Kept and released."""
        return self.legacy.release(self.regime, max(0.0, self.migration_mw) * self.regime.releases)

    @cached_property
    def kept_mw(self) -> float:
        return sum(tranche.mw for tranche in self.tranches[0])

    @cached_property
    def kept_cost(self) -> float:
        """Per hour."""
        return sum(tranche.mw * tranche.price for tranche in self.tranches[0])

    @cached_property
    def frozen(self) -> Market:
        """The same market as one of sellers and free buyers only, apart from sure payments.

        Legacy is power that a generator no longer has to sell, and that the distributor need not buy.
        """
        agents = []
        for agent in self.market.agents:
            if agent.kind == "generator":
                sold = self.kept_mw * self.legacy.suppliers.get(agent.name, 0.0)
                left = max(0.0, agent.guarantee_mw - sold)
                agents.append(replace(agent, power_mw=agent.power_mw - sold, guarantee_mw=left))
            elif agent.kind == "distributor":
                agents.append(replace(agent, kind="free", power_mw=self.loads["regulated"] - self.kept_mw))
            elif not self.market.is_captive(agent):
                load = self.free_shares[agent.name] * agent.power_mw
                agents.append(replace(agent, kind="free", power_mw=load))
        return replace(self.market, agents=tuple(agents))

    @cached_property
    def cleared(self) -> tuple[float, dict[str, float]]:
        """The contract price and each trader's new contracts."""
        if self.given_price is not None:
            return self.given_price, self._contracts_for_load()
        if self.sides:
            return sum(weight * side.price for side, weight in self.sides), {
                name: sum(weight * side.cleared[1][name] for side, weight in self.sides)
                for name in self.sides[0][0].cleared[1]
            }
        clearing = Clearing(self.frozen)
        decisions = clearing.settle_quantities()
        return clearing.settle_price(), {n: clearing.positions[n].contracted(x) for n, x in decisions.items()}

    @property
    def price(self) -> float:
        return self.cleared[0]

    @cached_property
    def distributor_cost(self) -> float:
        """Expected, per discounted hour."""
        market = self.market
        assert market.distributor is not None
        bought = self.cleared[1][market.distributor.name]
        at_spot = self.loads["regulated"] - self.kept_mw - bought
        expected = market.probabilities @ market.spot
        return self.kept_cost + self.price * bought + float(market.shares @ (expected * at_spot))

    @cached_property
    def tariff(self) -> float:
        """With no load, what the first MW to return would pay: without bound, if there is a cost to bear."""
        load, nothing = float(self.market.shares @ self.loads["regulated"]), 1e-9 * self.market.size_mw
        if load > nothing:
            return self.distributor_cost / load
        if abs(self.distributor_cost) <= nothing * abs(self.price):
            return self.price
        return math.copysign(math.inf, self.distributor_cost)

    @cached_property
    def charges(self) -> dict[Group, float]:
        if self.migration_mw < -1e-9 * self.market.size_mw:
            # The distributor's load has grown, so that not even the next to leave would strand a contract.
            return dict.fromkeys(GROUPS, 0.0)
        loads = {group: float(self.market.shares @ load) for group, load in self.loads.items()}
        return charges(self.regime, self.tranches[1], self.price, loads)

    @cached_property
    def savings(self) -> dict[str, float]:
        """What a MWh saves in the free market, risk included, for each consumer that may choose.

        rho scales with the position, so a consumer's value is linear in its share, and this is the slope.
        """
        market, savings = self.market, {}
        for agent in self.consumers:
            if not market.moves(agent) or not agent.power_mw.any():
                continue
            load = agent.power_mw / (market.shares @ agent.power_mw)
            least = market.average(load) if market.obligation or self.given_price is not None else 0.0
            most = least if self.given_price is not None else 100 * float(load.max())
            at_spot = market.spot @ (market.shares * load)
            hedge = market.spot @ market.shares - self.price
            _, value = best_position(market.attitude(agent), -at_spot, hedge, least, most)
            regulated = self.tariff + self.charges["regulated"]
            savings[agent.name] = regulated - (self.charges[free_group(agent)] - value)
        return savings

    @cached_property
    def spare_guarantee_mw(self) -> float:
        """How much more load the free market can take. Retained legacy ties up guarantee."""
        if self.regime.releases or not (self.market.cap and self.market.obligation):
            return math.inf
        guarantee = sum(agent.guarantee_mw for agent in self.market.of_kind("generator"))
        free_load = self.market.average(self.loads["migrant"] + self.loads["other_free"])
        return max(0.0, guarantee - self.kept_mw - free_load)

    def _contracts_for_load(self) -> dict[str, float]:
        """At a given price, buyers contract just their load, and generators share the sales pro rata."""
        market, sellers = self.frozen, self.frozen.of_kind("generator")
        bought = {agent.name: max(0.0, market.average(agent.power_mw)) for agent in market.of_kind("free")}
        market.require_guarantee(sum(bought.values()))
        sizes = np.array([agent.guarantee_mw for agent in sellers])
        if not 0 < sizes.sum() < math.inf:
            sizes = np.ones(len(sellers))
        sold = sum(bought.values()) * sizes / sizes.sum()
        return bought | {agent.name: float(mw) for agent, mw in zip(sellers, sold, strict=True)}


def free_group(agent: Agent) -> Group:
    return "other_free" if agent.kind == "free" else "migrant"
