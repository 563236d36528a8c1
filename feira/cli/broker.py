"""`feira broker`: run a community's Mosquitto."""

import sys
from pathlib import Path
from typing import Any

from feira.cli.init import CommunityArgument
from feira.cli.terminal import JsonFlag, print_json


def command(folder: CommunityArgument = Path(), as_json: JsonFlag = False) -> None:
    """Run Mosquitto with TLS, and keep its logins in step with the members. Runs until stopped.

    Example: feira broker street
    """
    from feira.pilot.broker_service import run_broker
    from feira.pilot.files.operator import BrokerTable, CommunityFolder
    from feira.pilot.service import run_service

    def ready(table: BrokerTable) -> None:
        facts = {"host": table.host, "port": table.port, "listen": table.interface}
        text = f"The broker listens on {table.interface or 'every interface'}, port {table.port}."
        say_ready(facts, text, as_json)

    run_service(run_broker(CommunityFolder.open(folder), ready))


def say_ready(facts: dict[str, Any], text: str, as_json: bool) -> None:
    """All that a service writes to standard output. Its log goes to standard error."""
    print_json(facts) if as_json else print(text)
    sys.stdout.flush()
