"""The hourly series of several runs, laid over each other."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from feira.testbed.comparing.hourly import hourly
from feira.testbed.result import Result
from feira.web import charts
from feira.web.charts import Figure, Series
from feira.web.language import Language

MOST_HOURS = 7 * 24 + 1  # A week, even one with a 25-hour day.
WIDEST, THINNEST, SHARED = 5.0, 1.2, 3.0
DASH = 6  # Pixels.


def overlays(results: Mapping[str, Result], lang: Language) -> dict[str, list[tuple[str, Figure]]]:
    """Titles and figures, under `day` for the average day and `period` for every hour.

    The runs share a period and a currency. A single day has no average, and a long period shows its start.
    """
    _, first = lang.text, next(iter(results.values())).summary
    tables = {label: hourly(result) for label, result in results.items()}
    for table in tables.values():
        table["timestamp"] = table["timestamp"].dt.tz_convert(first["timezone"])
    price = _("Price ({currency}/kWh)", currency=lang.symbol(first["currency"]))
    shown = {
        "price": (_("The local price"), price),
        "local_kwh": (_("From neighbours"), _("Energy (kWh per hour)")),
        "net_kwh": (_("Through the transformer"), _("Energy (kWh per hour)")),
    }
    if any(table["stored_kwh"].max() > 0 for table in tables.values()):
        shown["stored_kwh"] = _("Stored in batteries"), _("Energy (kWh)")

    def series(values: Mapping[str, pd.Series], edges: Mapping[str, list[object]]) -> list[Series]:
        return [Series(label, own, x=edges.get(label)) for label, own in values.items()]

    starts = {label: table[:MOST_HOURS] for label, table in tables.items()}
    times = {label: list(table["timestamp"]) for label, table in starts.items()}
    edges = {label: [*own, own[-1] + timedelta(hours=1)] for label, own in times.items()}
    figures: dict[str, list[tuple[str, Figure]]] = {"day": [], "period": []}
    for column, (title, axis) in shown.items():
        every = series({label: table[column] for label, table in starts.items()}, edges)
        figures["period"].append(
            (title, charts.step(next(iter(edges.values())), every, x_title="", y_title=axis))
        )
        if first["slots"] * first["slot_minutes"] > 25 * 60:
            means = {
                label: table[column].groupby(table["timestamp"].dt.hour).mean().reindex(range(24))
                for label, table in tables.items()
            }
            figure = charts.step(range(25), series(means, {}), x_title=_("Hour of the day"), y_title=axis)
            figure["layout"]["xaxis"] |= {"dtick": 3, "range": [0, 24], "zeroline": False}
            figures["day"].append((title, figure))
    return {key: [(title, _told_apart(figure)) for title, figure in own] for key, own in figures.items()}


def _told_apart(figure: Figure) -> Figure:
    """Runs often coincide. Each line is thinner than those beneath, and equal ones take turns in dashes."""
    traces = figure["data"]
    for at, width in enumerate(np.linspace(WIDEST, THINNEST, len(traces))):
        equal = [other for other, trace in enumerate(traces) if trace["y"] == traces[at]["y"]]
        traces[at]["line"]["width"] = round(float(width), 2) if len(equal) == 1 else SHARED
        if beneath := equal.index(at):
            traces[at]["line"]["dash"] = f"{DASH * (len(equal) - beneath)}px,{DASH * beneath}px"
    return figure
