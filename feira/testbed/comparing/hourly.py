"""A run's totals hour by hour, so that runs with slots of different lengths can be laid over each other."""

import pandas as pd

from feira.testbed.result import Result

_SUMMED = ["local_kwh", "import_kwh", "export_kwh", "net_kwh", "battery_kwh", "amount"]


def hourly(result: Result) -> pd.DataFrame:
    """`price` is weighted by local energy, and NaN without any. `stored_kwh` is at the hour's end."""
    totals = result.slots.groupby("timestamp")[["battery_kwh", "stored_kwh", "amount"]].sum()
    slots = result.market.join(totals, on="timestamp")
    times = slots["timestamp"]
    # By the local clock, which in some zones is half an hour off. An hour that repeats stays two hours.
    hours = slots.assign(paid=slots["price"] * slots["local_kwh"]).groupby(
        times - pd.to_timedelta(times.dt.minute, unit="min")
    )
    table = hours[["buy", "sell"]].mean()
    table["price"] = (hours["paid"].sum() / hours["local_kwh"].sum()).where(hours["local_kwh"].sum() > 0)
    table[_SUMMED] = hours[_SUMMED].sum()
    table["stored_kwh"] = hours["stored_kwh"].last()
    return (table.round(6) + 0.0).rename_axis("timestamp").reset_index()
