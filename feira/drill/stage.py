"""Sets up a community as a volunteer would, and runs it as processes on loopback."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any, TextIO

import tomlkit

from broker.mosquitto import Mosquitto, is_listening
from broker.mqtt import Address, MqttLink
from coordinator.ledger import Books
from feira.drill.houses import Street
from feira.drill.process import Process, until
from feira.drill.wire import Wire
from feira.files.output import write_text
from feira.pilot.enrolment import invite
from feira.pilot.files.node_file import NodeFolder
from feira.pilot.files.operator import LOOPBACK, CommunityFolder, OperatorFile
from feira.pilot.files.roster import Rehearsal, market_clock
from feira.pilot.founding import found
from feira.pilot.joining import join

SPEED = 60.0
# A slot takes five seconds. A round gets a quarter of one, which a busy machine needs.
RULES: dict[str, Any] = {
    "slot_minutes": 5,
    "horizon_hours": 2,
    "pace": {
        "rebalance_seconds": 100,
        "round_seconds": 15,
        "negotiation_seconds": 70,
        "auction_lead_seconds": 40,
        "max_rounds": 8,
    },
}


class Stage:
    def __init__(self, path: Path, seed: int, speed: float, log: TextIO) -> None:
        self.path, self.log = path, log
        rehearsal = Rehearsal(speed=speed, origin=time.time())
        self.clock = market_clock(rehearsal)
        self.street = Street(self.clock, seed)
        self.folder = CommunityFolder(path / "community")
        self.mechanism = "community"

        def actor(role: str, name: str, folder: Path) -> Process:
            arguments = [role, str(folder), rehearsal.model_dump_json(), f"{seed} {name}"]
            return Process(name, ["feira.drill.actor", *arguments], log)

        self.broker = actor("broker", "broker", self.folder.path)
        self.coordinator = actor("coordinator", "coordinator", self.folder.path)
        self.homes = {name: NodeFolder(path / name) for name in self.street.houses}
        self.nodes = {name: actor("node", name, home.path) for name, home in self.homes.items()}
        self.processes = {each.name: each for each in (*self.nodes.values(), self.coordinator, self.broker)}
        self.wires: dict[str, Wire] = {}
        self.deserved: set[tuple[str, str]] = set()  # Members, and what they may be flagged for.

    async def start(self, process: Process) -> None:
        await process.start()
        await process.order()
        if process is self.broker:
            table = self.folder.read_settings().broker
            await until(lambda: is_listening(table.local_host, table.port), "the broker to listen")

    def configure(self, **changes: Any) -> None:
        document = tomlkit.parse(self.folder.settings.read_text())
        write_text(self.folder.settings, tomlkit.dumps(document.unwrap() | changes), mode=0o600)

    async def change_mechanism(self, mechanism: str) -> None:
        if mechanism != self.mechanism:
            since, self.mechanism = len(self.coordinator.said), mechanism
            self.configure(mechanism=mechanism)
            await self.coordinator.says("announced", since=since)

    def slots_read(self) -> dict[str, list[int]]:
        """By member, the slots for which the ledger has its reading, in order."""
        read: dict[str, list[int]] = {name: [] for name in self.nodes}
        with Books(self.folder.ledger) as books:
            query = "SELECT DISTINCT member, slot FROM readings JOIN records USING (record) ORDER BY slot"
            for member, slot in books.db.execute(query):
                read[member].append(slot)
        return read


@asynccontextmanager
async def staged(
    path: Path, seed: int, *, speed: float = SPEED, rules: dict[str, Any] = RULES
) -> AsyncIterator[Stage]:
    """Yields once every node has a reading in the ledger, with the meters yet to move."""
    async with AsyncExitStack() as stack:
        stage = Stage(path, seed, speed, stack.enter_context((path / "drill.log").open("w")))
        port, home_port = _free_ports()
        settings = {
            "name": "drill",
            "timezone": "UTC",
            "currency": "EUR",
            "tariff": dict(zip(("buy", "sell"), stage.street.tariff, strict=True)),
        }
        found(stage.folder.path, OperatorFile.model_validate(settings | {"broker": {"port": port}}))
        stage.configure(**rules)

        # The homes' own brokers, as one. It is no part of the community, and is never broken.
        home_broker = path / "home-broker.conf"
        home_broker.write_text(
            f"listener {home_port} {LOOPBACK}\nallow_anonymous true\nset_tcp_nodelay true\n"
            "log_dest none\nuser root\n"  # Were it to change user, it would no longer end with us.
        )
        await stack.enter_async_context(Mosquitto(home_broker, LOOPBACK, home_port))
        devices = await stack.enter_async_context(MqttLink(Address(LOOPBACK, home_port), ["+/set"]))
        for work in (stage.street.report(devices), stage.street.take_commands(devices)):
            stack.callback(asyncio.create_task(work).cancel)
        for name in stage.nodes:
            stage.wires[name] = await stack.enter_async_context(Wire(port))
        for process in reversed(stage.processes.values()):
            stack.push_async_callback(process.stop)

        async def move_in(name: str) -> None:
            stale_seconds = 9 * stage.street.report_seconds
            text = stage.street.houses[name].settings(stage.wires[name].port, home_port, stale_seconds)
            await join(invite(stage.folder, name), stage.homes[name], text)
            await stage.start(stage.nodes[name])

        await asyncio.gather(stage.start(stage.broker), stage.start(stage.coordinator))
        await asyncio.gather(*map(move_in, stage.nodes))
        await until(lambda: all(stage.slots_read().values()), "every node's first reading")
        yield stage


def _free_ports() -> tuple[int, int]:
    with socket.create_server((LOOPBACK, 0)) as one, socket.create_server((LOOPBACK, 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]
