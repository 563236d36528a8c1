"""A worker: it joins a run that is waiting, and holds a share of its members until that run ends."""

import asyncio
import os
import pickle
import sys
import threading
import time
from contextlib import AsyncExitStack, suppress
from typing import Any

from pydantic import ValidationError

from broker.link import Link
from feira.testbed.clearing import negotiate_share
from feira.testbed.community import Community
from feira.testbed.distributed.job import Job, Topics
from feira.testbed.distributed.shared_world import SharedWorld
from feira.testbed.distributed.team import PULSE_SECONDS, Stopped, Team
from feira.testbed.distributed.workers import MOST_WORKERS, Workers, agree_charter, running
from feira.testbed.runs import Progress, run_to_end
from feira.testbed.simulation import Homes
from feira.testbed.worlds.brokers import open_broker
from protocol.errors import InputError
from protocol.signing import Signer


def work(
    community: Community,
    *,
    broker: str,
    share: int,
    workers: int,
    wait_seconds: float = Workers.wait_seconds,
    room: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Hold share `share`, counted from 1, of `workers`. Returns what was done.

    The run is found by its community's name, unless it has told us another `room`.
    """
    if not 1 <= share <= workers <= MOST_WORKERS:
        raise InputError(
            f"there is no share {share}/{workers}",
            remedy=f"Write 1/2 for the first of two. There can be {MOST_WORKERS}.",
        )
    if "://" not in broker:
        raise InputError("a worker needs the run's broker", remedy="Give a URL like mqtt://host:1883.")
    began, topics = time.perf_counter(), Topics.of(room or community.rules.name)

    async def run() -> Job:
        async with AsyncExitStack() as stack:
            connect = await stack.enter_async_context(open_broker(broker, len(community.members) + 1))
            async with connect([topics.job]) as door:
                job = await _knock(door, topics, community.rules.name, wait_seconds)
            link = await stack.enter_async_context(connect([topics.notes]))
            team = Team(link, topics.notes, job.run, share, len(job.shares))
            await stack.enter_async_context(running(_listen(link, team), team))
            await stack.enter_async_context(team.present())
            period = job.accept(community, share, workers)
            signers = {name: Signer.generate() for name in job.shares[share - 1]}
            charter = await agree_charter(team, period.community, job, signers)
            world = SharedWorld(connect, job.task.now, team)
            stack.push_async_callback(world.close)
            if job.task.command == "clear":
                await negotiate_share(period, charter, signers, world)
            else:
                homes = Homes(period, charter, signers, world, job.task)
                await homes.connect()
                while homes.slots_done < period.slots:
                    await homes.step()
                    if progress:
                        progress(homes.slots_done, period.slots)
            await team.part()
            return job

    job = run_to_end(run())
    return {
        "run": job.run,
        "share": f"{share}/{workers}",
        "members": sorted(job.shares[share - 1]),
        "slots": job.period[1],
        "seconds": round(time.perf_counter() - began, 2),
    }


async def _knock(link: Link, topics: Topics, name: str, seconds: float) -> Job:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        link.publish(topics.knock, b"")
        with suppress(TimeoutError):
            async with asyncio.timeout(PULSE_SECONDS):
                _, payload = await anext(link.messages())
            assert isinstance(payload, bytes)
            try:
                return Job.model_validate_json(payload)
            except ValidationError:
                raise InputError(
                    "the run's answer cannot be read", remedy="Install the same version of feira on both."
                ) from None
    raise InputError(
        f"no run of {name} asked for a worker within {seconds:g} s",
        remedy="Start one with feira simulate --workers N --remote, on the same file and broker.",
    )


async def _listen(link: Link, team: Team) -> None:
    async for _, payload in link.messages():
        assert isinstance(payload, bytes)
        team.hear(payload)


def _serve_parent() -> None:
    """As started by `Workers`. The pipe closes if our parent dies, however it does."""
    try:
        community, broker, share, workers, room = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        sys.exit(1)

    def follow_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
    try:
        work(community, broker=broker, share=share, workers=workers, room=room)
    except Stopped:
        sys.exit(2)
    except InputError as error:
        sys.exit(f"worker {share}/{workers}: {error}")


if __name__ == "__main__":
    _serve_parent()
