"""Simulated time. The clock moves on only when every message has arrived, so rounds run in lock-step,
deadlines cost no waiting, and a run gives the same result on any link."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from broker.embedded import embedded_broker
from broker.link import Link, Payload
from broker.memory import MemoryBroker
from broker.mqtt import Address, MqttLink
from broker.shell import Party, Shell
from protocol import topics, wire
from protocol.charter import Charter
from protocol.errors import Dropped, InputError
from protocol.messages import Message
from protocol.signing import SIGNATURE_LENGTH

STALL_SECONDS = 3.0  # With nothing arriving for this long, what is under way is sent again.
MOST_STALLS = 20


def stalled() -> InputError:
    return InputError(
        "the broker has stopped passing messages on", remedy="Check that it is running, and its access list."
    )


Connect = Callable[[list[str]], Link]
Name = str | None  # A member's id, or None for the coordinator.
Loss = Callable[[Message, Name], bool]


@asynccontextmanager
async def open_broker(broker: str, connections: int) -> AsyncIterator[Connect]:
    """`memory`, `embedded` or a URL. Yields a function that makes a link with given subscriptions."""
    if broker == "memory":
        yield MemoryBroker().link
        return
    _allow_open_files(2 * connections + 256)
    async with AsyncExitStack() as stack:
        stack.enter_context(_each_warning_once())
        if broker == "embedded":
            address = await stack.enter_async_context(embedded_broker())
        elif "://" in broker:
            address = Address.parse(broker)
        else:
            raise InputError(
                f"there is no broker {broker!r}",
                remedy="Use embedded, memory, or a URL like mqtt://localhost.",
            )
        yield lambda subscriptions: MqttLink(address, subscriptions)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """If the broker goes away, every node's link has the same to say."""
    said: Counter[str] = Counter()

    def is_news(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        said[record.getMessage()] += 1
        return said[record.getMessage()] == 1

    loggers = logging.getLogger(MqttLink.__module__), logging.getLogger("mqtt")  # The second is aiomqtt's.
    for logger in loggers:
        logger.addFilter(is_news)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_news)


def _allow_open_files(count: int) -> None:
    with suppress(ImportError, ValueError):  # Windows has no such limit.
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < count:
            resource.setrlimit(resource.RLIMIT_NOFILE, (count if hard < 0 else min(count, hard), hard))


@dataclass
class _UnderWay:
    sender: Shell
    topic: str
    payload: Payload
    message: Message
    recipients: set[Name]


def _identity(payload: Payload) -> object:
    return payload[:SIGNATURE_LENGTH] if isinstance(payload, bytes) else id(payload)


class _Actor(Shell):
    """A shell that tells the world what it sends and receives."""

    def __init__(self, world: "World", name: Name, party: Party, link: Link) -> None:
        super().__init__(party, link, world)
        self._world, self._name = world, name

    def publish(self, topic: str, payload: Payload, message: Message) -> None:
        self._world.sent(self, topic, payload, message)
        super().publish(topic, payload, message)

    def deliver(self, topic: str, payload: Payload) -> None:
        if not self._world.loses(self._name, payload):
            super().deliver(topic, self._world.opened(self.party, topic, payload))
        self._world.arrived(self._name, payload)


class World:
    """It is every party's clock. `lose`, given a message and its recipient, says whether to lose it."""

    def __init__(self, connect: Connect, now: float) -> None:
        self.actors: dict[Name, Shell] = {}
        self.lose: Loss | None = None
        self.shares = 1  # How many processes hold members.
        self._connect, self._now = connect, now
        self._listeners: dict[Name, asyncio.Task[None]] = {}
        self._under_way: dict[object, _UnderWay] = {}
        self._opened: tuple[tuple[Charter, str, bytes], Message] | None = None
        self._arrivals = 0
        self._quiet = asyncio.Event()
        self._failure: BaseException | None = None

    def now(self) -> float:
        return self._now

    async def sleep(self, seconds: float) -> None:
        raise RuntimeError("on simulated time the world wakes its parties, and none sleeps")

    async def add(self, name: Name, party: Party) -> None:
        link = await self._connect(topics.subscriptions(party.charter.id, name)).__aenter__()
        self.actors[name] = actor = self._actor(name, party, link)
        self._listeners[name] = asyncio.create_task(actor.listen())
        self._listeners[name].add_done_callback(self._stopped)

    async def remove(self, name: Name) -> None:
        self._listeners.pop(name).cancel()
        await self.actors.pop(name).link.__aexit__(None, None, None)

    async def close(self) -> None:
        await asyncio.gather(*map(self.remove, list(self.actors)))

    @property
    def dropped(self) -> Counter[str]:
        return sum((actor.dropped for actor in self.actors.values()), Counter())

    @property
    def wake_at(self) -> float:
        return min((actor.party.wake_at for actor in self.actors.values()), default=math.inf)

    async def exchange(self, value: Any) -> list[Any]:
        """What each of the run's processes has to give. Here there is one."""
        return [value]

    async def run_until(self, end: float) -> None:
        """Everything that is due before `end`."""
        while (due := self.wake_at) < end:
            self._now = max(self._now, due)
            for actor in self.actors.values():
                actor.tick()
            await self.settle()
        await asyncio.sleep(0)

    async def settle(self) -> None:
        """Wait until every message has arrived, and every answer to one."""
        stalls = 0
        while self._under_way and not self._failure:
            self._quiet.clear()
            arrivals = self._arrivals
            with suppress(TimeoutError):
                async with asyncio.timeout(STALL_SECONDS):
                    await self._quiet.wait()
            stalls = stalls + 1 if arrivals == self._arrivals else 0
            if stalls > MOST_STALLS:
                raise stalled()
            for item in self._under_way.values() if stalls else ():
                item.sender.link.publish(item.topic, item.payload, reliable=True)
        if self._failure:
            raise self._failure

    def sent(self, sender: Shell, topic: str, payload: Payload, message: Message) -> None:
        if recipients := self._recipients(message.route):
            self._under_way[_identity(payload)] = _UnderWay(sender, topic, payload, message, recipients)

    def opened(self, party: Party, topic: str, payload: Payload) -> Payload:
        """A broadcast is verified and parsed once for all our nodes, since each would find the same."""
        if not isinstance(payload, bytes):
            return payload
        if self._opened and self._opened[0] == (party.charter, topic, payload):
            return self._opened[1]
        if topic.startswith(f"{topics.root(party.charter.id)}/all/"):
            with suppress(Dropped):  # Then each node finds the fault for itself, and counts it.
                self._opened = (party.charter, topic, payload), wire.unseal(party.charter, topic, payload)
                return self._opened[1]
        return payload

    def loses(self, name: Name, payload: Payload) -> bool:
        if self.lose is None:
            return False
        item = self._under_way.get(_identity(payload))
        return item is not None and self.lose(item.message, name)

    def arrived(self, name: Name, payload: Payload) -> None:
        key = _identity(payload)
        if (item := self._under_way.get(key)) and name in item.recipients:
            self._arrivals += 1
            item.recipients.remove(name)
            if not item.recipients:
                del self._under_way[key]
                if not self._under_way:
                    self._quiet.set()

    def _actor(self, name: Name, party: Party, link: Link) -> Shell:
        return _Actor(self, name, party, link)

    def _recipients(self, route: Sequence[str]) -> set[Name]:
        if route[0] == "all":
            return self.actors.keys() - {None}
        name = None if route[0] == "from" else route[1]
        return {name} if name in self.actors else set()

    def _stopped(self, listener: asyncio.Task[None]) -> None:
        if not listener.cancelled():
            self._failure = listener.exception()
            self._quiet.set()
