"""How the market's snapshots reach the dashboard's process: pickles, down a pipe that only we hold."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from coordinator.market import Status
from protocol.charter import Charter


@dataclass(frozen=True)
class Settings:
    ledger: Path
    secret: bytes
    host: str
    port: int
    refresh_seconds: float
    generated: bool


class Packer:
    """Sends the charter only when it has changed: it may hold a year of prices."""

    def __init__(self) -> None:
        self._sent: Charter | None = None

    def pack(self, status: Status) -> bytes:
        charter = None if status.charter is self._sent else status.charter.model_dump_json()
        self._sent = status.charter
        return pickle.dumps(vars(status) | {"charter": charter})


def unpack(pipe: IO[bytes]) -> Iterator[Status]:
    """Ends when the market's process does, however that happens."""
    charter = None
    while True:
        try:
            fields = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            return
        if fields["charter"]:
            charter = Charter.model_validate_json(fields["charter"])
        yield Status(**fields | {"charter": charter})
