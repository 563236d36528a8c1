"""Pictures of a cleared order book: its two curves, and where they cross."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from feira.web import charts
from feira.web.language import Language, get_language
from feira.web.page import render_file, render_fragment

MOST_STEPS = 400
MOST_PICTURES = 200

_WIDTH, _HEIGHT = 520, 340
_LEFT, _RIGHT, _TOP, _BOTTOM = 78, 500, 62, 290


@dataclass(frozen=True)
class Book:
    """One auction. `bids` and `asks` are rows of (price, energy_kwh), in any order."""

    label: str
    bids: ArrayLike
    asks: ArrayLike
    price: float | None
    volume_kwh: float


def auction_svg(book: Book, language: str = "en") -> str:
    """A stand-alone picture."""
    lang = get_language(language)
    return render_fragment("order_book.svg", lang, picture=_picture(book, lang))


def render_auction(books: Sequence[Book], language: str = "en") -> str:
    """The price and volume of every book, and the curves of the first `MOST_PICTURES`."""
    lang = get_language(language)
    _, labels = lang.text, [book.label for book in books]
    overview = {}
    if len(books) > 1:
        prices = charts.Series(_("Price"), [book.price for book in books], charts.LOCAL, markers=True)
        volumes = charts.Series(_("Volume"), [book.volume_kwh for book in books], charts.LOCAL)
        overview = {
            _("Price"): charts.line(
                labels, [prices], x_title=_("Slot"), y_title=_("Price per kWh"), digits=3
            ),
            _("Volume"): charts.bar(
                labels, [volumes], category_title=_("Slot"), value_title=_("Energy (kWh)")
            ),
        }
        for figure in overview.values():
            figure["layout"]["xaxis"]["nticks"] = 8
    return render_file(
        "auction.html",
        language,
        charts=bool(overview),
        books=books,
        traded=[book for book in books if book.price is not None],
        overview=overview,
        pictures=[_picture(book, lang) for book in books[:MOST_PICTURES]],
    )


def curve(orders: ArrayLike, *, dear_first: bool) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The energy offered up to the end of each step, and the step's price."""
    rows = np.asarray(orders, dtype=float).reshape(-1, 2)
    prices, step = np.unique(rows[:, 0], return_inverse=True)
    energy = np.bincount(step, rows[:, 1], len(prices))
    if dear_first:
        prices, energy = prices[::-1], energy[::-1]
    total = np.cumsum(energy, dtype=float)
    if len(prices) > MOST_STEPS:
        # Steps narrower than a pixel merge into the next.
        keep = np.searchsorted(total, np.linspace(0, total[-1], MOST_STEPS))
        keep = np.unique(keep)
        total, prices = total[keep], prices[keep]
    return total, prices


def _picture(book: Book, lang: Language) -> dict[str, object]:
    bids, asks = curve(book.bids, dear_first=True), curve(book.asks, dear_first=False)
    energies, prices = np.concatenate([bids[0], asks[0]]), np.concatenate([bids[1], asks[1]])
    x_ticks, x_digits = _ticks(0, energies.max(initial=0) or 1)
    low, high = (prices.min(), prices.max()) if prices.size else (0, 1)
    margin = (high - low or abs(high) or 1) / 25
    y_ticks, y_digits = _ticks(max(low - margin, 0) if low >= 0 else low - margin, high + margin)

    def x(kwh: float) -> float:
        return round(float(np.interp(kwh, (x_ticks[0], x_ticks[-1]), (_LEFT, _RIGHT))), 1)

    def y(price: float) -> float:
        return round(float(np.interp(price, (y_ticks[0], y_ticks[-1]), (_BOTTOM, _TOP))), 1)

    def path(total: NDArray[np.float64], price: NDArray[np.float64]) -> str:
        steps = "".join(f"V{y(level)}H{x(end)}" for end, level in zip(total, price, strict=True))
        return f"M{_LEFT} {y(price[0])}{steps}" if steps else ""

    outcome = lang.text("Nothing trades.")
    if book.price is not None:
        energy, price = lang.energy(book.volume_kwh), lang.number(book.price, 3)
        outcome = lang.text("{energy} traded at {price} per kWh.", energy=energy, price=price)
    # XML has no way to write most control characters.
    label = "".join(letter for letter in book.label if letter.isprintable())
    return {
        "title": f"{label}: {outcome}" if label else outcome,
        "size": (_WIDTH, _HEIGHT),
        "frame": (_LEFT, _RIGHT, _TOP, _BOTTOM),
        "x_ticks": [(x(tick), lang.number(tick, x_digits)) for tick in x_ticks],
        "y_ticks": [(y(tick), lang.number(tick, y_digits)) for tick in y_ticks],
        "curves": [
            (lang.text("Bids"), charts.BLUE, path(*bids)),
            (lang.text("Asks"), charts.ORANGE, path(*asks)),
        ],
        "crossing": None if book.price is None else (x(book.volume_kwh), y(book.price), charts.LOCAL),
    }


def _ticks(low: float, high: float) -> tuple[list[float], int]:
    """Round values that span the range, and the decimals they need."""
    rough = (high - low) / 5
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    ticks = [step * index for index in range(math.floor(low / step), math.ceil(high / step) + 1)]
    return ticks, max(0, -math.floor(math.log10(step)))
