"""What the report and the dashboard draw alike."""

from collections.abc import Iterable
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
    lower |= {"fill": "tonexty", "fillcolor": f"{charts.EXPORT}22"}
    price["line"]["width"] = 2.5
    figure["layout"]["yaxis"]["rangemode"] = "tozero"
    return figure


def mark_limits(figure: Figure, import_kw: float | None, export_kw: float | None, lang: Language) -> None:
    limits = [sign * limit for sign, limit in ((1, import_kw), (-1, export_kw)) if limit is not None]
    for index, limit in enumerate(limits):
        charts.mark(figure, "" if index else lang.text("Limit"), y=limit, colour=charts.TROUBLE)
