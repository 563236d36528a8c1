"""`feira allocate`: the percentages that a self-producer should declare."""

from pathlib import Path
from typing import Annotated, Any

import typer

from feira.cli.terminal import JsonFlag, print_json, print_table
from protocol.errors import InputError

MOST_UNITS_SHOWN = 50


def command(
    plants: Annotated[Path | None, typer.Option(help="The plants: CSV or xlsx.", metavar="FILE")] = None,
    units: Annotated[
        Path | None, typer.Option(help="The consumer units: CSV or xlsx.", metavar="FILE")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the declaration and the report here.", metavar="DIR")
    ] = None,
    template: Annotated[
        Path | None, typer.Option(help="Only write an empty workbook to fill in.", metavar="FILE.xlsx")
    ] = None,
    budget: Annotated[bool, typer.Option("--budget", help="Add a Monte Carlo budget.")] = False,
    draws: Annotated[int | None, typer.Option(help="The budget's draws a month.", show_default="100")] = None,
    spread: Annotated[
        float | None, typer.Option(help="How far draws stray, in ± percent.", show_default="2")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the draws.", show_default="0")] = None,
    proposed: Annotated[Path | None, typer.Option(help="New plants to value.", metavar="FILE")] = None,
    ledger: Annotated[
        Path | None, typer.Option(help="Take members' consumption from this ledger.", metavar="FILE")
    ] = None,
    decimals: Annotated[int, typer.Option(help="Decimals of the percentages.")] = 4,
    language: Annotated[str, typer.Option(help="Of the report and the template: en or pt-BR.")] = "en",
    as_json: JsonFlag = False,
) -> None:
    """Credit your plants' energy to your sites, for the largest saving in network charges.

    Example: feira allocate --plants examples/allocation/plants.csv --units examples/allocation/units.csv
    """
    from coordinator.upstream.allocation.study import Uncertainty
    from feira.studies.allocation import study as allocation
    from feira.studies.allocation.outputs import summarise

    if template:
        if plants or units or out:
            raise InputError("--template only writes an empty workbook", remedy="Give it on its own.")
        allocation.write_allocation_template(template, language=language)
        if as_json:
            print_json({"template": str(template)})
        else:
            print(f"Fill in both sheets, then run: feira allocate --plants {template} --units {template}")
        return
    if not plants or not units:
        raise InputError(
            "both --plants and --units are needed", remedy="For an empty workbook, use --template case.xlsx."
        )
    settings: dict[str, Any] = {"draws": draws, "spread_percent": spread, "seed": seed}
    settings = {name: value for name, value in settings.items() if value is not None}
    uncertainty = Uncertainty(**settings) if budget or settings else None
    study = allocation.allocate(
        plants, units, uncertainty=uncertainty, proposed=proposed, ledger=ledger, decimals=decimals
    )
    if out:
        allocation.write_allocation(study, out, language=language)
    summary = summarise(study)
    if as_json:
        print_json(summary)
        return
    _print_tables(summary, decimals)
    _print_findings(summary)
    if out:
        print(f"\nWrote declaration.csv, declaration.xlsx, summary.json and report.html in {out}")


def _print_tables(summary: dict[str, Any], decimals: int) -> None:
    if len(summary["months"]) > 1:
        keys = ("allocatable_mwh", "saving", "pro_rata_saving", "gain")
        print_table(
            ["Month", "MWh", "Saving (BRL)", "Pro rata (BRL)", "Gain (BRL)"],
            [[month["month"], *(f"{month[key]:,.2f}" for key in keys)] for month in summary["months"]],
        )
        return
    keys = ("allocated_mwh", "consumption_mwh", "saving_per_mwh", "saving")
    print_table(
        ["Unit", "Percent", "MWh", "Consumed", "BRL/MWh", "Saving (BRL)"],
        [
            [unit["unit"], f"{unit['percent']:.{decimals}f}", *(f"{unit[key]:,.2f}" for key in keys)]
            for unit in summary["units"][:MOST_UNITS_SHOWN]
        ],
    )
    if (more := len(summary["units"]) - MOST_UNITS_SHOWN) > 0:
        print(f"{more:,} more units are not shown; --out writes them all.\n")


def _print_findings(summary: dict[str, Any]) -> None:
    lines = {
        "Allocatable": "{allocatable_mwh:,.2f} MWh ({spe_mwh:,.2f} from SPEs, {other_mwh:,.2f} other)",
        "Left over": "{leftover_mwh:,.2f} MWh",
        "Saving": "BRL {saving:,.2f}",
        "Pro rata": "BRL {pro_rata_saving:,.2f}",
        "Gain": "BRL {gain:,.2f}" + ("" if summary["gain_percent"] is None else " ({gain_percent:.2f}%)"),
    }
    if summary["worth_per_mwh"] is not None:
        lines["One more MWh"] = "BRL {worth_per_mwh:,.2f} (from an SPE: {spe_worth_per_mwh:,.2f})"
    if summary["budget"]:
        lines["Budget"] = (
            "BRL {budget[saving][median]:,.0f} at the median of {budget[draws]:,} draws; "
            "90% lie from {budget[saving][p5]:,.0f} to {budget[saving][p95]:,.0f}"
        )
    if summary["proposed"]:
        lines["Proposed"] = "adds BRL {proposed[worth]:,.2f} with {proposed[offered_mwh]:,.2f} MWh"
    for label, line in lines.items():
        print(f"{label:<14}{line.format(**summary)}")
    for note in summary["notes"]:
        print(f"Note: {note}")
