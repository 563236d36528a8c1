"""How equipment that misbehaves is reported: a cause and a remedy, logged once and kept while it lasts."""

import logging
from dataclasses import dataclass

log = logging.getLogger("feira.hardware")


class DeviceError(Exception):
    """A meter or device cannot be used just now. The node carries on and tries again."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause, self.remedy = cause, remedy


@dataclass(frozen=True)
class Finding:
    """One line of a health check. `subject` is the table of the node's file that it concerns."""

    subject: str
    ok: bool
    detail: str
    remedy: str | None = None


class Warnings:
    """The faults seen lately. One that repeats is logged only once, to spare the SD card."""

    LASTS_SECONDS = 3600.0

    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], tuple[float, DeviceError]] = {}

    def add(self, subject: str, error: DeviceError, now: float) -> None:
        # Causes hold changing figures, while remedies are few: keyed by remedy, this cannot grow.
        key = subject, error.remedy
        if key not in self._latest or now - self._latest[key][0] > self.LASTS_SECONDS:
            log.warning("%s: %s", subject, error)
        self._latest[key] = now, DeviceError(error.cause, error.remedy)  # Without the traceback's frames.

    def recent(self, now: float) -> list[Finding]:
        return [
            Finding(subject, False, error.cause, error.remedy)
            for (subject, _), (at, error) in self._latest.items()
            if now - at <= self.LASTS_SECONDS
        ]
