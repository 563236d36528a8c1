"""Charts, as the plain dictionaries that plotly.js draws. A template shows one with the `chart` macro.

    figure = line(times, [Series("Solar", solar_kw, SOLAR)], x_title="", y_title="Power (kW)")

Pass names and titles as they are: plotly reads a kind of HTML in labels, and these builders escape it. If
you add text to a figure yourself, pass it through `plain`. Values may be lists, arrays or pandas columns;
NaN leaves a gap. Times are drawn as the clocks of their own zone show them. Put the unit in each axis title.
"""

import datetime as dt
import html
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Figure = dict[str, Any]

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
INK, GREY = "#22303A", "#8A949B"
PALETTE = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK, GREY)

# A colour means the same on every page.
LOCAL, UTILITY, EXPORT, SOLAR, BATTERY, LOAD, TROUBLE = GREEN, BLUE, SKY, ORANGE, PINK, INK, RED

_LABEL_WIDTH = 20


@dataclass(frozen=True)
class Series:
    """One line, or one set of bars.

    `colour` defaults to the next in the palette; bars may have one each. `dash` is "solid", "dash" or
    "dot". `fill` shades down to zero. `x` replaces the chart's own, for a line with other points.
    """

    name: str
    values: Iterable[float | None]
    colour: str | Sequence[str] | None = None
    dash: str = "solid"
    fill: bool = False
    markers: bool = False
    x: Iterable[Any] | None = None


def plain(text: object) -> str:
    """Text that plotly will show letter for letter."""
    return html.escape(str(text), quote=False).replace("%{", "&#37;{")


def gain_colour(gain: float) -> str:
    return LOCAL if gain >= 0 else TROUBLE


def line(
    x: Iterable[Any],
    series: Sequence[Series],
    *,
    x_title: str,
    y_title: str,
    digits: int = 2,
    log_y: bool = False,
    stacked: bool = False,
) -> Figure:
    """`x` holds numbers, times or names. `digits` is the decimals shown under the pointer."""
    shared, traces = list(x), []
    for index, one in enumerate(series):
        colour = one.colour or PALETTE[index % len(PALETTE)]
        points = shared if one.x is None else list(one.x)
        trace = {
            "type": "scatter",
            "mode": "lines+markers" if one.markers or len(points) == 1 else "lines",
            "name": plain(one.name),
            "x": positions(points),
            "y": _numbers(one.values),
            "line": {"color": colour, "width": 1.2 if one.fill or stacked else 2, "dash": one.dash},
        }
        if stacked:
            trace |= {"stackgroup": "all", "fillcolor": f"{colour}99"}
        elif one.fill:
            trace |= {"fill": "tozeroy", "fillcolor": f"{colour}55"}
        traces.append(trace)
    y_axis = _axis(y_title, hoverformat=f",.{digits}f")
    if log_y:
        y_axis |= {"type": "log", "exponentformat": "power", "minorloglabels": "none", "hoverformat": ".2e"}
    x_axis = _axis(x_title, showgrid=False, type=_axis_type(shared))
    return _figure(traces, xaxis=x_axis, yaxis=y_axis, hovermode="x unified")


def step(
    x: Iterable[Any],
    series: Sequence[Series],
    *,
    x_title: str,
    y_title: str,
    digits: int = 2,
    stacked: bool = False,
) -> Figure:
    """Each value holds from its x to the next. Give one more x than values to draw the last step too."""
    figure = line(x, series, x_title=x_title, y_title=y_title, digits=digits, stacked=stacked)
    for trace in figure["data"]:
        trace["line"]["shape"] = "hv"
        # A step before a gap, or before the end, needs a point of its own to run to.
        points: list[tuple[Any, float | None]] = []
        for index, (at, value) in enumerate(zip(trace["x"], [*trace["y"], None], strict=False)):
            if value is None and points and points[-1][1] is not None:
                points.append((at, points[-1][1]))
            if index < len(trace["y"]):
                points.append((at, value))
        trace["x"], trace["y"] = [at for at, _ in points], [value for _, value in points]
    return figure


def bar(
    categories: Iterable[Any],
    series: Sequence[Series],
    *,
    value_title: str,
    category_title: str = "",
    horizontal: bool = False,
    stacked: bool = False,
    digits: int = 2,
) -> Figure:
    """Horizontal bars suit names: they run from the top down, and the chart grows to hold them."""
    labels = list(categories)
    across, along = ("y", "x") if horizontal else ("x", "y")
    traces = [
        {
            "type": "bar",
            "name": plain(one.name),
            "orientation": "h" if horizontal else "v",
            across: positions(labels),
            along: _numbers(one.values),
            "marker": {"color": one.colour or PALETTE[index % len(PALETTE)]},
        }
        for index, one in enumerate(series)
    ]
    category_axis = _axis(category_title, showgrid=False, type=_axis_type(labels))
    if category_axis["type"] == "category":
        category_axis |= _short_labels(labels)
    layout: dict[str, Any] = {
        f"{across}axis": category_axis,
        f"{along}axis": _axis(value_title, hoverformat=f",.{digits}f"),
        "barmode": "relative" if stacked else "group",
        "hovermode": f"{across} unified",
    }
    if horizontal:
        category_axis["autorange"] = "reversed"
        row = 24 if stacked else 10 + 14 * len(series)
        layout["height"] = 110 + len(labels) * max(row, 34 if category_axis.get("labelalias") else 0)
    return _figure(traces, **layout)


