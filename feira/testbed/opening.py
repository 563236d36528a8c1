"""Opens a run's world: in this process alone, or spread over others."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Literal, Protocol

from feira.testbed.parties import Parties, make_parties
from feira.testbed.period import Period
from feira.testbed.worlds.memory import MemoryWorld
from feira.testbed.worlds.world import World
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
    if broker == "memory":
        yield make_parties(period.community, task.pace), MemoryWorld(task.now)
        return
    # MQTT's libraries take as long to load as a day takes to run in memory.
    from feira.testbed.worlds.brokers import open_broker
    from feira.testbed.worlds.linked import LinkedWorld

    async with open_broker(broker, len(period.community.members) + 1) as connect:
        async with connect([]):  # A broker that is not there is found before any file is made.
            parties, world = make_parties(period.community, task.pace), LinkedWorld(connect, task.now)
        try:
            yield parties, world
        finally:
            await world.close()
