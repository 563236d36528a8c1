"""Opens the MQTT broker of a run."""

import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress

from broker.embedded import embedded_broker
from broker.link import Link
from broker.mqtt import Address, MqttLink
from protocol.errors import InputError

Connect = Callable[[list[str]], Link]


@asynccontextmanager
async def open_broker(broker: str, connections: int) -> AsyncIterator[Connect]:
    """`embedded` or a URL. Yields a function that makes a link with given subscriptions."""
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
