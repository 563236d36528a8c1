"""A broker within the process, for testbeds that do not need sockets."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from typing import Self

from broker.link import Payload

Inbox = asyncio.Queue[tuple[str, Payload]]


class MemoryBroker:
    """Understands exact topics and filters that end in `/#`. With `encode`, links carry only bytes."""

    def __init__(self, *, encode: bool = False) -> None:
        self.encode = encode
        self._inboxes: dict[str, list[Inbox]] = defaultdict(list)
        self._routes: dict[str, list[Inbox]] = {}
        self._retained: dict[str, Payload] = {}

    def link(self, subscriptions: Sequence[str]) -> "MemoryLink":
        return MemoryLink(self, subscriptions)

    def attach(self, inbox: Inbox, subscriptions: Sequence[str]) -> None:
        for subscription in subscriptions:
            self._inboxes[subscription].append(inbox)
        self._routes.clear()
        for topic, payload in self._retained.items():
            if not set(subscriptions).isdisjoint(_filters(topic)):
                inbox.put_nowait((topic, payload))

    def detach(self, inbox: Inbox, subscriptions: Sequence[str]) -> None:
        for subscription in subscriptions:
            self._inboxes[subscription].remove(inbox)
        self._routes.clear()

    def deliver(self, topic: str, payload: Payload, retain: bool) -> None:
        if retain:
            self._retained[topic] = payload
        if topic not in self._routes:
            self._routes[topic] = [box for name in _filters(topic) for box in self._inboxes.get(name, ())]
        for inbox in self._routes[topic]:
            inbox.put_nowait((topic, payload))


def _filters(topic: str) -> list[str]:
    levels = topic.split("/")
    return [topic, *("/".join([*levels[:count], "#"]) for count in range(len(levels) + 1))]


class MemoryLink:
    def __init__(self, broker: MemoryBroker, subscriptions: Sequence[str]) -> None:
        self.carries_objects = not broker.encode
        self._broker, self._subscriptions = broker, subscriptions
        self._inbox: Inbox = asyncio.Queue()

    async def __aenter__(self) -> Self:
        self._broker.attach(self._inbox, self._subscriptions)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._broker.detach(self._inbox, self._subscriptions)

    def publish(self, topic: str, payload: Payload, *, reliable: bool = False, retain: bool = False) -> None:
        self._broker.deliver(topic, payload, retain)

    async def messages(self) -> AsyncIterator[tuple[str, Payload]]:
        while True:
            yield await self._inbox.get()
