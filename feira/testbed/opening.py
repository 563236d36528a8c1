"""Opens a run's world: in this process alone, or spread over others."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Literal, Protocol

from feira.testbed.parties import Parties, make_parties
from feira.testbed.period import Period
from feira.testbed.world import World, open_broker
from protocol.charter import Pace
from protocol.model import Model


class Task(Model):
    """What is to be done with a period. The clock starts at `now`."""

    command: Literal["simulate", "clear"]
    pace: Pace
    now: float
    seed: int = 0
    details: bool = False


Opened = AbstractAsyncContextManager[tuple[Parties, World]]


class Spread(Protocol):
    """Other processes that hold the members, as `feira.Workers` does."""

    def open_world(self, period: Period, task: Task, broker: str) -> Opened: ...


def open_world(period: Period, task: Task, broker: str, workers: Spread | None) -> Opened:
    """An empty world, and the keys of the parties that this process is to put into it."""
    return workers.open_world(period, task, broker) if workers else _open_here(period, task, broker)


@asynccontextmanager
async def _open_here(period: Period, task: Task, broker: str) -> AsyncIterator[tuple[Parties, World]]:
    async with open_broker(broker, len(period.community.members) + 1) as connect:
        async with connect([]):  # A broker that is not there is found before any file is made.
            parties, world = make_parties(period.community, task.pace), World(connect, task.now)
        try:
            yield parties, world
        finally:
            await world.close()
