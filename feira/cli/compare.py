"""`feira compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feira.cli import runs
from feira.cli.terminal import JsonFlag, print_json, print_table, progress, warn
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.testbed.community import Community


def _several(text: str) -> Any:
    return typer.Option(help=f"{text} Repeat it, or use commas.")


def command(
    files: Annotated[
        list[Path], typer.Argument(help="A community file, or several that each run as written.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the report.")] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="RUN",
            help="What all runs are measured against: a run's label or a file, with :alone for no market.",
            show_default="the first run, alone",
        ),
    ] = None,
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
    details: runs.DetailsFlag = False,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
) -> None:
    """Run a community under several sets of rules, on all cores, and rank them by cost.

    With one file and no choices, it tries each mechanism, each built-in strategy and the contract rule.

    Example: feira compare community.toml --days 3 --mechanism community,auction --out out
    """
    from feira.testbed.comparing.comparison import compare
    from feira.testbed.report.outputs import check_folder, comparison_summary, write_comparison

    if out:
        check_folder(out)
    elif details:
        raise InputError("--details has nowhere to write", remedy="Add --out and a folder.")
    choices = [
        [name.strip() for text in option or () for name in text.split(",")]
        for option in (mechanism, strategy, settlement)
    ]
    communities, baseline = _runs(files, choices, baseline, clear)
    with progress("Comparing") as advance:
        results = compare(
            communities,
            start=start,
            days=days,
            known_future=clear,
            rebalance=not no_rebalance,
            yardsticks=not no_yardsticks,
            seed=seed,
            details=details,
            progress=advance,
        )
    if out:
        write_comparison(results, out, language=language, baseline=baseline)
    found = comparison_summary(results, baseline=baseline)
    queries = list(dict.fromkeys(query["text"] for run in found["runs"] for query in run["queries"]))
    warnings = dict.fromkeys(text for run in found["runs"] for text in run["warnings"] if text not in queries)
    for warning in (*found["notes"], *list(warnings)[: runs.MOST_WARNINGS]):
        warn(warning)
    if json:
        print_json(found)
        return
    if any(run["generated"] for run in found["runs"]):
        print("These homes are generated, not measured.")
    if found["baseline"]:
        _show_standings(found)
    _show_markets({run["label"]: run for run in found["runs"]})
    runs.remind(queries)
    if out:
        print(f"Report: {out / 'report.html'}")


def _runs(
    files: list[Path], choices: list[list[str]], baseline: str | None, clear: bool
) -> tuple[dict[str, "Community"], str | None]:
    """The communities by label, and the baseline in terms of those labels."""
    from feira.testbed.community_file import load_community
    from feira.testbed.comparing.comparison import usual_variants, variants
    from feira.testbed.comparing.standings import ALONE, Baseline

    communities, as_written = {}, {}
    for file in files:
        community = load_community(file)
        runs.query(community)
        usual = len(files) == 1 and not any(choices)
        name = file.stem if len({each.stem for each in files}) == len(files) else str(file)
        for label, variant in (
            usual_variants(community, clear) if usual else variants(community, *choices)
        ).items():
            key = label if len(files) == 1 else f"{name}: {label}" if any(choices) else name
            communities[key] = variant
            if variant == community:
                as_written[file.resolve()] = key
    named = (baseline or "").removesuffix(f":{ALONE}")
    if baseline and named not in communities and (file := Path(named)).suffix.lower() == ".toml":
        label = as_written.get(file.resolve(), named if file.stem in communities else file.stem)
        if label not in communities:
            communities = {label: load_community(file), **communities}
            runs.query(communities[label])
        baseline = label + baseline.removeprefix(named)
    Baseline.named(baseline, communities)  # A wrong name is refused before any work begins.
    return communities, baseline


def _show_standings(found: dict[str, Any]) -> None:
    baseline, ranked = found["baseline"], sorted(found["runs"], key=lambda run: run["rank"])
    invests = any(run["against_baseline"]["investment"] for run in ranked)
    rows = []
    for run in ranked:
        own = run["against_baseline"]
        money = [runs.money(own["cost"]), runs.money(own["saving"])]
        rows.append(
            [f"{run['rank']}. {run['label']}", *money, runs.worse_off(own), *[_payback(own)] * invests]
        )
    print(
        f"The baseline is {baseline['label']}{' with no market' * baseline['alone']}, "
        f"which costs {runs.money(baseline['cost'])} {ranked[0]['currency']}."
    )
    print_table(
        ["Run", "Cost", "Saving", "Worse off", *["Payback"] * invests], rows, title="Against the baseline"
    )


def _payback(standing: dict[str, Any]) -> str:
    if standing["payback_years"] is None:
        return "never" if standing["investment"] else "-"
    return f"{standing['payback_years']:,.1f} years{', extrapolated' * standing['extrapolated']}"


def _show_markets(summaries: dict[str, dict[str, Any]]) -> None:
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
    header = ["Run", "Alone", "Cost", "Welfare gain", "Captured", "Local share", "Worse off than alone"]
    currencies = " or ".join(dict.fromkeys(s["currency"] for s in summaries.values()))
    print_table(header, costs, title=f"What each market adds to its own homes, in {currencies}")

    def energy(kwh: dict[str, float]) -> list[str]:
        made = kwh["pv_kwh"] - kwh["curtailed_kwh"] + kwh["generator_kwh"]
        return [f"{value:,.0f}" for value in (kwh["served_kwh"], made, kwh["import_kwh"], kwh["export_kwh"])]

    header = ["Run", "Load served", "Local generation", "Imported", "Exported"]
    print_table(
        header, ([label, *energy(s["energy"])] for label, s in summaries.items()), title="Energy, in kWh"
    )
