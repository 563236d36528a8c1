"""Clears a book with ASSUME or pymarket. `benchmarks.auction` runs this file in that peer's environment.

Only the clearing is timed: the orders are already in the peer's own form.
"""

import csv
import json
import sys
import time
from datetime import datetime, timedelta
from pathlib import Path

Orders = list[tuple[str, bool, float, float]]  # Agent, whether it buys, kWh and price.


def with_assume(orders: Orders) -> tuple[float, float, float]:
    from assume.common.market_objects import MarketConfig, MarketProduct
    from assume.markets.clearing_algorithms.simple import PayAsClearRole
    from dateutil import rrule

    start = datetime.fromisoformat("2026-01-01")
    product = start, start + timedelta(hours=1), None
    hour = dict(zip(("start_time", "end_time", "only_hours"), product, strict=True))
    book = [
        {**hour, "agent_addr": agent, "volume": -kwh if buys else kwh, "price": price}
        for agent, buys, kwh, price in orders
    ]
    opening = rrule.rrule(rrule.HOURLY, start, until=start + timedelta(days=1))
    products = [MarketProduct(timedelta(hours=1), 1)]
    role = PayAsClearRole(MarketConfig(opening_hours=opening, market_products=products))
    began = time.perf_counter()
    meta = role.clear(book, [product])[2][0]
    return time.perf_counter() - began, meta["max_price"], meta["supply_volume"]


def with_pymarket(orders: Orders) -> tuple[float, float, float]:
    import pymarket

    market = pymarket.Market()
    for user, (_, buys, kwh, price) in enumerate(orders):
        market.accept_bid(kwh, price, user, buys)
    began = time.perf_counter()
    _, outcome = market.run("huang")
    seconds = time.perf_counter() - began
    return seconds, (outcome["price_buy"] + outcome["price_sell"]) / 2, outcome["quantity_traded"]


if __name__ == "__main__":
    with Path(sys.argv[2]).open() as file:
        rows = [(a, side == "buy", float(e), float(p)) for a, side, e, p in list(csv.reader(file))[1:]]
    print(json.dumps({"assume": with_assume, "pymarket": with_pymarket}[sys.argv[1]](rows)))
