"""`feira studio`: the upstream studies in a browser."""

import secrets
import sys
import time
from contextlib import suppress
from typing import Annotated

import typer

from feira.cli.terminal import JsonFlag, print_json, warn


def command(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes a free one.")] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Open the allocation, credits and equilibrium studies in a browser. Needs no community.

    Example: feira studio --port 8080
    """
    from feira.dashboard.app import create_app
    from feira.web.access import operator_path
    from feira.web.server import serve

    secret = secrets.token_bytes(32)
    with suppress(KeyboardInterrupt), serve(create_app(secret), host=host, port=port) as address:
        if host not in ("127.0.0.1", "::1", "localhost"):
            warn("the token and your files cross the network unencrypted; put an HTTPS proxy in front")
        url = address + operator_path(secret)
        if as_json:
            print_json({"url": url})
        else:
            print(f"The studio is at {url}\nPress Ctrl-C to stop.")
        sys.stdout.flush()
        while True:
            time.sleep(3600)
