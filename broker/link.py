"""What every link offers, whether it runs over MQTT or in memory."""

from collections.abc import AsyncIterator
from typing import Protocol, Self

from protocol.messages import Message

# Only a link that stays within the process carries a message as it is.
Payload = bytes | Message


class Link(Protocol):
    """Connected while it is entered. Its subscriptions are fixed when it is made."""

    carries_objects: bool

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *exception: object) -> None: ...

    def publish(self, topic: str, payload: Payload, *, reliable: bool = False, retain: bool = False) -> None:
        """Never waits. A message may be lost while the link is down, so what matters is sent again."""

    def messages(self) -> AsyncIterator[tuple[str, Payload]]: ...
