"""`feira compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from feira.cli import runs
from feira.cli.terminal import JsonFlag, print_json, print_table, progress, warn


def _several(text: str) -> Any:
    return typer.Option(help=f"{text} Repeat it, or use commas.")


def command(
    files: Annotated[
        list[Path], typer.Argument(help="A community file, or several that each run as written.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the report.")] = None,
    mechanism: Annotated[list[str] | None, _several("community, p2p or auction.")] = None,
    strategy: Annotated[
        list[str] | None, _several("Every bidder's: value, bands, passive or your own.")
    ] = None,
    settlement: Annotated[list[str] | None, _several("delivered or contract.")] = None,
    start: runs.StartOption = None,
    days: runs.DaysOption = None,
    clear: Annotated[
        bool, typer.Option("--clear", help="Negotiate once on known data, as feira clear does.")
    ] = False,
    no_rebalance: runs.NoRebalanceFlag = False,
    no_yardsticks: runs.NoYardsticksFlag = False,
    seed: runs.SeedOption = 0,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
) -> None:
    """Run a community under several sets of rules, side by side, on all cores.

    With one file and no choices, it tries each mechanism, each built-in strategy and the contract rule.

    Example: feira compare community.toml --days 3 --mechanism community,auction --out out
    """
    from feira.testbed.community_file import load_community
    from feira.testbed.comparison import compare, usual_variants, variants
    from feira.testbed.report.outputs import check_folder, comparison_summary, write_comparison

    if out:
        check_folder(out)
    choices = [
        [name.strip() for text in option or () for name in text.split(",")]
        for option in (mechanism, strategy, settlement)
    ]
    communities = {}
    for file in files:
        community = load_community(file)
        runs.query(community)
        usual = len(files) == 1 and not any(choices)
        name = file.stem if len({each.stem for each in files}) == len(files) else str(file)
        for label, variant in (
            usual_variants(community, clear) if usual else variants(community, *choices)
        ).items():
            communities[label if len(files) == 1 else f"{name}: {label}" if any(choices) else name] = variant
    with progress("Comparing") as advance:
        results = compare(
            communities,
            start=start,
            days=days,
            known_future=clear,
            rebalance=not no_rebalance,
            yardsticks=not no_yardsticks,
            seed=seed,
            progress=advance,
        )
    if out:
        write_comparison(results, out, language=language)
    summaries = {label: result.summary for label, result in results.items()}
    queries = list(dict.fromkeys(query["text"] for s in summaries.values() for query in s["queries"]))
    warnings = dict.fromkeys(text for s in summaries.values() for text in s["warnings"])
    for warning in [text for text in warnings if text not in queries][: runs.MOST_WARNINGS]:
        warn(warning)
    if json:
        print_json(comparison_summary(results))
        return
    _show(summaries)
    runs.remind(queries)
    if out:
        print(f"Report: {out / 'report.html'}")


def _show(summaries: dict[str, dict[str, Any]]) -> None:
    first = next(iter(summaries.values()))
    if any(summary["generated"] for summary in summaries.values()):
        print("These homes are generated, not measured.")
    costs = (
        [
            label,
            runs.money(s["cost"]["alone"]),
            runs.money(s["cost"]["market"]),
            runs.money(s["cost"]["alone"] - s["cost"]["market"]),
            "-" if s["captured"] is None else f"{s['captured']:.1%}",
            f"{s['local_share']:.1%}",
            runs.worse_off(s),
        ]
        for label, s in summaries.items()
    )
    header = ["Run", "Alone", "Cost", "Welfare gain", "Captured", "Local share", "Worse off"]
    print_table(header, costs, title=f"Money, in {first['currency']}")

    def energy(kwh: dict[str, float]) -> list[str]:
        made = kwh["pv_kwh"] - kwh["curtailed_kwh"] + kwh["generator_kwh"]
        return [f"{value:,.0f}" for value in (kwh["served_kwh"], made, kwh["import_kwh"], kwh["export_kwh"])]

    header = ["Run", "Load served", "Local generation", "Imported", "Exported"]
    print_table(
        header, ([label, *energy(s["energy"])] for label, s in summaries.items()), title="Energy, in kWh"
    )
