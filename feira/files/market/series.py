"""From a price file to a tariff's series: the formulas, and the side that the file does not have."""

from dataclasses import replace

import numpy as np

from feira.files.market.plausible import price_warnings
from feira.files.market.price_options import Formula
from feira.files.market.prices import PriceFile
from feira.files.meter.options import settle_with
from feira.files.text import counted, fold, quoted
from protocol.currency import USUAL_PRICE
from protocol.errors import InputError
from protocol.model import MAX_PRICE
from protocol.tariff import PriceSeries, Tariff


def series_of(file: PriceFile, buy: Formula | float | None, sell: Formula | float | None) -> PriceSeries:
    """A formula works on its own side's column, or else on the other. A number stands in for a column."""
    present = list(filter(None, (file.buy, file.sell)))
    for prices in present:
        if len(prices.after_gaps):
            line = int(prices.lines[prices.after_gaps[0]])
            remedy = "Add a row with a price for each interval."
            raise InputError("prices are missing before this row", file=file.path, line=line, remedy=remedy)
    first, end = max(prices.starts[0] for prices in present), min(prices.end for prices in present)
    starts = np.unique(np.concatenate([prices.starts for prices in present]))
    starts = starts[(starts >= first) & (starts < end)]
    if not len(starts):
        cause = "the buy and sell prices share no period"
        raise InputError(cause, file=file.path, remedy="Download both for the same dates.")
    sides = []
    for side, own, rule in (("buy", file.buy, buy), ("sell", file.sell, sell)):
        if isinstance(rule, Formula):
            values = rule.of((own or file.main).at(starts))
        elif own:
            values = own.at(starts)
        elif rule is None:
            remedy = f"Give the tariff {side}, or a {side}_formula such as {{ times = 1, plus = 0 }}."
            raise InputError(f"there is no column of {side} prices", file=file.path, remedy=remedy)
        else:
            values = np.full(len(starts), rule)
        if np.abs(values).max() > MAX_PRICE:
            cause = f"{side}_formula gives a price beyond the limit of {MAX_PRICE:,.0f} a kWh"
            raise InputError(cause, file=file.path, remedy="Check its times and plus.")
        sides.append(tuple(values.tolist()))
    return PriceSeries(edges=(*starts.tolist(), end), buy=sides[0], sell=sides[1])


def refuse_unread_sell(file: PriceFile) -> None:
    """In timestamp,buy,rebate the third column is surely meant, and must not give way to a flat price."""
    if (
        file.unread
        and not file.sell
        and fold(file.main.name) in ("buy", "buyprice", "import", "importprice", "compra")
    ):
        advice = settle_with("sell_column", file.unread[0], "price_options")
        cause = f"none of its columns ({', '.join([file.main.name, *file.unread[:8]])}) is called sell"
        remedy = f"Name it with {advice}; or, if there is none, give column = {quoted(file.main.name)} there."
        raise InputError(cause, file=file.path, remedy=remedy)


def file_warnings(file: PriceFile, currency: str | None) -> list[str]:
    """What a tariff would be told, if it took the file's prices as they are."""
    whole = [prices and replace(prices, after_gaps=prices.after_gaps[:0]) for prices in (file.buy, file.sell)]
    series = series_of(replace(file, buy=whole[0], sell=whole[1]), Formula(), Formula())
    judged_by = file.main.unit.currency or currency or ""
    return (
        other_currency(file, currency)
        + sell_above_buy(series)
        + price_warnings(Tariff(series=series), judged_by)
    )


def other_currency(file: PriceFile, currency: str | None) -> list[str]:
    own = file.main.unit.currency
    if own and currency and currency.upper() in USUAL_PRICE.keys() - {own}:
        return [f"The prices are in {own}, not {currency}. Convert them with times in buy_formula."]
    return []


def sell_above_buy(series: PriceSeries) -> list[str]:
    count = np.count_nonzero(np.greater(series.sell, series.buy))
    text = f"Sell is above buy in {counted(count, 'interval')}. Neighbours trade nothing then, and plans take"
    return [f"{text} sell as equal to buy."] if count else []
