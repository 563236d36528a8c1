"""What the report and the dashboard draw alike."""

from collections.abc import Iterable
from itertools import groupby, pairwise
from typing import Any

from feira.web import charts
from feira.web.charts import Figure, Series
from feira.web.language import Language

Prices = Iterable[float | None]


def price_chart(
    x: Iterable[Any], buy: Prices, sell: Prices, local: Prices, currency: str, lang: Language
) -> Figure:
    """The local price, inside the shaded band between the two tariffs."""
    _ = lang.text
    series = [
        Series(_("Utility charges"), buy, charts.UTILITY),
        Series(_("Utility pays"), sell, charts.EXPORT),
        Series(_("Local price"), local, charts.LOCAL),
    ]
    title = _("Price ({currency}/kWh)", currency=lang.symbol(currency))
    figure = charts.step(x, series, x_title="", y_title=title, digits=3)
    upper, lower, price = figure["data"]
    upper["line"]["width"] = lower["line"]["width"] = 1.2
    figure["data"].insert(0, _band(upper, lower))
    price["line"]["width"] = 2.5
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def _band(upper: dict[str, Any], lower: dict[str, Any]) -> dict[str, Any]:
    """An outline for each stretch without gaps. Plotly's own fill between two lines tears at a gap."""
    outline: list[tuple[Any, Any]] = []
    points = zip(upper["x"], upper["y"], lower["y"], strict=True)
    for known, stretch in groupby(points, key=lambda point: point[1] is not None):
        if known:
            corners = [
                (x, high, low) for (start, high, low), (end, _, _) in pairwise(stretch) for x in (start, end)
            ]
            outline += [(x, high) for x, high, _ in corners] + [(x, low) for x, _, low in reversed(corners)]
            outline.append((None, None))
    style = {"mode": "none", "fill": "toself", "fillcolor": f"{charts.EXPORT}22"}
    hidden = {"showlegend": False, "hoverinfo": "skip"}
    return {"type": "scatter", "x": [x for x, _ in outline], "y": [y for _, y in outline], **style, **hidden}


def mark_limits(figure: Figure, import_kw: float | None, export_kw: float | None, lang: Language) -> None:
    limits = [sign * limit for sign, limit in ((1, import_kw), (-1, export_kw)) if limit is not None]
    for index, limit in enumerate(limits):
        charts.mark(figure, "" if index else lang.text("Limit"), y=limit, colour=charts.TROUBLE)
