"""A live community on Mosquitto with TLS, with its services as tasks of the test's own loop."""

import asyncio
import socket
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from broker.mqtt import MqttLink
from coordinator.ledger import Books
from feira.pilot import access, enrolment
from feira.pilot.broker_service import run_broker
from feira.pilot.coordinator_service import CoordinatorService
from feira.pilot.files.keys import read_key
from feira.pilot.files.node_file import NodeFolder, settings_text
from feira.pilot.files.operator import OperatorFile
from feira.pilot.founding import found
from feira.pilot.joining import join
from feira.pilot.node_service import NodeService

RULES = {"name": "street", "timezone": "UTC", "currency": "EUR", "tariff": {"buy": 0.3, "sell": 0.1}}


def spare_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def new_folder(path, speed=1, **rules):
    file = OperatorFile.model_validate(RULES | {"slot_minutes": 15, "broker": {"port": spare_port()}} | rules)
    return found(path / "community", file, speed=speed)


async def until(condition):
    async with asyncio.timeout(90):
        while not (result := condition()):
            await asyncio.sleep(0.03)
    return result


async def end(task):
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


class Live:
    def __init__(self, path, folder, stack):
        self.path, self.folder, self._stack = path, folder, stack
        self.id = folder.read_roster().community
        self.root = f"feira/1/{self.id}"

    async def serve(self, run):
        ready = asyncio.Event()
        task = asyncio.create_task(run(lambda *_: ready.set()))
        self._stack.push_async_callback(end, task)
        await until(lambda: ready.is_set() or (task.done() and task.result()))
        return task

    async def start_coordinator(self, clock=None):
        self.coordinator = CoordinatorService(self.folder, dashboard=False, clock=clock)
        self.coordinating = await self.serve(self.coordinator.run)

    async def join(self, member, *, home=None, load=1.0, pv=0.0, **options):
        home = NodeFolder(self.path / (home or access.username("home", member)))
        data = self.path / f"{load}-{pv}.csv"
        rows = "".join(f"2026-01-01 {hour:02}:00,{load},{pv}\n" for hour in range(24))
        data.write_text("timestamp,load_kwh,pv_kwh\n" + rows)
        await join(enrolment.invite(self.folder, member, **options), home, settings_text(replay=data))
        return home

    async def run_node(self, home, clock=None):
        service = NodeService(home, clock=clock)
        service.task = await self.serve(service.run)
        return service

    def address(self, home, role=access.MEMBER):
        return access.member_address(home.read_membership(), role, read_key(home.key))

    async def connect(self, address, subscriptions=(), **options):
        """A bare client. `heard` has all that it receives."""
        link = await self._stack.enter_async_context(MqttLink(address, subscriptions, **options))
        link.heard = []

        async def listen():
            async for message in link.messages():
                link.heard.append(message)

        self._stack.push_async_callback(end, asyncio.create_task(listen()))
        return link

    def flags(self, member):
        return self.coordinator.market.status(self.coordinator.clock.now()).members[member].flags

    def slots_read(self, member):
        with Books(self.folder.ledger) as books:
            return books.slots_read(0, 2**40).get(member, 0)


@asynccontextmanager
async def live(path, *, clock=None, speed=1, **rules):
    async with AsyncExitStack() as stack:
        community = Live(path, new_folder(path, speed, **rules), stack)
        community.brokering = await community.serve(lambda ready: run_broker(community.folder, ready))
        await community.start_coordinator(clock)
        yield community
