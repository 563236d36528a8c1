"""`feira ledger import` and `feira ledger import-split`: what the utility and the grid operator send."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from feira.cli import meter
from feira.cli.postings import DryRunFlag, KeyFileOption, LedgerArgument, day_option, days_between
from feira.cli.terminal import JsonFlag, Warnings, print_json, print_table, progress

DRY_RUN = "This was a dry run: the ledger is as it was."


def import_folder(
    ledger: LedgerArgument,
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="The utility's files, named by member or by meter.")
    ],
    start: Annotated[datetime | None, day_option("Leave earlier days alone.")] = None,
    end: Annotated[datetime | None, day_option("Leave later days alone.")] = None,
    dry_run: DryRunFlag = False,
    accept_assumptions: Annotated[
        bool, typer.Option("--accept-assumptions", help="Go on although a file leaves something open.")
    ] = False,
    key_file: KeyFileOption = None,
    timezone: meter.TimezoneOption = None,
    unit: meter.UnitOption = None,
    direction: meter.DirectionOption = None,
    date_order: meter.DateOrderOption = None,
    stamps: meter.StampsOption = None,
    readings: meter.ReadingsOption = None,
    decimal: meter.DecimalOption = None,
    column: meter.ColumnOption = None,
    select: meter.SelectOption = None,
    sheet: meter.SheetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Settle on a folder of the utility's meter files. It needs no nodes, broker or coordinator.

    Example: feira ledger import street/ledger.db downloads --dry-run
    """
    from feira.pilot import importing
    from feira.treasury.audit import printable

    options = meter.meter_options(
        timezone=timezone, unit=unit, direction=direction, date_order=date_order, stamps=stamps,
        readings=readings, decimal=decimal, columns=column, select=select, sheet=sheet,
    )  # fmt: skip
    warnings = Warnings()
    with progress("Importing") as advance:
        done = importing.import_folder(
            ledger, folder, options, period=days_between(start, end), key_file=key_file, dry_run=dry_run,
            accept_assumptions=accept_assumptions, warn=warnings.add, progress=advance,
        )  # fmt: skip
    outcome = done.outcome
    if as_json:
        members = [
            {
                "member": member,
                "files": [path.name for path in download.files],
                "slots": len(download.by_slot),
                "booked": outcome.booked[member],
                "import_kwh": download.kwh(0),
                "export_kwh": download.kwh(1),
            }
            for member, download in done.downloads.items()
        ]
        days = {"start": str(done.days.first), "end": str(done.days.last)}
        counts = {"new": outcome.new, "changed": outcome.changed, "unchanged": outcome.unchanged}
        return print_json({"dry_run": dry_run, **days, **counts, "members": members, "warnings": warnings})
    rows = (
        [
            printable(member),
            printable(", ".join(path.name for path in download.files)),
            f"{len(download.by_slot):,}",
            *("not given" if kwh is None else f"{kwh:,.1f}" for kwh in map(download.kwh, (0, 1))),
        ]
        for member, download in done.downloads.items()
    )
    print_table(["Member", "Files", "Slots", "Import, kWh", "Export, kWh"], rows, text_columns=2)
    print(
        f"Slots from {done.days}: {outcome.new:,} new, {outcome.changed:,} settled again, "
        f"{outcome.unchanged:,} in the ledger already."
    )
    return print(DRY_RUN) if dry_run else None


def import_split(
    ledger: LedgerArgument,
    file: Annotated[Path, typer.Argument(metavar="TABLE", help="With member, time and received_kwh.")],
    dry_run: DryRunFlag = False,
    key_file: KeyFileOption = None,
    timezone: meter.TimezoneOption = None,
    stamps: meter.StampsOption = None,
    sheet: meter.SheetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Settle on the grid operator's own account of who received what. It outranks feira's.

    Example: feira ledger import-split street/ledger.db split.csv --dry-run
    """
    from coordinator.ledger import Books
    from feira.pilot.files.ledger import open_to_append
    from feira.pilot.files.operator import CommunityFolder
    from feira.treasury import splits
    from protocol.amounts import MICRO

    meter.meter_options(timezone=timezone)
    warnings, folder = Warnings(), CommunityFolder(ledger.parent)
    seats = folder.read_roster().seats if folder.roster.is_file() else {}
    with Books(ledger) if dry_run else open_to_append(ledger, key_file) as books:
        with books.snapshot():
            opening = books.opening()
            meters = {member: seats[member].meters if member in seats else () for member in books.tenures()}
        calendar = opening.calendar()
        split = splits.read_split(
            file, meters, calendar, timezone=timezone, ends=stamps == "end", sheet=sheet
        )
        with progress("Importing") as advance:
            outcome = splits.import_split(books, split, warnings.add, advance)
    amounts = {member: amount / MICRO for member, amount in sorted(outcome.amounts.items())}
    kwh = sum(sum(split.of(slot).values()) for slot in split.rows) / 1000
    if as_json:
        counts = {"changed": outcome.repriced, "unchanged": outcome.unchanged, "received_kwh": kwh}
        money = {"amounts": amounts, "currency": opening.currency}
        return print_json({"dry_run": dry_run, **counts, **money, "warnings": warnings})
    print(f"The table shares {kwh:,.3f} kWh.")
    print(f"Slots: {outcome.repriced:,} settled again, {outcome.unchanged:,} had this split already.")
    print_changes(amounts, opening.currency)
    return print(DRY_RUN) if dry_run else None


def print_changes(amounts: dict[str, float], currency: str) -> None:
    from feira.treasury.audit import printable

    if amounts:
        rows = ([printable(member), f"{amount:+,.2f}"] for member, amount in amounts.items())
        print_table(["Member", f"Change in what it pays, {currency}"], rows)
