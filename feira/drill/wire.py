"""A home's internet connection: a TCP relay on loopback, which can be cut."""

import asyncio
from contextlib import suppress
from typing import Self

from feira.pilot.files.operator import LOOPBACK


class Wire:
    def __init__(self, broker_port: int) -> None:
        self._broker_port = broker_port
        self._cut = False
        self._ends: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._relay, LOOPBACK, 0)
        self.port: int = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._server.close()
        self.mend()
        await asyncio.sleep(0.05)

    def cut(self) -> None:
        """As on a real line, neither end is told: what they send just vanishes."""
        self._cut = True

    def mend(self) -> None:
        """The router has restarted, and has forgotten its connections."""
        self._cut = False
        for end in self._ends:
            end.transport.abort()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            if not self._cut:
                far_reader, far_writer = await asyncio.open_connection(LOOPBACK, self._broker_port)
                self._ends |= {writer, far_writer}
                await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
                self._ends -= {writer, far_writer}
        writer.close()

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            while data := await reader.read(65_536):
                if not self._cut:
                    writer.write(data)
                    await writer.drain()
        writer.close()
