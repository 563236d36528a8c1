"""Opens a run's world with workers that hold its members."""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from broker.link import Link
from broker.mqtt import MqttLink
from feira.testbed.community import Community
from feira.testbed.distributed.job import Job, Topics
from feira.testbed.distributed.shared_world import SharedWorld
from feira.testbed.distributed.team import LEADER, Team
from feira.testbed.opening import Task
from feira.testbed.parties import Parties, make_charter, run_name
from feira.testbed.period import Period
from feira.testbed.worlds.brokers import open_broker
from feira.testbed.worlds.world import World
from protocol.charter import Charter
from protocol.errors import InputError
from protocol.signing import Signer

MOST_WORKERS = 64


@dataclass(frozen=True)
class Workers:
    """The run starts them itself, unless they are `remote`. All must join within `wait_seconds`."""

    count: int
    remote: bool = False
    wait_seconds: float = 300.0

    def check(self, community: Community, broker: str) -> None:
        most = min(len(community.with_nodes), MOST_WORKERS)
        if not 1 <= self.count <= most:
            raise InputError(f"--workers is {self.count}", remedy=f"Give a number from 1 to {most}.")
        if self.remote and "://" not in broker:
            raise InputError(
                f"remote workers cannot reach the {broker} broker",
                remedy="Give --broker a URL like mqtt://host:1883.",
            )
        if broker == "memory":
            raise InputError(
                "workers cannot reach the memory broker", remedy="Give --broker embedded, or a URL."
            )

    @asynccontextmanager
    async def open_world(
        self, period: Period, task: Task, broker: str
    ) -> AsyncIterator[tuple[Parties, World]]:
        community = period.community
        self.check(community, broker)
        async with AsyncExitStack() as stack:
            connect = await stack.enter_async_context(open_broker(broker, len(community.members) + 1))
            job = Job.of(run_name(community), period, task, self.count)
            room = community.rules.name if self.remote else job.run
            topics = Topics.of(room)
            link = await stack.enter_async_context(connect([topics.knock, topics.notes]))
            team = Team(link, topics.notes, job.run, LEADER, self.count)
            await stack.enter_async_context(running(_answer(link, team, topics, job), team))
            await stack.enter_async_context(team.present())
            if not self.remote:
                assert isinstance(link, MqttLink)
                url = broker if "://" in broker else str(link.address)
                for share in range(1, self.count + 1):
                    await stack.enter_async_context(_local_worker(team, share, community, url, room))
            coordinator = Signer.generate()
            charter = await _welcome(team, community, job, coordinator, self.wait_seconds)
            world = SharedWorld(connect, task.now, team)
            stack.push_async_callback(world.close)
            yield Parties(charter, coordinator, {}), world
            await team.part()


async def agree_charter(team: Team, community: Community, job: Job, signers: dict[str, Signer]) -> Charter:
    """Only public keys travel. The coordinator's stands under the empty name, which no member can have."""
    given = await team.exchange({name: signer.public_key for name, signer in signers.items()})
    keys = {name: key for part in given for name, key in part.items()}
    return make_charter(community, job.task.pace, job.run, keys.pop(""), keys)


@asynccontextmanager
async def running(work: Coroutine[Any, Any, None], team: Team) -> AsyncIterator[None]:
    """In the background. If it fails, so does the team."""

    def ended(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            team.fail(error)

    task = asyncio.create_task(work)
    task.add_done_callback(ended)
    try:
        yield
    finally:
        task.cancel()


async def _welcome(team: Team, community: Community, job: Job, signer: Signer, seconds: float) -> Charter:
    try:
        async with asyncio.timeout(seconds):
            return await agree_charter(team, community, job, {"": signer})
    except TimeoutError:
        raise InputError(
            f"{', '.join(map(team.name, team.absent)) or 'a worker'} did not join within {seconds:g} s",
            remedy="Start each with feira worker, the same community file and the same broker.",
        ) from None


async def _answer(link: Link, team: Team, topics: Topics, job: Job) -> None:
    async for topic, payload in link.messages():
        assert isinstance(payload, bytes)
        if topic == topics.notes:
            team.hear(payload)
        elif team.absent:
            link.publish(topics.job, job.model_dump_json().encode())


@asynccontextmanager
async def _local_worker(
    team: Team, share: int, community: Community, url: str, room: str
) -> AsyncIterator[None]:
    """Its orders go through a pipe, which keeps the broker's password off the command line."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "feira.testbed.distributed.worker"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)},
        start_new_session=True,  # Ctrl-C is for us, and we end it.
    )
    pipe = process.stdin
    assert pipe

    def instruct() -> None:
        with suppress(OSError, ValueError):  # It has ended, or we have ended it.
            pickle.dump((community, url, share, team.workers, room), pipe)
            pipe.flush()

    async def watch() -> None:
        await asyncio.to_thread(instruct)
        while process.poll() is None:
            await asyncio.sleep(0.2)
        if process.returncode:
            await asyncio.sleep(0.5)  # Its own account, if it gave one, says more.
            raise InputError(f"{team.name(share)} ended with status {process.returncode}")

    try:
        async with running(watch(), team):
            yield
    finally:
        process.kill()  # It keeps nothing on disk.
        process.wait()
        with suppress(OSError):
            pipe.close()
