"""A world whose parties hand each other their messages as they are, with no broker, bytes or seals."""

import asyncio
from collections import Counter, deque

from feira.testbed.worlds.world import World
from protocol.errors import Dropped
from protocol.messages import FromMember, Message, ToPeer

BREATH = 256  # After so many messages the event loop has a turn, to serve a dashboard or hear a Ctrl-C.


class MemoryWorld(World):
    is_closed = True

    def __init__(self, now: float) -> None:
        super().__init__(now)
        self._under_way: deque[Message] = deque()
        self._dropped: Counter[str] = Counter()

    @property
    def dropped(self) -> Counter[str]:
        return self._dropped.copy()

    async def settle(self) -> None:
        under_way, now, handed = self._under_way, self._now, 0
        while under_way:
            message = under_way.popleft()
            for name in self._recipients(message.route):
                if self.lose and self.lose(message, name):
                    continue
                party = self.parties[name]
                if now >= party.wake_at:  # As in `broker.shell`, the party's own schedule goes first.
                    under_way += party.tick(now)
                try:
                    under_way += party.receive(message, now)
                except Dropped as drop:
                    self._dropped[drop.reason] += 1
                    sender = message.member if isinstance(message, FromMember | ToPeer) else None
                    party.note_drop(sender, drop.reason, now)
            if not (handed := handed + 1) % BREATH:
                await asyncio.sleep(0)

    def _tick(self) -> None:
        for party in self.parties.values():
            if self._now >= party.wake_at:
                self._under_way += party.tick(self._now)
