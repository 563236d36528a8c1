"""The processes of one run. They keep in step, and watch each other, over the market's broker."""

import asyncio
import json
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from pydantic import ValidationError

from broker.link import Link
from protocol.errors import InputError
from protocol.model import Model

LEADER = 0  # The process that holds the coordinator. Workers count from 1.
PULSE_SECONDS = 1.0
SILENT_PULSES = 30  # Counted in our own pulses, so that time in which we were busy counts against nobody.
STALLED_PULSES = 3  # With nothing arriving for this long, we ask for what is missing.
PARTING_SECONDS = 10.0
PIECE_LETTERS = 200_000  # Brokers limit the size of a message.


class Note(Model):
    """Each says that its sender is alive, and perhaps more."""

    run: str
    share: int
    process: str
    turn: int | None = None  # With `piece`, and whether `more` pieces follow.
    piece: str = ""
    more: bool = False
    missing: tuple[str, ...] = ()  # Whoever sent these sends them again.
    failure: str | None = None


class Stopped(InputError):
    """Another process has ended the run, and has told everyone."""


class Team:
    """One process's view. Its owner reads `link`, and hands `hear` what arrives on `topic`.

    `send_again` is given the name of each market message that another process misses.
    """

    def __init__(self, link: Link, topic: str, run: str, share: int, workers: int) -> None:
        self.topic, self.run, self.share, self.workers = topic, run, share, workers
        self.send_again: Callable[[str], None] = lambda name: None
        self.turn = 0
        self._link, self._process = link, secrets.token_hex(8)
        self._processes = {share: self._process}
        self._silence: Counter[int] = Counter({} if share == LEADER else {LEADER: 0})
        self._pieces: dict[str, Note] = {}
        self._missing: Callable[[], list[str]] = list
        self._stalled = 0
        self._news = asyncio.Event()
        self._failure: BaseException | None = None

    def name(self, share: int) -> str:
        return "the run" if share == LEADER else f"worker {share}/{self.workers}"

    @property
    def absent(self) -> list[int]:
        return [share for share in range(self.workers + 1) if share not in self._processes]

    @asynccontextmanager
    async def present(self) -> AsyncIterator[None]:
        """Show that we are alive, and tell the others if we fail."""
        pulse = asyncio.create_task(self._pulse())
        try:
            yield
        except Stopped:
            raise
        except BaseException as error:
            reason = str(error) if isinstance(error, InputError) else repr(error)
            self._say(failure=reason if isinstance(error, Exception) else "it was interrupted")
            raise
        finally:
            pulse.cancel()

    async def exchange(self, value: Any) -> list[Any]:
        """Every process gives a value, and gets them all, by share. Arrays arrive as lists."""
        text = json.dumps(value, default=lambda array: array.tolist())
        turns: list[list[Note]] = []
        while not turns or any(note.more for note in turns[-1]):
            start, end = len(turns) * PIECE_LETTERS, (len(turns) + 1) * PIECE_LETTERS
            turns.append(await self._take_turn(text[start:end], more=end < len(text)))
        return [json.loads("".join(note.piece for note in notes)) for notes in zip(*turns, strict=True)]

    async def part(self) -> None:
        """Stay until all are done, since our last note may have been lost. So may theirs, so not for long."""
        with suppress(TimeoutError, InputError):
            async with asyncio.timeout(PARTING_SECONDS):
                await self._take_turn("", more=False)

    async def until(self, ready: Callable[[], bool], missing: Callable[[], list[str]]) -> None:
        """`ready` is asked again after each `wake`."""
        self._missing, self._stalled = missing, 0
        try:
            while not ready():
                if self._failure:
                    raise self._failure
                self._news.clear()
                await self._news.wait()
        finally:
            self._missing = list

    def wake(self) -> None:
        self._stalled = 0
        self._news.set()

    def fail(self, error: BaseException) -> None:
        self._failure = self._failure or error
        self._news.set()

    def hear(self, payload: bytes) -> None:
        try:
            note = Note.model_validate_json(payload)
        except ValidationError:
            return
        if note.run != self.run or note.process == self._process:
            return
        if note.failure is not None:
            who = self.name(note.share) if note.share <= self.workers else f"worker {note.share}"
            self.fail(Stopped(f"{who} has stopped: {note.failure}"))
        elif self._processes.setdefault(note.share, note.process) != note.process:
            cause = f"two processes have joined as {self.name(note.share)}"
            self.fail(InputError(cause, remedy="Give each its own --share."))
        else:
            self._silence[note.share] = 0
            if note.turn is not None and note.turn >= self.turn:
                self._pieces[f"{note.share}/{note.turn}"] = note
                self.wake()
            for name in note.missing:
                if name.startswith(f"{self.share}/") and name in self._pieces:
                    self._publish(self._pieces[name])
                else:
                    self.send_again(name)

    async def _take_turn(self, piece: str, *, more: bool) -> list[Note]:
        names = [f"{share}/{self.turn}" for share in range(self.workers + 1)]

        def missing() -> list[str]:
            return [name for name in names if name not in self._pieces]

        self._pieces[names[self.share]] = self._say(turn=self.turn, piece=piece, more=more)
        if self.turn == 0:  # Those who joined before us spoke before we listened.
            self._say(missing=missing())
        await self.until(lambda: not missing(), missing)
        # All have begun this turn, so nobody can ask for the one before.
        for share in range(self.workers + 1):
            self._pieces.pop(f"{share}/{self.turn - 1}", None)
        self.turn += 1
        return [self._pieces[name] for name in names]

    async def _pulse(self) -> None:
        while True:
            self._stalled += 1
            self._say(missing=self._missing() if self._stalled % STALLED_PULSES == 0 else [])
            for share in sorted(self._silence):
                self._silence[share] += 1
                if self._silence[share] > SILENT_PULSES:
                    cause = f"{self.name(share)} has been silent for {SILENT_PULSES * PULSE_SECONDS:g} s"
                    self.fail(InputError(cause, remedy="Check that it and the broker are still running."))
            await asyncio.sleep(PULSE_SECONDS)

    def _say(self, **fields: Any) -> Note:
        note = Note(run=self.run, share=self.share, process=self._process, **fields)
        self._publish(note)
        return note

    def _publish(self, note: Note) -> None:
        self._link.publish(self.topic, note.model_dump_json().encode(), reliable=note.failure is not None)
