"""Who is heard from, and who misbehaves."""

import logging
from collections import Counter, defaultdict
from typing import Literal

log = logging.getLogger(__name__)

FLAG_SECONDS = 86_400

Presence = Literal["online", "late", "silent"]


class Attendance:
    def __init__(self) -> None:
        self.last_heard: dict[str, float] = {}
        self.dropped: Counter[str] = Counter()
        self._flags: dict[str, dict[str, float]] = defaultdict(dict)

    def flag(self, member: str, reason: str, now: float) -> None:
        if reason not in self.flags(member, now):
            log.warning("member %s is flagged: %s", member, reason)
        self._flags[member][reason] = now

    def flags(self, member: str, now: float) -> tuple[str, ...]:
        """What the member was flagged for in the last day."""
        return tuple(reason for reason, at in self._flags.get(member, {}).items() if now - at < FLAG_SECONDS)

    def presence(self, member: str, now: float, expected_every: float) -> Presence:
        if member not in self.last_heard:
            return "silent"
        quiet = now - self.last_heard[member]
        return "online" if quiet <= expected_every else "late" if quiet <= 3 * expected_every else "silent"
