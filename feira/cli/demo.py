"""`feira demo`."""

import shlex
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from feira.cli import runs
from feira.cli.terminal import JsonFlag, progress

DEMO = Path(__file__).parents[1] / "demo.toml"
PAYABLE = (
    "In Brazil this market is payable only behind one connection, as in a building or a microgrid.\n"
    "Neighbours on the public grid may share credits, but not sell energy."
)


def command(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, a new folder named feira-demo.")
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Run on a fast clock, with the dashboard.")] = False,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The dashboard's port. By default, a free one.")
    ] = 0,
    seed: Annotated[int | None, typer.Option(min=0, help="Draw other homes and weather.")] = None,
    broker: runs.BrokerOption = "embedded",
    force: runs.ForceFlag = False,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
) -> None:
    """Watch a street of generated homes trade, and see who saves what.

    Example: feira demo
    """
    from feira.files.output import write_text
    from feira.testbed.community_file import load_community
    from feira.testbed.report.outputs import check_folder, new_ledger
    from feira.testbed.runs import simulate

    community = load_community(DEMO, seed=seed)
    if live:
        from feira.dashboard.live_demo import run_live_demo

        if not json:
            print(PAYABLE)
        run_live_demo(community, broker=broker, port=port, language=language, json=json)
        return
    if out is None:
        folders = (Path("feira-demo" if number == 1 else f"feira-demo-{number}") for number in count(1))
        out = next(folder for folder in folders if force or not folder.exists())
    check_folder(out)
    with new_ledger(out, force=force) as ledger, progress("Trading") as advance:
        result = simulate(community, broker=broker, ledger=ledger, progress=advance)
    if not (out / "community.toml").exists():
        text = DEMO.read_text(encoding="utf-8")
        write_text(
            out / "community.toml", text if seed is None else text.replace("seed = 1", f"seed = {seed}")
        )
    runs.finish(result, out, language, json)
    if not json:
        print(f"\n{PAYABLE} To compare the two: feira credits {shlex.quote(str(out / 'community.toml'))}")