def box(
    groups: Mapping[str, Iterable[float]],
    *,
    value_title: str,
    category_title: str = "",
    colour: str = BLUE,
    digits: int = 2,
) -> Figure:
    """Quartiles, mean and full range of each group. Only those go into the page, however many values."""
    samples = {name: np.fromiter(values, float) for name, values in groups.items()}
    samples = {name: values[np.isfinite(values)] for name, values in samples.items()}
    samples = {name: values for name, values in samples.items() if values.size}
    trace: dict[str, Any] = {"type": "box", "name": "", "x": [plain(name) for name in samples]}
    for key, share in {"lowerfence": 0, "q1": 0.25, "median": 0.5, "q3": 0.75, "upperfence": 1}.items():
        trace[key] = _numbers(float(np.quantile(values, share)) for values in samples.values())
    trace |= {"mean": _numbers(values.mean() for values in samples.values()), "marker": {"color": colour}}
    return _figure(
        [trace],
        xaxis=_axis(category_title, type="category", showgrid=False, **_short_labels(list(samples))),
        yaxis=_axis(value_title, hoverformat=f",.{digits}f"),
    )


def heat_map(
    columns: Iterable[Any],
    rows: Iterable[Any],
    values: Iterable[Iterable[float | None]],
    *,
    x_title: str,
    y_title: str,
    value_title: str,
    colour: str = BLUE,
    digits: int = 2,
) -> Figure:
    """`values[row][column]`, from pale to `colour`, with the first row on top."""
    across, down = list(columns), list(rows)
    trace = {
        "type": "heatmap",
        "x": [plain(name) for name in across],
        "y": [plain(name) for name in down],
        "z": [_numbers(row) for row in values],
        "colorscale": [[0, "#F4F6F7"], [1, colour]],
        "colorbar": {
            "title": {"text": plain(value_title), "side": "right"},
            "thickness": 10,
            "outlinewidth": 0,
        },
        "hovertemplate": f"%{{y}} · %{{x}}<br>{plain(value_title)}: %{{z:,.{digits}f}}<extra></extra>",
        "hoverongaps": False,
        "xgap": 1,
        "ygap": 1,
    }
    return _figure(
        [trace],
        xaxis=_axis(x_title, type="category", showgrid=False, **_short_labels(across)),
        yaxis=_axis(y_title, type="category", showgrid=False, autorange="reversed", **_short_labels(down)),
        height=min(900, max(280, 150 + 20 * len(down))),
    )


def mark(figure: Figure, label: str, *, x: Any = None, y: float | None = None, colour: str = INK) -> Figure:
    """Adds a dashed line across the chart at `x` or at `y`, such as a limit, and names it in the legend."""
    if y is None:
        (at,) = positions([x])
        place = {"x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1}
    else:
        place = {"y0": y, "y1": y, "xref": "paper", "x0": 0, "x1": 1}
    style = {"color": colour, "width": 1.5, "dash": "dash"}
    shape = {"type": "line", "line": style, "name": plain(label), "showlegend": bool(label), **place}
    figure["layout"].setdefault("shapes", []).append(shape)
    figure["layout"]["showlegend"] |= bool(label)
    return figure


def _figure(traces: Sequence[Mapping[str, Any]], **layout: Any) -> Figure:
    # Fonts, margins and the legend's place are the same everywhere, and stand in static/page.js.
    return {"data": list(traces), "layout": {"height": 320, "showlegend": len(traces) > 1, **layout}}


def _axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": plain(title)}, **options}


def _axis_type(points: Sequence[Any]) -> str:
    # Left to guess, plotly would take a member called "2024" for a number.
    if points and isinstance(points[0], dt.date):
        return "date"
    return "category" if points and isinstance(points[0], str) else "linear"


def _short_labels(names: Sequence[Any]) -> dict[str, Any]:
    """Long names take two lines. Longer ones lose their middle, since names often differ at the end."""
    aliases = {}
    for name in map(str, names):
        if len(name) > _LABEL_WIDTH:
            lines = textwrap.wrap(name, _LABEL_WIDTH)
            if len(lines) > 2:
                lines = [name[:_LABEL_WIDTH], f"…{name[_LABEL_WIDTH:][1 - _LABEL_WIDTH :]}"]
            aliases[plain(name)] = "<br>".join(map(plain, lines))
    return {"labelalias": aliases}


def positions(points: Sequence[Any]) -> list[Any]:
    """Numbers, times or names as plotly takes them."""
    kind = _axis_type(points)
    if kind == "date":
        return [point.strftime("%Y-%m-%d %H:%M") for point in points]
    return [plain(point) for point in points] if kind == "category" else _numbers(points)


def _numbers(values: Iterable[float | None]) -> list[Any]:
    """Seven significant digits are more than a chart shows, and keep a long one small."""
    return [None if value is None or not math.isfinite(value) else float(f"{value:.7g}") for value in values]
