"""What a link to a broker offers."""

from collections.abc import AsyncIterator
from typing import Protocol, Self


class Link(Protocol):
    """Connected while it is entered. Its subscriptions are fixed when it is made."""

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *exception: object) -> None: ...

    def publish(self, topic: str, payload: bytes, *, reliable: bool = False, retain: bool = False) -> None:
        """Never waits. A message may be lost while the link is down, so what matters is sent again."""

    def messages(self) -> AsyncIterator[tuple[str, bytes]]: ...
