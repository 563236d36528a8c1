"""A bidder that bids what energy is worth to it.

What cannot move is worth the tariff. For what can, it plans the horizon at several prices for the coming
slot, and the net energy that it would choose at each is its curve. Later slots are priced by what the
auction has lately paid at that time of day.
"""

import numpy as np

from node.planning.history import History
from node.planning.plan import Plan
from node.trading.strategies.strategy import Quote, Situation, Strategy
from protocol.messages import Clearing
from protocol.model import Vector

LEVELS = 8
MEMORY = 0.25  # The weight of the latest day in what is expected of the auction.
SMOOTHING = 0.1  # Spreads a device's use over hours of equal price, as a hedge against wrong forecasts.


class Value(Strategy):
    def __init__(self, history: History) -> None:
        super().__init__(history)
        # By time of day, where in the spread one more kWh was bought, and one more was sold.
        self._shares = np.full((2, history.calendar.slots_per_day), np.nan)

    def observe(self, clearing: Clearing, buy: float, sell: float) -> None:
        if buy <= sell:
            return
        price = 0.5 if clearing.price is None else (clearing.price / 1e6 - sell) / (buy - sell)
        # A buyer finds a neighbour only where the surplus exceeds what others must have, and vice versa.
        short = clearing.demand_wh > clearing.supply_wh
        shares = np.array([1.0, max(price, 0.5)] if short else [min(price, 0.5), 0.0]).clip(0, 1)
        calendar = self.history.calendar
        known = self._shares[:, calendar.wall_slot(clearing.slot) % calendar.slots_per_day]
        known[:] = shares if np.isnan(known[0]) else known + MEMORY * (shares - known)

    def quotes(self, situation: Situation) -> list[Quote]:
        plan = situation.plan
        plan.expect(plan.prices.sell)
        prices = np.linspace(situation.buy, situation.sell, LEVELS + 1)
        wanted = np.full(len(prices), plan.net_kwh[0])
        if plan.weight:
            to_buy, to_sell = self._expected(situation)
            fee = to_buy - to_sell
            fee[0] = plan.prices.fee[0]
            plan.charge_above(np.zeros_like(fee), fee)
            for level, price in enumerate(prices):
                to_sell[0] = price
                wanted[level] = _best(plan, to_sell)
            wanted = np.maximum.accumulate(wanted)
        # A step is worth something between two levels, and is bid at the one that cannot lose.
        bids = np.diff(np.maximum(wanted, 0), prepend=0.0)
        asks = np.diff(np.maximum(-wanted, 0)[::-1], prepend=0.0)[::-1]
        quotes = [Quote("buy", kwh, price) for kwh, price in zip(bids.tolist(), prices.tolist(), strict=True)]
        return quotes + [
            Quote("sell", kwh, price) for kwh, price in zip(asks.tolist(), prices.tolist(), strict=True)
        ]

    def deliver(self, situation: Situation, traded_kwh: float) -> bool:
        plan = situation.plan
        plan.expect(plan.prices.sell)
        if plan.weight:
            # Taking more than was traded costs the utility's price, and taking less earns only its feed-in.
            to_buy, to_sell = self._expected(situation)
            to_buy[0], to_sell[0] = plan.prices.buy[0] + plan.prices.fee[0], plan.prices.sell[0]
            threshold = np.zeros_like(to_buy)
            # Trades are borne out by one register each, so energy that went the other way is not made up for.
            metered = plan.outlook.metered_kwh
            threshold[0] = metered + np.clip(traded_kwh - metered, min(traded_kwh, 0), max(traded_kwh, 0))
            plan.charge_above(threshold, to_buy - to_sell)
            _best(plan, to_sell)
        return True

    def _expected(self, situation: Situation) -> tuple[Vector, Vector]:
        prices, calendar = situation.plan.prices, self.history.calendar
        shares = self._shares[:, calendar.times_of_day(situation.slot, len(prices.buy))]
        shares = np.where(np.isnan(shares), [[1.0], [0.0]], shares)
        to_buy, to_sell = prices.sell + shares * (prices.buy - prices.sell)
        return to_buy + prices.fee, to_sell


def _best(plan: Plan, price: Vector) -> float:
    rho = np.full(len(price), SMOOTHING * plan.prices.scale / plan.weight)
    plan.answer(price, plan.base, rho)
    return float(plan.net_kwh[0])
