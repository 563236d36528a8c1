"""Maximises the sum of all agents' rho under the balances. The balances' duals are the prices."""

from dataclasses import dataclass, replace

import numpy as np

from coordinator.upstream.contracts.market import Market
from coordinator.upstream.contracts.positions import position_of
from coordinator.upstream.contracts.programme import Floats, Interval, rescale
from coordinator.upstream.contracts.risk import welfare_programme


@dataclass(frozen=True)
class Figure:
    """A price or a quantity: `offset + unit * weights @ point`, for a point of the scaled programme."""

    weights: Floats
    unit: float
    offset: float = 0.0


class Clearing:
    """All the market's equilibria. Ask for ranges first: settling on one equilibrium narrows them."""

    def __init__(self, market: Market) -> None:
        buyers = market.of_kind("captive", "migrating", "free")
        needs = [market.average(agent.power_mw) for agent in buyers]
        market.require_guarantee(sum(max(0.0, need) for need in needs))
        self.market = market
        self.positions = {agent.name: position_of(agent, market) for agent in market.agents}
        self._mw = mw = market.size_mw / 10
        self._money = money = float(np.abs(market.spot).mean()) or 1.0

        traders = [agent.name for agent in market.agents if not market.is_captive(agent)]
        programme, places, size = welfare_programme(
            [
                replace(p, base=p.base / (mw * money), slopes=p.slopes / money, upper=p.upper / mw)
                for p in (self.positions[name].payoff for name in traders)
            ]
        )
        self._places = dict(zip(traders, places, strict=True))

        self.contracts: dict[str, Figure] = {}
        self.migrations: dict[str, Figure] = {}
        sold, supplied = np.zeros(size), np.zeros((len(market.hours), size))
        for agent in market.agents:
            position, contract = self.positions[agent.name], np.zeros(size)
            if place := self._places.get(agent.name):
                contract[place] = position.contract_slopes
                loads = slice(place.start + 1, place.stop)
                if position.supply_sign:
                    supplied[:, loads] = position.supply_sign * np.eye(len(market.hours))
                if market.moves(agent):
                    moved = np.zeros(size)
                    moved[loads] = market.hours / market.hours.sum()
                    self.migrations[agent.name] = Figure(moved, mw)
            self.contracts[agent.name] = Figure(contract, mw, position.contract_base)
            sold += position.sign * contract
        sales = [self.contracts[agent.name].weights for agent in market.of_kind("generator")]
        self.volume = Figure(np.sum(sales, axis=0), mw)

        positions = self.positions.values()
        self._price = programme.add_balances([sold], -sum(p.sign * p.contract_base for p in positions) / mw)
        self._tariffs = slice(0, 0)
        if market.distributor:
            # Weighted by the periods' shares, so that each dual is a price per MWh.
            demand = -np.sum([p.supply_base for p in positions], axis=0)
            self._tariffs = programme.add_balances(
                supplied * market.shares[:, None], demand * market.shares / mw
            )
        self._optimum = programme.solve()

    def quantity_range(self, figure: Figure) -> Interval:
        low, high = rescale(self._optimum.decisions.extent(figure.weights), figure.unit, figure.offset)
        return max(0.0, low or 0.0), None if high is None else max(0.0, high)

    def settle_quantities(self) -> dict[str, Floats]:
        """Each agent's decisions: least migration, then least volume, then the middle of what is left."""
        optima = self._optimum.decisions
        if self.migrations:
            optima.settle_lowest(np.sum([figure.weights for figure in self.migrations.values()], axis=0))
        optima.settle_lowest(self.volume.weights)
        for figure in (*self.migrations.values(), *self.contracts.values()):
            optima.settle_middle(figure.weights)
        decisions = {name: np.zeros(1) for name in self.positions}
        for name, place in self._places.items():
            payoff = self.positions[name].payoff
            decisions[name] = np.clip(optima.point[place] * self._mw, payoff.lower, payoff.upper) + 0.0
        return decisions

    def price_range(self) -> Interval:
        return rescale(self._optimum.multipliers.extent(self._dual(self._price, 1.0)), self._money)

    def settle_price(self) -> float:
        """The lowest price that clears. There always is one, since a buyer may always buy more."""
        self._optimum.multipliers.settle_lowest(self._dual(self._price, 1.0))
        return float(self._optimum.multipliers.point[self._price][0]) * self._money

    def tariff_range(self) -> Interval:
        """Of the tariff's average over the discounted hours."""
        average = self._dual(self._tariffs, self.market.shares)
        return rescale(self._optimum.multipliers.extent(average), self._money)

    def settle_tariffs(self) -> tuple[Floats, list[Interval]]:
        """Tariffs by period with the lowest average, and each one's range at that average."""
        optima = self._optimum.multipliers
        optima.settle_lowest(self._dual(self._tariffs, self.market.shares))
        periods = np.eye(len(self.market.hours))
        ranges = [rescale(optima.extent(self._dual(self._tariffs, one)), self._money) for one in periods]
        for one in periods:
            optima.settle_middle(self._dual(self._tariffs, one))
        return optima.point[self._tariffs] * self._money, ranges

    def _dual(self, place: slice, weights: Floats | float) -> Floats:
        figure = np.zeros(len(self._optimum.multiplier_vertex))
        figure[place] = weights
        return figure
