"""`feira prices inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from feira.cli.meter import TimezoneOption
from feira.cli.terminal import JsonFlag, print_json, print_table, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.files.market.prices import PriceFile

command = typer.Typer(
    no_args_is_help=True, help="Look into price files.\n\nExample: feira prices inspect day-ahead.csv"
)


def _option(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="What a price file leaves open")


@command.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="CSV or xlsx, zipped or not.")],
    timezone: TimezoneOption = None,
    currency: Annotated[
        str | None, typer.Option(metavar="CODE", help="The community's, such as EUR, to judge the prices by.")
    ] = None,
    unit: Annotated[str | None, _option("kWh, MWh, or in cents or pence: c/kWh.", "UNIT")] = None,
    column: Annotated[str | None, _option("The column of buy prices.", "NAME")] = None,
    sell_column: Annotated[str | None, _option("The column of sell prices.", "NAME")] = None,
    select: Annotated[str | None, _option("The area, in a file with rows for several.", "AREA")] = None,
    date_order: Annotated[Literal["dmy", "mdy", "ymd"] | None, _option("Day, month or year first.")] = None,
    stamps: Annotated[
        Literal["start", "end"] | None, _option("Which end of its interval a time names.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _option("The decimal mark.")] = None,
    sheet: Annotated[str | None, _option("The workbook's sheet to read.", "NAME")] = None,
    json: JsonFlag = False,
) -> None:
    """Say what a price file holds, as prices per kWh.

    Example: feira prices inspect day-ahead.csv --timezone Europe/Copenhagen --column DK1 --unit MWh
    """
    from pydantic import ValidationError

    from feira.files.market.price_options import PriceOptions
    from feira.files.market.prices import read_prices
    from feira.files.market.series import file_warnings

    try:
        options = PriceOptions(
            timezone=timezone,
            unit=unit,
            column=column,
            sell_column=sell_column,
            select=select,
            date_order=date_order,
            stamps=stamps,
            decimal=decimal,
            sheet=sheet,
        )
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
    prices = read_prices(file, options, currency=currency)
    prices.warnings += file_warnings(prices, currency)
    if json:
        print_json(prices.summary())
        return
    _describe(prices)
    for warning in prices.warnings:
        warn(warning)


def _describe(prices: "PriceFile") -> None:
    from feira.files.text import duration, quoted

    summary = prices.summary()
    print(f"Period     {summary['start'].replace('T', ' ')} to {summary['end'].replace('T', ' ')}")
    print(f"Intervals  {summary['intervals']:,}, usually of {duration(summary['interval_minutes'] * 60)}")
    rows = [
        [
            column["side"].title(),
            quoted(column["name"]),
            " ".join(filter(None, [column["currency"], "cents" * column["in_cents"], "per", column["per"]])),
            *(f"{column[figure]:,.5f}" for figure in ("lowest", "mean", "highest")),
        ]
        for column in summary["columns"]
    ]
    print_table(
        ["", "From", "Read as", "Lowest", "Mean", "Highest"], rows, title="Prices per kWh", text_columns=3
    )
