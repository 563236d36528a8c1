"""A link over MQTT that keeps itself connected."""

import asyncio
import contextlib
import errno
import logging
import random
import socket
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import unquote, urlsplit

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from protocol.errors import InputError

log = logging.getLogger(__name__)

TIMEOUT_SECONDS = 20
LONGEST_PAUSE_SECONDS = 5.0
QUEUE_LIMIT = 100_000


class Refused(InputError):
    """The broker is there, and does not accept the login."""


@dataclass(frozen=True)
class Address:
    host: str
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def parse(cls, url: str, *, ca_file: str | None = None) -> Self:
        """From mqtt://[user:password@]host[:port], or mqtts:// for TLS."""
        remedy = "Write it like mqtt://localhost:1883 or mqtts://user:password@host."
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise InputError("the broker's URL has a bad host or port", remedy=remedy) from None
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname:
            raise InputError(f"{url.rpartition('@')[2]!r} is not a broker's URL", remedy=remedy)
        secure = parts.scheme == "mqtts"
        return cls(
            parts.hostname,
            port or (8883 if secure else 1883),
            parts.username and unquote(parts.username),
            parts.password and unquote(parts.password),
            ssl.create_default_context(cafile=ca_file) if secure else None,
        )

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"


def _is_news(record: logging.LogRecord) -> bool:
    """aiomqtt defers its watch on a socket, which a broker that stops may close first. It connects again."""
    error = record.exc_info and record.exc_info[1]
    return not (
        isinstance(error, OSError) and error.errno == errno.EBADF and ".add_writer(" in record.getMessage()
    )


logging.getLogger("asyncio").addFilter(_is_news)


class MqttLink:
    """Reconnects with jittered back-off, and subscribes again.

    With `must_connect`, entering fails unless the first attempt succeeds. A service leaves it off, and
    starts while its broker is away. `connections` counts the attempts that succeeded. `tried` is set once
    the first has ended either way, and `fault` says why there is no connection.
    """

    def __init__(
        self,
        address: Address,
        subscriptions: Sequence[str] = (),
        *,
        client_id: str | None = None,
        must_connect: bool = True,
        will: aiomqtt.Will | None = None,
    ) -> None:
        self.address = address
        self.connected = asyncio.Event()
        self.tried = asyncio.Event()
        self.connections = 0
        self.fault: str | None = None
        self._shed_until = 0.0
        self._subscriptions, self._client_id = subscriptions, client_id
        self._must_connect, self._will = must_connect, will
        self._inbox: asyncio.Queue[aiomqtt.Message] = asyncio.Queue(QUEUE_LIMIT)
        self._outbox: asyncio.Queue[tuple[str, bytes, int, bool]] = asyncio.Queue(QUEUE_LIMIT)
        self._retained: dict[str, tuple[str, bytes, int, bool]] = {}
        self._unconfirmed: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        if self._must_connect:
            ready = asyncio.create_task(self.connected.wait())
            try:
                await asyncio.wait([ready, self._task], return_when=asyncio.FIRST_COMPLETED)
            except asyncio.CancelledError:
                self._task.cancel()
                raise
            finally:
                ready.cancel()
            if self._task.done():
                self._task.result()
        return self

    async def __aexit__(self, *exception: object) -> None:
        try:
            await self.flush()
        finally:
            # Python 3.11's wait_for, which aiomqtt uses, can swallow a cancellation.
            while not self._task.done():
                self._task.cancel()
                await asyncio.wait([self._task], timeout=0.5)

    def publish(self, topic: str, payload: bytes, *, reliable: bool = False, retain: bool = False) -> None:
        item = (topic, payload, int(reliable), retain)
        if retain:
            self._retained[topic] = item
        if self.connected.is_set() and not self._outbox.full():
            self._outbox.put_nowait(item)

    def shed(self) -> None:
        """Discard all that waits for us, here and at the broker, which forgets it if we connect anew."""
        self._shed_until = time.monotonic() + 0.1  # If nothing comes at once, there is no backlog.
        while not self._inbox.empty():
            self._inbox.get_nowait()

    async def flush(self, seconds: float = 2.0) -> None:
        """Wait a while for the broker to take what was published."""
        if self.connected.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._outbox.join()

    async def messages(self) -> AsyncIterator[tuple[str, bytes]]:
        async for message in self.deliveries():
            yield message.topic.value, message.payload

    async def deliveries(self) -> AsyncIterator[aiomqtt.Message]:
        """The messages as aiomqtt gives them, for those who need to know which were retained."""
        while True:
            yield await self._inbox.get()

    async def _stay_connected(self) -> None:
        pause = 0.1
        while True:
            try:
                async with self._client() as client:
                    await self._serve(client)
            except aiomqtt.MqttError as error:
                if self._must_connect and not self.connections:
                    raise (Refused if isinstance(error, MqttConnectError) else InputError)(
                        f"cannot connect to the broker at {self.address}: {error}",
                        remedy="Check that it is running, and its address and login.",
                    ) from None
                if self.connected.is_set():
                    pause = 0.1
                if self.fault != str(error):  # A broker that comes back and refuses us is news.
                    log.warning("no connection to %s (%s); trying again", self.address, error)
                self.fault = str(error)
                self.tried.set()
            finally:
                self.connected.clear()
            await asyncio.sleep(pause * random.uniform(0.5, 1.0))
            pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

    def _client(self) -> aiomqtt.Client:
        client = aiomqtt.Client(
            self.address.host,
            self.address.port,
            username=self.address.username,
            password=self.address.password,
            tls_context=self.address.tls,
            identifier=self._client_id,
            will=self._will,
            timeout=TIMEOUT_SECONDS,
            max_queued_incoming_messages=QUEUE_LIMIT,
            max_inflight_messages=1000,
            # Without this, each round waits some 40 ms for a delayed acknowledgement.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = QUEUE_LIMIT
        return client

    async def _serve(self, client: aiomqtt.Client) -> None:
        if self._subscriptions:
            await client.subscribe([(subscription, 1) for subscription in self._subscriptions])
        while not self._outbox.empty():
            self._outbox.get_nowait()
            self._outbox.task_done()
        # A broker that restarted may have forgotten them.
        for item in self._retained.values():
            self._outbox.put_nowait(item)
        self.connections += 1
        self.connected.set()
        self.tried.set()
        if self.fault:
            log.info("connected to %s", self.address)
            self.fault = None
        writer = asyncio.create_task(self._write(client))
        try:
            async for message in client.messages:
                if time.monotonic() < self._shed_until:
                    raise aiomqtt.MqttError("dropping a backlog")
                if not self._inbox.full():
                    self._inbox.put_nowait(message)
        finally:
            for task in (writer, *self._unconfirmed):
                task.cancel()

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            # A task each, so that no message waits for the acknowledgement of the one before.
            task = asyncio.create_task(client.publish(*await self._outbox.get()))
            self._unconfirmed.add(task)
            task.add_done_callback(self._confirmed)

    def _confirmed(self, task: asyncio.Task[None]) -> None:
        self._unconfirmed.discard(task)
        self._outbox.task_done()
        if not task.cancelled() and (error := task.exception()):
            log.debug("a message to %s was lost: %s", self.address, error)
