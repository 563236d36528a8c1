"""The market's time, in seconds since 1970, UTC."""

import asyncio
import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float: ...

    async def sleep(self, seconds: float) -> None: ...


class WallClock:
    """The computer's clock. For rehearsals it can run `speed` times as fast, reading `start` at `origin`.

    Processes that are given the same three figures agree on the time.
    """

    def __init__(self, *, speed: float = 1.0, origin: float = 0.0, start: float = 0.0) -> None:
        self.speed, self._origin, self._start = speed, origin, start

    def now(self) -> float:
        return self._start + (time.time() - self._origin) * self.speed

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(max(seconds, 0.0) / self.speed)
