"""`feira node`: run a member's node."""

from pathlib import Path
from typing import Annotated

import typer

from feira.cli.broker import say_ready
from feira.cli.terminal import JsonFlag


def command(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The node's folder.")] = Path(),
    as_json: JsonFlag = False,
) -> None:
    """Read the meter, trade, and steer the devices that the owner allows. Runs until stopped.

    Example: feira node home
    """
    from feira.pilot.files.node_file import NodeFolder
    from feira.pilot.node_service import NodeService
    from feira.pilot.service import run_service

    service = NodeService(NodeFolder.open(folder))
    member = service.membership.member
    steered = [name for name, control in service.file.control.present().items() if control.enabled]
    text = f"The node of {member} is running, and steers {', '.join(steered) or 'no device'}."
    run_service(service.run(lambda: say_ready({"member": member, "controlled": steered}, text, as_json)))
