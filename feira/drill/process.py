"""A service as the drill sees it: a process to start, to give orders to, and to kill."""

import asyncio
import json
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO

PATIENCE_SECONDS = 120  # Far more than anything takes, since the machine may be busy.


class Stuck(Exception):
    """Something that had to happen did not."""


async def until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Stuck(f"waited {PATIENCE_SECONDS} s in vain for {what}")
        await asyncio.sleep(0.1)


class Process:
    """`said` is the log of all its lives. `crashes` counts the times that it ended unasked."""

    def __init__(self, name: str, arguments: list[str], log: TextIO) -> None:
        self.name, self._arguments, self._log = name, arguments, log
        self.said: list[str] = []
        self.crashes = 0
        self._child: asyncio.subprocess.Process | None = None
        self._doomed = False

    @property
    def pid(self) -> int:
        assert self._child
        return self._child.pid

    @property
    def alive(self) -> bool:
        return self._child is not None and self._child.returncode is None

    async def start(self) -> None:
        pipe, self._doomed = asyncio.subprocess.PIPE, False
        self._child = await asyncio.create_subprocess_exec(
            *[sys.executable, "-P", "-m", *self._arguments],
            stdin=pipe,
            stdout=pipe,
            stderr=pipe,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,
        )
        self._listener = asyncio.create_task(self._listen(self._child))

    async def _answer(self) -> str:
        assert self._child and self._child.stdout
        try:
            line = await asyncio.wait_for(self._child.stdout.readline(), PATIENCE_SECONDS)
        except TimeoutError:
            raise Stuck(f"{self.name} hangs") from None
        if not line and not self._doomed:
            await self._listener
            raise Stuck(f"{self.name} ended by itself, saying: {' '.join(self.said[-2:])}")
        return line.decode()

    async def order(self, **orders: object) -> int:
        """Returns how many of its messages were tampered with."""
        assert self._child and self._child.stdin
        self._child.stdin.write(json.dumps(orders).encode() + b"\n")
        return int(await self._answer() or 0)

    async def doom(self, what: str, **orders: object) -> None:
        """Orders it to kill itself at some moment, and waits for that."""
        self._doomed = True
        await self.order(**orders)
        await until(lambda: not self.alive, f"{self.name} to {what}")
        await self._listener
        assert self._child
        if self._child.returncode != -signal.SIGKILL:
            self.crashes += 1

    async def stop(self, number: int = signal.SIGTERM) -> None:
        if self._child is None:
            return
        self._doomed = True
        with suppress(ProcessLookupError):
            self._child.send_signal(number)
        done, _ = await asyncio.wait([self._listener], timeout=30)
        if not done:
            self.crashes += 1
            await self.stop(signal.SIGKILL)

    async def says(self, text: str, *, since: int) -> None:
        await until(lambda: any(text in line for line in self.said[since:]), f"{self.name} to say {text!r}")

    async def _listen(self, child: asyncio.subprocess.Process) -> None:
        assert child.stderr and child.stdin
        while line := await child.stderr.readline():
            self.said.append(line.decode(errors="replace").rstrip())
            print(f"{self.name}: {self.said[-1]}", file=self._log, flush=True)
        await child.wait()
        child.stdin.close()
        self.crashes += not self._doomed
