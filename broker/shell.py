"""The thin async shell that gives a party's state machine a link, a key and a clock."""

import asyncio
from collections import Counter
from collections.abc import Iterable
from typing import Protocol

from broker.clock import Clock
from broker.link import Link
from protocol import topics, wire
from protocol.charter import Charter
from protocol.errors import Dropped
from protocol.messages import Message
from protocol.signing import Signer

RATION_BYTES = 32_768  # A larger message counts as several, since a flood may also come in bytes.


class Party(Protocol):
    """A node or the coordinator: messages and the time go in, messages come out."""

    charter: Charter
    signer: Signer

    @property
    def wake_at(self) -> float:
        """When `tick` next has work to do."""

    def tick(self, now: float) -> list[Message]: ...

    def receive(self, message: Message, now: float) -> list[Message]:
        """Raises `Dropped`, and changes nothing, if the message cannot be used."""

    def note_drop(self, sender: str | None, reason: str, now: float) -> None: ...


class Shell:
    """With `messages_per_minute`, what a member sends beyond that is dropped before any costly check.

    Such members are added to `flooders`, for whoever can stop them at the broker.
    """

    def __init__(
        self, party: Party, link: Link, clock: Clock, *, messages_per_minute: int | None = None
    ) -> None:
        self.party, self.link, self.clock = party, link, clock
        self.dropped: Counter[str] = Counter()
        self.messages_per_minute = messages_per_minute
        self.flooders: set[str] = set()
        self._minute = 0
        self._heard: Counter[str] = Counter()
        self._sleeper: asyncio.Task[None] | None = None
        self._alarm = 0.0

    async def run(self) -> None:
        """Until cancelled. The link must have been entered."""
        tasks = [asyncio.create_task(self.listen()), asyncio.create_task(self._keep_time())]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()

    async def listen(self) -> None:
        handled = 0
        async for topic, payload in self.link.messages():
            self.deliver(topic, payload)
            handled += 1
            if handled % 64 == 0:
                await asyncio.sleep(0)  # A full inbox never yields by itself.

    def tick(self) -> None:
        now = self.clock.now()
        if now >= self.party.wake_at:
            self.send(self.party.tick(now))

    def deliver(self, topic: str, payload: bytes) -> None:
        self.take(topic, payload)

    def take(self, topic: str, payload: bytes, opened: Message | None = None) -> None:
        """`opened` is the message, if the caller has verified it already."""
        # The party's own schedule goes first, so it never matters whether a message or the alarm wins.
        self.tick()
        now, charter = self.clock.now(), self.party.charter
        try:
            self._ration(topic, payload, now)
            message = opened or wire.unseal(charter, topic, payload)
            self.send(self.party.receive(message, now))
        except Dropped as drop:
            self.dropped[drop.reason] += 1
            self.party.note_drop(topics.sender_of(charter.id, topic), drop.reason, now)
        if self._sleeper and self.party.wake_at < self._alarm:
            self._sleeper.cancel()

    def send(self, messages: Iterable[Message]) -> None:
        for message in messages:
            topic = topics.topic_of(self.party.charter.id, message)
            self.publish(topic, wire.seal(topic, message, self.party.signer), message)

    def publish(self, topic: str, payload: bytes, message: Message) -> None:
        self.link.publish(topic, payload, reliable=message.reliable, retain=message.retained)

    def _ration(self, topic: str, payload: bytes, now: float) -> None:
        if self.messages_per_minute is None:
            return
        if self._minute != int(now // 60):
            self._minute = int(now // 60)
            self._heard.clear()
        sender = topics.sender_of(self.party.charter.id, topic)
        if sender in self.party.charter.roster:
            self._heard[sender] += 1 + len(payload) // RATION_BYTES
            if self._heard[sender] > self.messages_per_minute:
                self.flooders.add(sender)
                raise Dropped("flooding")

    async def _keep_time(self) -> None:
        while True:
            self.tick()
            now = self.clock.now()
            # Short naps, because the computer's clock may be set while we sleep.
            self._alarm = min(self.party.wake_at, now + 5)
            self._sleeper = asyncio.create_task(self.clock.sleep(self._alarm - now))
            try:
                await asyncio.wait([self._sleeper])
            finally:
                self._sleeper.cancel()
