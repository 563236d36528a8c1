"""Who is heard from, and who misbehaves."""

import logging
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Literal

from coordinator.ledger import Ledger, LedgerError
from coordinator.ledger.records import Flag

log = logging.getLogger(__name__)

FLAG_SECONDS = 86_400

Presence = Literal["online", "late", "silent"]


class Attendance:
    """Flags of the member `None` concern the whole community."""

    def __init__(self, ledger: Ledger) -> None:
        self.last_heard: dict[str, float] = {}
        self.dropped: Counter[str] = Counter()
        self._ledger = ledger
        self._flags: dict[str | None, dict[str, float]] = defaultdict(dict)
        self._recorded: dict[tuple[str | None, str], float] = {}
        for flag in ledger.bodies(Flag).values():
            self._flags[flag.member][flag.reason] = self._recorded[flag.member, flag.reason] = flag.at

    def flag(self, member: str | None, reason: str, now: float, slot: int | None = None) -> None:
        """One that names a `slot` bears on money, and goes into the ledger: once a day at most."""
        if member is not None and reason not in self.flags(member, now):
            log.warning("member %s is flagged: %s", member, reason)
        self._flags[member][reason] = now
        if (
            slot is not None
            and not 0 <= now - self._recorded.get((member, reason), -FLAG_SECONDS) < FLAG_SECONDS
        ):
            with suppress(LedgerError):  # The bookkeeper tells of that.
                self._ledger.note(Flag(member=member, reason=reason, slot=slot, at=int(now)))
                self._recorded[member, reason] = now

    def flags(self, member: str | None, now: float) -> tuple[str, ...]:
        """What the member was flagged for in the last day."""
        return tuple(reason for reason, at in self._flags.get(member, {}).items() if now - at < FLAG_SECONDS)

    def presence(self, member: str, now: float, expected_every: float) -> Presence:
        if member not in self.last_heard:
            return "silent"
        quiet = now - self.last_heard[member]
        return "online" if quiet <= expected_every else "late" if quiet <= 3 * expected_every else "silent"
