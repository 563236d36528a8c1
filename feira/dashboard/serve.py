"""Runs the dashboard beside a market.

    async with serve_dashboard(status=lambda: market.status(clock.now()), ledger=path, secret=secret) as site:
        print(site.operator_url, site.member_url("home-01"))
        await run_the_market()

`feira.web.access` makes the same links without a running server. The secret is 16 or more random bytes; a
new one ends every link.

The dashboard has a process of its own: a thread would share the interpreter's lock with the market, so that
a slow page could delay a slot. The market's loop only takes a snapshot once a second.
"""

import asyncio
import json
import logging
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from coordinator.market import Status
from feira.dashboard.feed import Packer, Settings
from feira.web.access import base_url, member_path, operator_path
from protocol.errors import InputError

log = logging.getLogger(__name__)

SNAPSHOT_SECONDS = 1
RESTART_SECONDS = 5


@dataclass(frozen=True)
class Dashboard:
    address: str
    operator_url: str
    member_url: Callable[[str], str]


@asynccontextmanager
async def serve_dashboard(
    *,
    status: Callable[[], Status],
    ledger: Path,
    secret: bytes,
    host: str = "127.0.0.1",
    port: int = 0,
    refresh_seconds: float = 5,
    generated: bool = False,
) -> AsyncIterator[Dashboard]:
    """`status` is only ever called on this event loop. `generated` makes the pages say that homes are.

    Raises InputError if the address cannot be had. If the dashboard dies later, it is started again.
    """
    path = operator_path(secret)
    process = _Process(Settings(ledger.resolve(), secret, host, port, refresh_seconds, generated))
    feeding = None
    try:
        await process.start(status())
        feeding = asyncio.create_task(_feed(process, status))
        address = base_url(host, process.settings.port)

        def member_url(member: str) -> str:
            return address + member_path(secret, member, status().charter.roster[member].key)

        yield Dashboard(address, address + path, member_url)
    finally:
        if feeding:
            feeding.cancel()
        await process.stop()


async def _feed(process: "_Process", status: Callable[[], Status]) -> None:
    while True:
        await asyncio.sleep(SNAPSHOT_SECONDS)
        try:
            await process.send(status())
        except OSError:
            log.error("the dashboard has stopped, and will be started again")
            await process.stop()
            while not process.running:
                await asyncio.sleep(RESTART_SECONDS)
                try:
                    await process.start(status())
                except (OSError, InputError) as error:
                    log.error("the dashboard cannot start: %s", error)
                    await process.stop()
        except Exception:
            # The market matters more than its picture. The pages will say that they are out of date.
            log.exception("the dashboard gets no more snapshots")
            return


class _Process:
    """Pipes are used from threads: the selector loop that MQTT needs on Windows has no subprocesses."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.running = settings, False

    async def start(self, status: Status) -> None:
        # A session of its own keeps Ctrl-C away. It ends when its input does.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "feira.dashboard"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,
        )
        self._packer, self.running = Packer(), True
        assert self._child.stdout
        with suppress(OSError):
            await asyncio.to_thread(self._write, pickle.dumps(self.settings) + self._packer.pack(status))
        answer = json.loads(await asyncio.to_thread(self._child.stdout.readline) or "{}")
        if "port" not in answer:
            raise InputError(answer.get("cause", "the dashboard did not start"), remedy=answer.get("remedy"))
        self.settings = replace(self.settings, port=answer["port"])

    async def send(self, status: Status) -> None:
        await asyncio.to_thread(self._write, self._packer.pack(status))

    async def stop(self) -> None:
        if not self.running:
            return
        self.running = False
        # It only reads, so nothing is lost. Its group holds any study that is still being solved.
        if hasattr(os, "killpg"):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._child.pid, signal.SIGKILL)
        self._child.kill()
        await asyncio.to_thread(self._reap, self._child)

    def _write(self, data: bytes) -> None:
        assert self._child.stdin
        self._child.stdin.write(data)
        self._child.stdin.flush()

    @staticmethod
    def _reap(child: "subprocess.Popen[bytes]") -> None:
        with suppress(OSError), child:
            pass
