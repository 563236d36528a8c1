"""Queries about a tariff: prices that are far out of line with their currency, or with each other."""

from typing import Any, NamedTuple

import numpy as np

from protocol.currency import TOO_HIGH, TOO_LOW, USUAL_PRICE, far_from_usual
from protocol.tariff import Tariff

APART = 30  # Times the buy price, or that part of it.

_UNIT = " Check that it is per kWh, and not in cents or per MWh."
_FILE_UNIT = " Check the file's unit: --unit, or unit in price_options."
WORDINGS = {
    "price": "{key} is {price} a kWh, far from what is usual in {currency}." + _UNIT,
    "file_price": "The price file's {key} is about {price} a kWh, far from what is usual in {currency}."
    + _FILE_UNIT,
    "apart": "{key} is {price} a kWh, far from the tariff's {other}." + _UNIT,
    "file_apart": "The price file's {key} is about {price} a kWh, far from the tariff's {other}."
    + _FILE_UNIT,
    "spike": "The price file reaches {price} a kWh, where {other} is usual. Check that it keeps to one unit.",
    "swapped": "Sell is above buy for most of the price file. Check that the two are not swapped, and that a "
    "wholesale price has its buy_formula.",
}


class Query(NamedTuple):
    """Something that is more likely a mistake than not. `kind` is a key of a table of wordings."""

    kind: str
    values: dict[str, Any]

    def text(self, wordings: dict[str, str]) -> str:
        shown = {k: f"{v:,.6g}" if isinstance(v, float) else v for k, v in self.values.items()}
        return wordings[self.kind].format(**shown)


def price_warnings(tariff: Tariff, currency: str) -> list[str]:
    """A sentence for each price that is far out of line with the currency, or with the rest of the tariff."""
    return [query.text(WORDINGS) for query in price_queries(tariff, currency)]


def price_queries(tariff: Tariff, currency: str) -> list[Query]:
    series, queries = tariff.series, list[Query]()
    prices = [("buy", tariff.buy, ""), ("sell", tariff.sell, ""), ("local_fee", tariff.local_fee, "")]
    for number, period in enumerate(tariff.periods, 1):
        prices += [(f"period[{number}].{key}", getattr(period, key), "") for key in ("buy", "sell")]
    if series:
        # A flat sell price beside the file is queried under its own name.
        sides = ["buy", *(["sell"] if set(series.sell) != {tariff.sell} else [])]
        prices += [(side, _typical(getattr(series, side)), "file_") for side in sides]
    buys = [price for key, price, _ in prices if key == "buy" and price]
    reference = next((abs(price) for price in buys if not far_from_usual(price, currency)), None)
    for key, price, source in prices:
        # Exports may earn next to nothing, a fee be tiny, and some hours be nearly free.
        may_be_low = key != "buy"
        if price and (times := far_from_usual(price, currency)) and (times > 1 or not may_be_low):
            if not (key == "sell" and queries and queries[-1].kind == source + "price"):
                queries.append(Query(source + "price", {"key": key, "price": price, "currency": currency}))
        elif price and reference:
            ratio = abs(price) / reference
            if ratio > APART or ratio < (TOO_LOW if may_be_low else 1 / APART):
                queries.append(Query(source + "apart", {"key": key, "price": price, "other": reference}))
    if series and not queries:
        usual, highest = _typical(series.buy), max(series.buy, key=abs)
        if (
            usual
            and abs(highest) > 200 * usual
            and abs(highest) > TOO_HIGH * USUAL_PRICE.get(currency.upper(), 0)
        ):
            queries.append(Query("spike", {"price": highest, "other": usual}))
        if np.average(np.greater(series.sell, series.buy), weights=np.diff(series.edges)) > 0.5:
            queries.append(Query("swapped", {}))
    return queries


def _typical(prices: tuple[float, ...]) -> float:
    sizes = [abs(price) for price in prices if price]
    return float(f"{np.median(sizes):.4g}") if sizes else 0.0
