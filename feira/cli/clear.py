"""`feira clear`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from feira.cli import runs, worker
from feira.cli.terminal import JsonFlag, progress, warn


def command(
    file: Annotated[Path, typer.Argument(help="A community file.")],
    out: runs.OutOption = Path("out"),
    start: runs.StartOption = None,
    hours: Annotated[int | None, typer.Option(help="How many hours. By default, to the data's end.")] = None,
    mechanism: Annotated[
        Literal["community", "p2p", "central"] | None, typer.Option(help="Instead of the file's.")
    ] = None,
    broker: runs.BrokerOption = "embedded",
    no_yardsticks: runs.NoYardsticksFlag = False,
    language: runs.LanguageOption = "en",
    json: JsonFlag = False,
    workers: worker.WorkersOption = None,
    remote: worker.RemoteFlag = False,
    wait: worker.WaitOption = worker.WAIT_SECONDS,
) -> None:
    """Negotiate a whole period once, on known data, and settle it.

    Example: feira clear community.toml --out out --hours 24 --mechanism p2p
    """
    from feira.testbed.community_file import load_community
    from feira.testbed.report.outputs import check_folder
    from feira.testbed.runs import clear

    check_folder(out)
    community = load_community(file)
    runs.query(community)
    with progress("Negotiating"):
        result = clear(
            community,
            start=start,
            hours=hours,
            mechanism=mechanism,
            broker=broker,
            yardsticks=not no_yardsticks,
            workers=worker.workers_from(workers, remote, wait),
        )
    if (out / "ledger.db").exists():
        warn(f"{out / 'ledger.db'} is from another run: clear keeps no ledger")
    runs.finish(result, out, language, json)
