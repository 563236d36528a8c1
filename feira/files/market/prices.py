"""A file of prices, for a dynamic tariff."""

from pathlib import Path

import numpy as np

from protocol.errors import InputError
from protocol.model import MAX_PRICE
from protocol.tariff import PriceSeries

PRICE_COLUMNS = {
    "timestamp": ["time", "date", "datetime", "start", "data", "data hora"],
    "buy": ["price", "buy price", "import", "import price", "compra", "preço"],
    "sell": ["sell price", "export", "export price", "feed-in", "venda"],
}


def read_prices(path: Path, timezone: str, sell: float | None) -> PriceSeries:
    """A table of timestamp, buy and sell. Without a column for it, `sell` is the tariff's own."""
    from feira.files.tabular.tables import read_table

    table = read_table(
        path, PRICE_COLUMNS, required=["timestamp", "buy", *(["sell"] if sell is None else [])]
    )
    if len(table) < 2:
        raise InputError(
            "a price file needs at least two rows", file=path, remedy="For one price, use buy and sell."
        )
    if "sell" not in table and len([name for name in table.header if name]) > 2:
        cause = f"none of its columns ({', '.join(filter(None, table.header))}) is called sell"
        raise InputError(cause, file=path, remedy="Name that column sell, or keep only timestamp and buy.")
    times, buys = table.times("timestamp", timezone), table.numbers("buy")
    sells = table.numbers("sell") if "sell" in table else np.full(len(table), sell)
    if (wrong := np.maximum(np.abs(buys), np.abs(sells)) > MAX_PRICE).any():
        raise table.error(int(wrong.argmax()), f"a price is beyond the limit of {MAX_PRICE:,.0f} a kWh")
    if (wrong := sells > buys).any():
        row = int(wrong.argmax())
        raise table.error(row, f"sell ({sells[row]:g}) is above buy ({buys[row]:g})", "Are the two swapped?")

    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order])
    if not steps.all():
        raise table.error(
            int(order[steps.argmin() + 1]), "this time has a price already", "Keep one row for it."
        )
    # A file may change its step for good, as markets that went from hours to quarters did, but not skip
    # one. Days and months vary in length, and a table of tariff changes is irregular by nature.
    sizes, counts = np.unique(steps, return_counts=True)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    wrong = (steps > sizes[0]) & (np.bincount(run)[run] < 12)
    if sizes[counts.argmax()] <= 3600 and counts.max() >= 0.6 * len(steps) and wrong.any():
        row = int(order[wrong.argmax() + 1])
        raise table.error(row, "prices are missing before this row", "Add a row for each interval.")
    edges = [*times[order].tolist(), int(times.max() + steps[-1])]
    return PriceSeries(edges=tuple(edges), buy=tuple(buys[order].tolist()), sell=tuple(sells[order].tolist()))
