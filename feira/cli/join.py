"""`feira join`: make this machine a member's node."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json
from protocol.errors import InputError


def command(
    invitation: Annotated[
        str, typer.Argument(metavar="INVITATION", help="What feira enroll printed, or the file it wrote.")
    ],
    path: Annotated[Path, typer.Option("--dir", metavar="FOLDER", help="The node's folder.")] = Path(),
    p1: Annotated[
        str | None, typer.Option("--p1", metavar="PORT", help="A P1 meter: /dev/ttyUSB0, or tcp://HOST:PORT.")
    ] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Play a meter file in place of a meter.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Join a community. The node's key is made here, and never leaves.

    Example: feira join home-01.invitation --dir home --p1 /dev/ttyUSB0
    """
    import asyncio

    from feira.pilot.files.invitation import read_invitation
    from feira.pilot.files.node_file import NodeFolder, settings_text
    from feira.pilot.joining import join

    folder, invited = NodeFolder(path), read_invitation(invitation)
    if p1 and replay:
        raise InputError("a node has one meter", remedy="Give --p1 or --replay.")
    if (p1 or replay) and folder.settings.exists():
        raise InputError("the node has its file already", file=folder.settings, remedy="Set the meter there.")
    if replay and not replay.is_file():
        raise InputError("there is no such file", file=replay, remedy="Check the name and folder.")
    needs_meter = not (p1 or replay or folder.settings.exists())
    charter = asyncio.run(join(invited, folder, settings_text(p1=p1, replay=replay)))
    member = invited.membership.member
    if as_json:
        print_json(
            {"name": charter.name, "member": member, "key": charter.roster[member].key, "folder": str(path)}
        )
        return
    where = shlex.quote(str(path))
    print(f"{member} has joined {charter.name}.")
    print(f"Describe the meter in {folder.settings}, and then run:" if needs_meter else "Next:")
    print(f"  feira doctor {where}\n  feira node {where}")
