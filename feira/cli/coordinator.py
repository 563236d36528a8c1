"""`feira coordinator`: run a community's market."""

from pathlib import Path
from typing import Annotated

import typer

from feira.cli.broker import say_ready
from feira.cli.init import CommunityArgument
from feira.cli.terminal import JsonFlag


def command(
    folder: CommunityArgument = Path(),
    dashboard: Annotated[bool, typer.Option(help="Serve the dashboard, by default on loopback.")] = True,
    as_json: JsonFlag = False,
) -> None:
    """Run the market, keep the ledger, admit members and serve the dashboard. Runs until stopped.

    Example: feira coordinator street
    """
    from feira.pilot.coordinator_service import CoordinatorService
    from feira.pilot.files.operator import CommunityFolder
    from feira.pilot.service import run_service

    service = CoordinatorService(CommunityFolder.open(folder), dashboard=dashboard)

    def ready() -> None:
        charter, ledger = service.market.charter, service.folder.ledger
        count = len(charter.members)
        facts = {
            "name": charter.name,
            "mechanism": charter.mechanism,
            "members": count,
            "ledger": str(ledger),
        }
        text = f"The market of {charter.name} is open, with {count} member{'s' * (count != 1)}."
        say_ready(facts, text, as_json)

    run_service(service.run(ready))
