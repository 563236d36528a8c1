"""Simulated time. The clock moves on only when every message has arrived, so rounds run in lock-step,
deadlines cost no waiting, and a run gives the same result however its messages travel."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from broker.shell import Party
from protocol.messages import Message

Name = str | None  # A member's id, or None for the coordinator.
Loss = Callable[[Message, Name], bool]


class World(ABC):
    """It is every party's clock. `lose`, given a message and its recipient, says whether to lose it."""

    is_closed = False  # No message can come from anyone but its own parties.

    def __init__(self, now: float) -> None:
        self.parties: dict[Name, Party] = {}
        self.lose: Loss | None = None
        self.shares = 1  # How many processes hold members.
        self._now = now

    def now(self) -> float:
        return self._now

    async def add(self, name: Name, party: Party) -> None:
        self.parties[name] = party

    async def remove(self, name: Name) -> None:
        del self.parties[name]

    async def close(self) -> None:
        await asyncio.gather(*map(self.remove, list(self.parties)))

    @property
    def wake_at(self) -> float:
        return min([party.wake_at for party in self.parties.values()], default=math.inf)

    async def exchange(self, value: Any) -> list[Any]:
        """What each of the run's processes has to give. Here there is one."""
        return [value]

    async def run_until(self, end: float) -> None:
        """Everything that is due before `end`."""
        while (due := self.wake_at) < end:
            self._now = max(self._now, due)
            self._tick()
            await self.settle()
        await asyncio.sleep(0)

    @property
    @abstractmethod
    def dropped(self) -> Counter[str]: ...

    @abstractmethod
    async def settle(self) -> None:
        """Wait until every message has arrived, and every answer to one."""

    @abstractmethod
    def _tick(self) -> None:
        """Wake the parties that are due."""

    def _recipients(self, route: Sequence[str]) -> list[Name]:
        if route[0] == "all":
            return [name for name in self.parties if name is not None]
        name = None if route[0] == "from" else route[1]
        return [name] if name in self.parties else []
