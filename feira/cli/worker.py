"""`feira worker`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json, progress
from protocol.errors import InputError

if TYPE_CHECKING:
    from feira.testbed.distributed.workers import Workers

WorkersOption = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="N", help="Spread the nodes over N processes.", rich_help_panel="Workers"
    ),
]
RemoteFlag = Annotated[
    bool,
    typer.Option("--remote", help="Start none: wait for N runs of feira worker.", rich_help_panel="Workers"),
]
WaitOption = Annotated[
    int,
    typer.Option(
        "--wait", metavar="SECONDS", min=1, help="How long to wait for the others.", rich_help_panel="Workers"
    ),
]
WAIT_SECONDS = 300


def workers_from(count: int | None, remote: bool, wait: int) -> "Workers | None":
    from feira.testbed.distributed.workers import Workers

    if count is None and remote:
        raise InputError("--remote needs --workers", remedy="Say how many to wait for, like --workers 2.")
    return None if count is None else Workers(count, remote, wait)


def command(
    file: Annotated[Path, typer.Argument(help="A copy of the run's community file, with its data.")],
    broker: Annotated[str, typer.Option(metavar="URL", help="The run's broker, like mqtt://host:1883.")],
    share: Annotated[str, typer.Option(metavar="K/N", help="Which share to hold: 1/2 is the first of two.")],
    wait: WaitOption = WAIT_SECONDS,
    json: JsonFlag = False,
) -> None:
    """Hold a share of the members of a run that was started with --remote.

    The period, the mechanism and the seed come from that run.

    Example: feira worker community.toml --broker mqtt://localhost:1883 --share 1/2
    """
    from feira.testbed.community_file import load_community
    from feira.testbed.distributed.worker import work

    if not (parts := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", share.strip())):
        raise InputError(f"{share!r} is not a share", remedy="Write 1/2 for the first of two.")
    community = load_community(file)
    with progress(f"Share {share}") as advance:
        done = work(
            community,
            broker=broker,
            share=int(parts[1]),
            workers=int(parts[2]),
            wait_seconds=wait,
            progress=advance,
        )
    if json:
        print_json(done)
    else:
        count = f"{len(done['members']):,} of {len(community.members):,} members"
        print(f"Held {count} for {done['slots']:,} slots. The results are with the run.")
