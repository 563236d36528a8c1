"""Simulated time over several processes. Each runs the same loop, on its own share of the parties.

Messages move in waves. After each, the processes tell each other what they sent and when they next wake.
A message is held from its arrival until the wave after the one that sent it. By then its recipient's clock
is set, however fast the broker was. A wave that sends nothing lets the clock move on.
"""

import asyncio
import time
from typing import Any

from broker.link import Link
from broker.shell import Party, Shell
from feira.testbed.distributed.team import Team
from feira.testbed.worlds.brokers import Connect
from feira.testbed.worlds.linked import LinkedWorld, stalled
from feira.testbed.worlds.world import Name
from protocol.messages import Message

NAME_LETTERS = 16  # Of a message's signature, which serve as its name.
MOST_ASKS = 20
BREATH_SECONDS = 0.05

Sent = tuple[str, tuple[str, ...]]  # A message's name, and its route.


def _name_of(payload: bytes) -> str:
    return payload[:NAME_LETTERS].decode("latin-1")


class _Actor(Shell):
    def __init__(self, world: "SharedWorld", name: Name, party: Party, link: Link) -> None:
        super().__init__(party, link, world)
        self._world, self._name = world, name

    def publish(self, topic: str, payload: bytes, message: Message) -> None:
        self._world.post(self.link, topic, payload, message)
        super().publish(topic, payload, message)

    def deliver(self, topic: str, payload: bytes) -> None:
        self._world.hold(self._name, topic, payload)


class SharedWorld(LinkedWorld):
    """Every process must make the same calls of `run_until` and `exchange`, in the same order."""

    def __init__(self, connect: Connect, now: float, team: Team) -> None:
        super().__init__(connect, now)
        self.shares = team.workers
        self._team, team.send_again = team, self._send_again
        self._sent: list[Sent] = []
        self._posted: list[dict[str, tuple[Link, str, bytes]]] = [{}, {}]  # In the last two waves.
        self._held: dict[tuple[Name, str], tuple[str, bytes]] = {}
        self._awaited: set[tuple[Name, str]] = set()
        self._asks = 0
        self._breath_at = 0.0

    async def exchange(self, value: Any) -> list[Any]:
        return await self._team.exchange(value)

    async def run_until(self, end: float) -> None:
        while True:
            reports = await self.exchange([self.wake_at, self._sent])
            self._sent, self._posted = [], [self._posted[1], {}]
            if sent := [item for _, items in reports for item in items]:
                await self._deliver(sent)
            elif (due := min(wake_at for wake_at, _ in reports)) < end:
                self._now = max(self._now, due)
                for actor in self.actors.values():
                    actor.tick()
                    await self._breathe()
            else:
                return

    def post(self, link: Link, topic: str, payload: bytes, message: Message) -> None:
        self._sent.append((_name_of(payload), message.route))
        self._posted[1][_name_of(payload)] = link, topic, payload

    def hold(self, recipient: Name, topic: str, payload: bytes) -> None:
        key = recipient, _name_of(payload)
        self._held[key] = topic, payload
        if key in self._awaited:
            self._awaited.remove(key)
            self._asks = 0
            self._team.wake()

    def _actor(self, name: Name, party: Party, link: Link) -> Shell:
        return _Actor(self, name, party, link)

    def _stopped(self, listener: asyncio.Task[None]) -> None:
        if not listener.cancelled() and (error := listener.exception()):
            self._team.fail(error)

    async def _deliver(self, sent: list[Sent]) -> None:
        keys = dict.fromkeys((to, name) for name, route in sent for to in self._recipients(route))
        self._awaited, self._asks = keys.keys() - self._held.keys(), 0
        await self._team.until(lambda: not self._awaited, self._ask)
        for key in keys:
            actor, (topic, payload) = self.actors[key[0]], self._held.pop(key)
            actor.take(topic, payload, self.opened(actor.party, topic, payload))
            await self._breathe()

    def _ask(self) -> list[str]:
        self._asks += 1
        if self._asks > MOST_ASKS:
            self._team.fail(stalled())
        names = sorted({name for _, name in self._awaited})
        for name in names:  # We do not hear our own asking.
            self._send_again(name)
        return names

    def _send_again(self, name: str) -> None:
        if posted := self._posted[1].get(name) or self._posted[0].get(name):
            link, topic, payload = posted
            link.publish(topic, payload, reliable=True)

    async def _breathe(self) -> None:
        """Let answers and pulses leave in the course of a long wave. That takes several turns of the loop."""
        if time.monotonic() > self._breath_at:
            await asyncio.sleep(0.001)
            self._breath_at = time.monotonic() + BREATH_SECONDS
