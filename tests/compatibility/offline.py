"""Runs commands and a node within this process, with no sockets."""

import asyncio
import json
from contextlib import asynccontextmanager
from unittest.mock import patch

from typer.testing import CliRunner

from feira.cli import build_app
from feira.pilot import node_service
from tests.feira.pilot.live import end


def feira_json(*words):
    done = CliRunner().invoke(build_app(words[:1]), [*map(str, words), "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@asynccontextmanager
async def node_at_rest(folder, clock):
    """The service takes up its folder as ever, but starts none of its tasks. It saves on the way out."""
    resting = asyncio.get_running_loop().create_future()

    async def rest(*works):
        for work in works:
            work.close()
        resting.set_result(None)
        await asyncio.Event().wait()

    service = node_service.NodeService(folder, clock=clock)
    with patch.object(node_service, "until_one_ends", rest):
        task = asyncio.create_task(service.run())
        await asyncio.wait([task, resting], return_when=asyncio.FIRST_COMPLETED)
    try:
        yield task.result() if task.done() else service
    finally:
        await end(task)
