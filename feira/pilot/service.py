"""What the three services have in common: one at a time, signals, logs, and files that change."""

import asyncio
import fcntl
import logging
import math
import os
import pwd
import signal
import sys
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from broker.clock import Clock
from node.outbox import BATCH
from protocol.charter import Charter
from protocol.errors import InputError

log = logging.getLogger("feira")

POLL_SECONDS = 0.25
SETBACK_SECONDS = 30  # A smaller step back is simply waited out.

Value = TypeVar("Value")
Work = Coroutine[Any, Any, None]


def run_service(work: Work) -> None:
    """Until SIGTERM, SIGHUP or Ctrl-C. They cancel the work once, and leave it time to tidy up."""
    # The journal stamps each line itself.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(stream=sys.stderr, level=logging.WARNING, format=f"{stamp}%(levelname)s %(message)s")
    for name in ("feira", "broker", "node", "coordinator"):
        logging.getLogger(name).setLevel(logging.INFO)
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # The link reports what matters, once.

    os.umask(0o077)  # The ledger holds every member's readings.

    async def main() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # As under nohup.
                asyncio.get_running_loop().add_signal_handler(number, _cancel_once, task)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())


async def until_stopped(work: Coroutine[Any, Any, Value]) -> Value:
    """For a command that steers: SIGTERM, or a terminal that closes, lets it hand back as Ctrl-C does."""
    task = asyncio.ensure_future(work)
    with suppress(ValueError, RuntimeError):  # Only the main thread takes signals.
        for number in (signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, _cancel_once, task)
    return await task


def _cancel_once(task: asyncio.Task[Any]) -> None:
    if not task.cancelling():
        task.cancel()


async def until_one_ends(*works: Work) -> None:
    """Then the others are cancelled, and awaited. A failure is raised as it is, not in a group."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


async def until_set_back(clock: Clock) -> None:
    """A party's alarms, and a battery's setpoint, would stand still until the clock had caught up."""
    latest = clock.now()
    while (now := clock.now()) > latest - SETBACK_SECONDS:
        latest = max(latest, now)
        await asyncio.sleep(POLL_SECONDS)
    log.warning("the clock was set back by %.0f s; starting afresh from what is on disk", latest - now)


def allowance(charter: Charter) -> int:
    """Messages a minute: twice the most that an honest node sends while it negotiates and catches up."""
    beats = math.ceil(60 / charter.beat_seconds) + 1
    # While a node waits for its meter, it files every eighth of the grace.
    filings = beats + math.ceil(8 * max(1, 60 / charter.calendar.slot_seconds))
    return 2 * (beats * (charter.pace.max_rounds + 4) + filings * BATCH)


def check_owner(folder: Path) -> None:
    """Files that root wrote there would be closed to the services."""
    if (owner := folder.stat().st_uid) != os.geteuid():
        try:
            name = pwd.getpwuid(owner).pw_name
        except KeyError:
            name = f"'#{owner}'"
        raise InputError(
            f"the folder belongs to the user {name}", file=folder, remedy=f"Begin with: sudo -u {name} feira"
        )


@contextmanager
def locked(folder: Path, name: str, *, wait: bool = False) -> Iterator[None]:
    check_owner(folder)
    descriptor = os.open(folder / f".{name}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise InputError(
                f"its {name} is running already", file=folder, remedy="Stop that first."
            ) from None
        yield
    finally:
        os.close(descriptor)


def is_running(folder: Path, name: str) -> bool:
    try:
        with (folder / f".{name}.lock").open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def stamp(paths: Iterable[Path]) -> list[object]:
    """Changes whenever one of the files does."""
    stamps: list[object] = []
    for path in paths:
        try:
            status = path.stat()
            stamps.append((status.st_ino, status.st_size, status.st_ctime_ns))
        except OSError:
            stamps.append(None)
    return stamps


class Watched(Generic[Value]):
    """The last good reading of some files. A mistake in them is logged, and stops nothing.

    Unless they are `atomic`, they are read once they have stood still, not while they are being written.
    """

    def __init__(
        self, read: Callable[[], Value], paths: Callable[[], list[Path]], *, atomic: bool = False
    ) -> None:
        self._read, self._paths, self._atomic = read, paths, atomic
        self._taken = self._seen = stamp(paths())
        self.value = read()

    async def refresh(self) -> bool:
        """Whether the value is new."""
        before, self._seen = self._seen, stamp(self._paths())
        if self._seen == self._taken or not (self._atomic or self._seen == before):
            return False
        self._taken = self._seen
        try:
            self.value = await asyncio.to_thread(self._read)
        except InputError as error:
            log.error("going on as before, since a change cannot be used: %s", error)
            return False
        return True
