"""`feira auction`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feira.cli.runs import LanguageOption
from feira.cli.terminal import JsonFlag, print_json, print_table
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.studies.auction.orders import ClearedBook

MOST_ROWS = 200


def command(
    orders: Annotated[
        Path, typer.Argument(help="A table of agent, side, energy_kwh, price and perhaps slot.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="For the two curves: a .svg or .html file, or a folder.")
    ] = None,
    language: LanguageOption = "en",
    json: JsonFlag = False,
) -> None:
    """Clear an order book at one price.

    Example: feira auction orders.csv --out curves.svg
    """
    from feira.studies.auction.orders import clear_orders

    books = clear_orders(orders)
    if out:
        _write(books, out, language)
    if json:
        total = round(sum(book.volume_kwh for book in books), 6)
        print_json(
            {"volume_kwh": total, "slots": [b.summary() for b in books]}
            if books[0].keys
            else books[0].summary()
        )
    elif books[0].keys:
        rows = (
            [*b.keys.values(), "-" if b.price is None else f"{b.price:,.10g}", f"{b.volume_kwh:,.3f}"]
            for b in books
        )
        print_table(
            [*map(str.capitalize, books[0].keys), "Price", "Volume (kWh)"],
            rows,
            text_columns=len(books[0].keys),
        )
    elif books[0].price is None:
        print("Nothing trades: no bid reaches an ask.")
    else:
        trades = books[0].trades
        print(f"{books[0].volume_kwh:,.3f} kWh trade at {books[0].price:,.10g} a kWh.")
        rows = (
            [trade["seller"], trade["buyer"], f"{trade['energy_kwh']:,.3f}"] for trade in trades[:MOST_ROWS]
        )
        print_table(["Seller", "Buyer", "kWh"], rows, text_columns=2)
        if len(trades) > MOST_ROWS:
            print(f"And {len(trades) - MOST_ROWS:,} more trades; --json gives them all.")


def _write(books: list["ClearedBook"], out: Path, language: str) -> None:
    from feira.files.output import write_csv, write_text
    from feira.studies.auction.report import Book, auction_svg, render_auction

    pictures = [
        Book(
            ", ".join(f"{k} {v}" for k, v in b.keys.items()),
            b.curve(buys=True),
            b.curve(buys=False),
            b.price,
            b.volume_kwh,
        )
        for b in books
    ]
    suffix = "" if out.is_dir() else out.suffix.lower()
    if suffix in (".png", ".jpg", ".jpeg", ".pdf") or (suffix == ".svg" and len(books) > 1):
        raise InputError(
            "the curves cannot be written like this",
            file=out,
            remedy="Give a .html file, a folder, or for one book a .svg file.",
        )
    if suffix == ".svg":
        write_text(out, auction_svg(pictures[0], language))
    elif suffix == ".html":
        write_text(out, render_auction(pictures, language))
    else:
        write_text(out / "report.html", render_auction(pictures, language))
        if len(books) == 1:
            write_text(out / "curves.svg", auction_svg(pictures[0], language))
        rows = ([*b.keys.values(), *trade.values(), b.price] for b in books for trade in b.trades)
        write_csv(out / "trades.csv", [*books[0].keys, "buyer", "seller", "energy_kwh", "price"], rows)
