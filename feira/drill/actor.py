"""The real broker, coordinator or node, in a process that takes the drill's orders on standard input.

Each order is one line of JSON with fields of `Orders`. It is answered with the number of messages that were
tampered with so far. The process stops when its input ends, so none outlives the drill.
"""

import asyncio
import json
import os
import random
import resource
import signal
import sqlite3
import sys
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Self

from broker.clock import WallClock
from broker.link import Link
from feira.pilot.files.operator import CommunityFolder
from feira.pilot.files.roster import Rehearsal, market_clock
from feira.pilot.service import run_service, until_one_ends
from feira.testbed.lies import Lie, tell

if TYPE_CHECKING:
    from feira.pilot.node_service import NodeService


@dataclass(frozen=True)
class Orders:
    skew_seconds: float = 0.0
    duplicate: bool = False
    delay_seconds: float = 0.0  # Each message is held back by up to this long, so they also change order.
    disk_full: bool = False
    die_on: str | None = None  # The kind of message at which to die, before it is sent or read.
    die_in_commit: bool = False
    lie_kw: float = 0.0  # A node adds this to what it tells the market.


class Saboteur:
    """It is the process's clock, and `around` puts it between the party and its link."""

    def __init__(self, clock: WallClock, seed: str) -> None:
        self.orders, self.tampered = Orders(), 0
        self._clock, self._random = clock, random.Random(seed)
        self._settling = False
        self.node: NodeService | None = None

    def now(self) -> float:
        return self._clock.now() + self.orders.skew_seconds

    async def sleep(self, seconds: float) -> None:
        await self._clock.sleep(seconds)

    def around(self, link: Link) -> Self:
        self._link = link
        return self

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        return None

    def publish(self, topic: str, payload: bytes, *, reliable: bool = False, retain: bool = False) -> None:
        self._pass(topic, partial(self._link.publish, topic, payload, reliable=reliable, retain=retain))

    async def messages(self) -> AsyncIterator[tuple[str, bytes]]:
        inbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()

        async def relay() -> None:
            async for message in self._link.messages():
                self._pass(message[0], partial(inbox.put_nowait, message))

        task = asyncio.create_task(relay())
        try:
            while True:
                yield await inbox.get()
        finally:
            task.cancel()

    def watch(self, ledger: sqlite3.Connection) -> None:
        def before(statement: str) -> None:
            if statement == "COMMIT" and self._settling and self.orders.die_in_commit:
                _die()
            self._settling = statement.startswith("INSERT INTO entries") or (
                self._settling and statement != "COMMIT"
            )

        ledger.set_trace_callback(before)

    async def obey(self) -> None:
        reader = asyncio.StreamReader()
        await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), sys.stdin
        )
        while line := await reader.readline():
            self.orders = replace(self.orders, **json.loads(line))
            # With this limit at zero, the kernel fails every write to a file. It takes no root and no mount.
            most = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
            resource.setrlimit(resource.RLIMIT_FSIZE, (0 if self.orders.disk_full else most, most))
            if self.node and hasattr(self.node, "agent"):
                tell(self.node.agent, Lie(self.orders.lie_kw, "all") if self.orders.lie_kw else None)
            print(self.tampered, flush=True)

    def _pass(self, topic: str, deliver: Callable[[], None]) -> None:
        orders = self.orders
        if topic.rpartition("/")[2] == orders.die_on:
            _die()
        if not (orders.duplicate or orders.delay_seconds):
            deliver()
            return
        self.tampered += 1
        if orders.duplicate:
            deliver()
        for _ in range(self._random.randint(1, 2) if orders.duplicate else 1):
            seconds = self._random.uniform(0, orders.delay_seconds) / self._clock.speed
            asyncio.get_running_loop().call_later(seconds, deliver)


def _die() -> None:
    os.kill(os.getpid(), signal.SIGKILL)


def main(role: str, path: str, rehearsal: str, seed: str) -> None:
    saboteur = Saboteur(market_clock(Rehearsal.model_validate_json(rehearsal)), seed)
    if role == "node":
        from feira.pilot.files.node_file import NodeFolder
        from feira.pilot.node_service import NodeService

        node = saboteur.node = NodeService(NodeFolder(Path(path)), clock=saboteur, tamper=saboteur.around)
        work = node.run()
    elif role == "broker":
        from feira.pilot.broker_service import run_broker

        work = run_broker(CommunityFolder(Path(path)), lambda table: None)
    else:
        from feira.pilot.coordinator_service import CoordinatorService

        folder = CommunityFolder(Path(path))
        coordinator = CoordinatorService(folder, dashboard=False, clock=saboteur, tamper=saboteur.around)
        work = coordinator.run(lambda: saboteur.watch(coordinator.ledger.db))
    run_service(until_one_ends(work, saboteur.obey()))


if __name__ == "__main__":
    main(*sys.argv[1:])
