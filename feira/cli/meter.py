"""`feira meter inspect`, and the options that other commands share with it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table, warn

if TYPE_CHECKING:
    from feira.files.meter import MeterData, MeterOptions


def _option(flag: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="What a meter file leaves open", **more)


TimezoneOption = Annotated[
    str | None, typer.Option("--timezone", metavar="ZONE", help="Of local times, such as Europe/Lisbon.")
]
UnitOption = Annotated[
    Literal["Wh", "kWh", "MWh", "W", "kW", "MW"] | None,
    _option("--unit", "Energy in each interval, or mean power over it.", case_sensitive=False),
]
DirectionOption = Annotated[
    Literal["import", "export", "load", "pv"] | None,
    _option("--direction", "What the values are. Of signed values: what the positive ones are."),
]
DateOrderOption = Annotated[
    Literal["dmy", "mdy", "ymd"] | None, _option("--date-order", "Day, month or year first.")
]
StampsOption = Annotated[
    Literal["start", "end"] | None, _option("--stamps", "Which end of its interval a time names.")
]
ReadingsOption = Annotated[
    Literal["interval", "cumulative"] | None,
    _option("--readings", "Each interval's own value, or the meter's running count."),
]
DecimalOption = Annotated[Literal["point", "comma"] | None, _option("--decimal", "The decimal mark.")]
ColumnOption = Annotated[
    list[str] | None,
    _option(
        "--column", "Use this column or register as import, export, load or pv.", metavar="NAME=DIRECTION"
    ),
]
SelectOption = Annotated[
    str | None, _option("--select", "The meter to read, in a file with several.", metavar="METER")
]
SheetOption = Annotated[str | None, _option("--sheet", "The workbook's sheet to read.", metavar="NAME")]

_LABELS = {"import": "Import", "export": "Export", "load": "Load", "pv": "Solar"}

command = typer.Typer(
    no_args_is_help=True, help="Look into meter files.\n\nExample: feira meter inspect download.csv"
)


def meter_options(*, columns: Sequence[str] | None = None, **flags: Any) -> "MeterOptions":
    """The options from their flags, under the names that MeterOptions gives them."""
    from feira.files.meter import MeterOptions
    from feira.files.zones import find_zone
    from protocol.errors import InputError

    if flags.get("timezone") is not None:
        find_zone(flags["timezone"])
    chosen = {}
    for text in columns or ():
        name, _, direction = (part.strip() for part in text.rpartition("="))
        if not name or direction.lower() not in _LABELS:
            raise InputError(
                f"--column {text!r} is not NAME=DIRECTION",
                remedy='Write for example "Meter 1=import". The directions are import, export, load and pv.',
            )
        chosen[name] = direction.lower()
    return MeterOptions.model_validate({**flags, "columns": chosen or None})


@command.command()
def inspect(
    file: Annotated[Path, typer.Argument(help="CSV, xlsx, NEM12 or Green Button XML, zipped or not.")],
    timezone: TimezoneOption = None,
    unit: UnitOption = None,
    direction: DirectionOption = None,
    date_order: DateOrderOption = None,
    stamps: StampsOption = None,
    readings: ReadingsOption = None,
    decimal: DecimalOption = None,
    column: ColumnOption = None,
    select: SelectOption = None,
    sheet: SheetOption = None,
    json: JsonFlag = False,
) -> None:
    """Say what a meter file holds, and draw its average day.

    Example: feira meter inspect download.csv --timezone Europe/Lisbon
    """
    from feira.files.meter import read_meter

    options = meter_options(
        timezone=timezone,
        unit=unit,
        direction=direction,
        date_order=date_order,
        stamps=stamps,
        readings=readings,
        decimal=decimal,
        columns=column,
        select=select,
        sheet=sheet,
    )
    data = read_meter(file, options)
    if json:
        print_json(data.summary())
        return
    _describe(data)
    for warning in data.warnings:
        warn(warning)


def _describe(data: "MeterData") -> None:
    from feira.files.text import duration, quoted

    spacing = f"of {duration(data.interval_seconds)}" if data.regular else "of irregular length"
    start, end = (data.local_time(moment).replace("T", " ") for moment in (data.start, data.end))
    print(f"Format     {data.format}")
    print(f"Period     {start} to {end}")
    print(f"Intervals  {data.intervals:,} {spacing}")
    print(f"Faults     gaps: {data.gaps}, duplicates: {data.duplicates}, meter resets: {data.resets}")
    rows = []
    for role in filter(data.channels.__contains__, _LABELS):
        parts = data.parts.get(role, [])
        ways = [
            f"{part.unit}, " + ("running count" if part.readings == "cumulative" else f"{part.stamps} stamps")
            for part in parts
        ]
        source = " + ".join(quoted(part.name) for part in parts) or "the negative values"
        rows.append([_LABELS[role], source, "; ".join(dict.fromkeys(ways)), f"{data.total(role):,.3f}"])
    print_table(["", "From", "Read as", "kWh"], rows, text_columns=3)
    print(_plot(data.average_day()))


def _plot(day: dict[str, list[float]]) -> str:
    """A small bar chart for each direction, all on one scale."""
    import sys

    blocks = " ▁▂▃▄▅▆▇█" if (sys.stdout.encoding or "").lower().startswith("utf") else " ...:::##"
    peak, height = max(map(max, day.values())) or 1.0, 4
    lines = ["The average day, in kW"]
    for role, means in day.items():
        eighths = [round(mean / peak * height * 8) for mean in means]
        top = max(max(eighths) - 1, 0) // 8
        for level in range(top, -1, -1):
            label = f"{_LABELS[role]:<7}{max(means):>7.2f}" if level == top else ""
            bars = "".join(blocks[min(max(size - 8 * level, 0), 8)] * 2 for size in eighths)
            lines.append(f"{label:<14} |{bars}".rstrip())
        lines.append(f"{'':<14} +{'+'.join(['-' * 11] * 4)}-")
    lines.append(f"{'':<14} {''.join(f'{hour:<12}' for hour in ('0h', '6h', '12h', '18h'))}24h")
    return "\n".join(lines)
