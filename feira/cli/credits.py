"""`feira credits`: Brazil's net metering, and the percentages to file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feira.cli import runs
from feira.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.studies.credits.study import CreditStudy


def _for_communities(text: str, **more: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="For a community file", **more)


def command(
    table: Annotated[Path, typer.Argument(help="Monthly bills as CSV or xlsx, or a community file (.toml).")],
    present: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The percentages filed now. By default, pro rata.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the tables and the report.")
    ] = None,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
    minimum_kwh: Annotated[
        float | None, _for_communities("A month's minimum: 30, 50 or 100.", show_default="30")
    ] = None,
    credit_charge: Annotated[
        float | None, _for_communities("Paid on each compensated kWh.", show_default="0")
    ] = None,
    start: Annotated[str | None, _for_communities("The first day, like 2026-01-01.", metavar="DATE")] = None,
    days: Annotated[int | None, _for_communities("How many days. By default, to the data's end.")] = None,
) -> None:
    """Share a plant's credits under Brazil's net metering, for the lowest bills.

    Given a community file, it sets net metering beside the market and beside no scheme.

    Example: feira credits examples/credits/bills.csv --present examples/credits/present.csv --out out
    """
    from feira.studies.credits.outputs import summarise_credits
    from feira.studies.credits.report import write_credits
    from feira.studies.credits.study import solve_credits
    from feira.testbed.report.outputs import check_folder

    if out:
        check_folder(out)
    if table.suffix.lower() == ".toml":
        minimum_kwh = 30 if minimum_kwh is None else minimum_kwh
        study = _study_community(table, present, minimum_kwh, credit_charge or 0.0, start, days)
    elif any(value is not None for value in (minimum_kwh, credit_charge, start, days)):
        cause = "--minimum-kwh, --credit-charge, --start and --days are for a community file only"
        raise InputError(cause, file=table, remedy="Set them in the table's rows.")
    else:
        with progress("Searching"):
            study = solve_credits(table, present=present)
    written = write_credits(study, out, language=language) if out else []
    summary = summarise_credits(study)
    for warning in summary["warnings"][: runs.MOST_WARNINGS]:
        warn(warning)
    if json:
        print_json(summary)
        return
    _show(summary)
    if out:
        print(f"Wrote {', '.join(written)} in {out}")


def _study_community(
    file: Path,
    present: Path | None,
    minimum_kwh: float,
    credit_charge: float,
    start: str | None,
    days: int | None,
) -> "CreditStudy":
    from feira.studies.credits.street import beside_market, study_meters
    from feira.testbed.community_file import load_community
    from feira.testbed.comparing.monthly import monthly_readings
    from feira.testbed.period import choose_period
    from feira.testbed.runs import simulate

    community = load_community(file)
    monthly = monthly_readings(choose_period(community, start=start, days=days))
    with progress("Trading") as advance:
        study = study_meters(monthly, minimum_kwh=minimum_kwh, credit_charge=credit_charge, present=present)
        run = simulate(community, start=start, days=days, yardsticks=False, progress=advance)
    return beside_market(study, monthly, run.summary)


def _show(summary: dict[str, Any]) -> None:
    baseline, currency = summary["baseline"], summary["currency"]
    other = "Present" if baseline["kind"] == "present" else "Pro rata"
    columns = {
        "Of all surplus (%)" if summary["plants"] else "To file (%)": summary["percentages"],
        f"{other} (%)": baseline["percentages"],
        "Bills": summary["bills"],
        f"{other} bills": baseline["bills"],
        "With no exports": summary["bills_without"],
        "Credit left (kWh)": summary["balance_kwh"],
        "Would lapse (kWh)": _lapsing(summary),
    }
    span = " to ".join(dict.fromkeys([summary["months"][0], summary["months"][-1]]))
    _print_columns("Unit", columns, f"Net metering in {currency}, {span}")
    if summary["plants"]:
        lists = {
            plant: {unit: own.get(unit, 0.0) for unit in summary["bills"]}
            for plant, own in summary["plants"].items()
        }
        _print_columns("Unit", lists, "The percentages that each plant files")
    if schemes := summary["schemes"]:
        costs = {name.replace("_", " ").capitalize(): one["members"] for name, one in schemes.items()}
        _print_columns("Member", costs, f"Costs in {currency}, by scheme")
    less = f"{runs.money(summary['gain'])} less than" if summary["gain"] else "the same as"
    print(
        f"The bills come to {runs.money(summary['total'])}, which is {less} "
        f"{'with the present percentages' if other == 'Present' else 'pro rata'}. Credits that would lapse: "
        f"{sum(_lapsing(summary).values()):,.0f} kWh, against {sum(_lapsing(baseline).values()):,.0f}."
    )
    if losers := list(summary["worse_off"]):
        print(f"These units pay more: {runs.worse_off({'worse_off': losers})}.")
    for note in summary["notes"]:
        print(note)


def _lapsing(outcome: dict[str, Any]) -> dict[str, float]:
    return {unit: kwh + outcome["would_lapse_kwh"][unit] for unit, kwh in outcome["lapsed_kwh"].items()}


def _print_columns(first: str, columns: dict[str, dict[str, float]], title: str) -> None:
    names = list(next(iter(columns.values())))
    rows = [[name, *(runs.money(one[name]) for one in columns.values())] for name in names[: runs.MOST_ROWS]]
    if len(names) > len(rows):
        rows.append([f"and {len(names) - len(rows):,} more", *[""] * len(columns)])
    rows.append(["All", *(runs.money(sum(one.values())) for one in columns.values())])
    print_table([first, *columns], rows, title=title)
