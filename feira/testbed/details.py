"""A run's orders, trades and forecasts, slot by slot. They are kept only when asked for, being large."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from feira.testbed.journal import Journal
from feira.testbed.period import Period
from protocol.amounts import MICRO


def detail_tables(period: Period, journal: Journal, slots: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """By the name of each table's file. `slots` has a row for each member, slot after slot."""

    def table(rows: Iterable[tuple[Any, ...]], *columns: str) -> pd.DataFrame:
        frame = pd.DataFrame(list(rows), columns=["timestamp", *columns])
        times = pd.to_datetime(frame["timestamp"].astype("int64"), unit="s", utc=True)
        return frame.assign(timestamp=times.dt.tz_convert(period.calendar.zone))

    orders = (
        (slot, member, order.side, order.energy_wh / 1000, order.price / MICRO)
        for (slot, member), own in sorted(journal.orders.items())
        for order in own
    )
    trades = (
        (slot, t.seller, t.buyer, t.energy_wh / 1000, t.price / MICRO, wh / 1000)
        for slot, own in sorted(journal.trades.items())
        for t, wh in own
    )
    unknown = np.full((2, period.slots), np.nan)
    expected = np.array([journal.forecasts.get(member.id, unknown) for member in period.community.members])
    forecasts = slots[["timestamp", "member"]].copy()
    for row, name in enumerate(("load_kwh", "pv_kwh")):
        forecasts[f"forecast_{name}"] = expected[:, row].T.ravel().round(6)
        forecasts[name] = slots[name]
    return {
        "orders": table(orders, "member", "side", "energy_kwh", "price"),
        "trades": table(trades, "seller", "buyer", "energy_kwh", "price", "paid_kwh"),
        "forecasts": forecasts,
    }
