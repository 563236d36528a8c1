"""A world whose parties each have a link to an MQTT broker."""

import asyncio
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

from broker.link import Link
from broker.shell import Party, Shell
from feira.testbed.worlds.brokers import Connect
from feira.testbed.worlds.world import Name, World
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


@dataclass
class _UnderWay:
    sender: Shell
    topic: str
    payload: bytes
    message: Message
    recipients: set[Name]


def _identity(payload: bytes) -> bytes:
    return payload[:SIGNATURE_LENGTH]


class _Actor(Shell):
    """A shell that tells the world what it sends and receives."""

    def __init__(self, world: "LinkedWorld", name: Name, party: Party, link: Link) -> None:
        super().__init__(party, link, world)
        self._world, self._name = world, name

    def publish(self, topic: str, payload: bytes, message: Message) -> None:
        self._world.sent(self, topic, payload, message)
        super().publish(topic, payload, message)

    def deliver(self, topic: str, payload: bytes) -> None:
        if not self._world.loses(self._name, payload):
            self.take(topic, payload, self._world.opened(self.party, topic, payload))
        self._world.arrived(self._name, payload)


class LinkedWorld(World):
    def __init__(self, connect: Connect, now: float) -> None:
        super().__init__(now)
        self.actors: dict[Name, Shell] = {}
        self._connect = connect
        self._listeners: dict[Name, asyncio.Task[None]] = {}
        self._under_way: dict[bytes, _UnderWay] = {}
        self._opened: tuple[tuple[Charter, str, bytes], Message] | None = None
        self._arrivals = 0
        self._quiet = asyncio.Event()
        self._failure: BaseException | None = None

    async def sleep(self, seconds: float) -> None:
        raise RuntimeError("on simulated time the world wakes its parties, and none sleeps")

    async def add(self, name: Name, party: Party) -> None:
        link = await self._connect(topics.subscriptions(party.charter.id, name)).__aenter__()
        await super().add(name, party)
        self.actors[name] = actor = self._actor(name, party, link)
        self._listeners[name] = asyncio.create_task(actor.listen())
        self._listeners[name].add_done_callback(self._stopped)

    async def remove(self, name: Name) -> None:
        await super().remove(name)
        self._listeners.pop(name).cancel()
        await self.actors.pop(name).link.__aexit__(None, None, None)

    @property
    def dropped(self) -> Counter[str]:
        return sum((actor.dropped for actor in self.actors.values()), Counter())

    async def settle(self) -> None:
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

    def sent(self, sender: Shell, topic: str, payload: bytes, message: Message) -> None:
        if recipients := set(self._recipients(message.route)):
            self._under_way[_identity(payload)] = _UnderWay(sender, topic, payload, message, recipients)

    def opened(self, party: Party, topic: str, payload: bytes) -> Message | None:
        """A broadcast is verified and parsed once for all our nodes, since each would find the same."""
        if self._opened and self._opened[0] == (party.charter, topic, payload):
            return self._opened[1]
        if topic.startswith(f"{topics.root(party.charter.id)}/all/"):
            with suppress(Dropped):  # Then each node finds the fault for itself, and counts it.
                self._opened = (party.charter, topic, payload), wire.unseal(party.charter, topic, payload)
                return self._opened[1]
        return None

    def loses(self, name: Name, payload: bytes) -> bool:
        if self.lose is None:
            return False
        item = self._under_way.get(_identity(payload))
        return item is not None and self.lose(item.message, name)

    def arrived(self, name: Name, payload: bytes) -> None:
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

    def _tick(self) -> None:
        for actor in self.actors.values():
            actor.tick()

    def _stopped(self, listener: asyncio.Task[None]) -> None:
        if not listener.cancelled():
            self._failure = listener.exception()
            self._quiet.set()
