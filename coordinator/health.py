"""What nodes say of their own meter, clock and control. It bears on no money."""

import logging
import math
from typing import Literal, NamedTuple

from protocol.charter import Charter
from protocol.messages import Filing, Health, Proposal

log = logging.getLogger(__name__)

Part = Literal["meter", "clock", "control"]

SKEW_SECONDS = 30.0  # Beyond this, nodes drop each other's rounds.
LASTS_BEATS = 5


class Condition(NamedTuple):
    faults: tuple[Part, ...] | None = None  # None: the node does not say.
    steers_in_shadow: bool = False
    moves: bool = False  # Its proposals show that it has something to move.


class Ward:
    """Nodes of the first release report nothing, but their proposals give some of it away."""

    def __init__(self) -> None:
        self._reported: dict[str, tuple[float, Condition]] = {}
        self._inferred: dict[str, tuple[float, Condition]] = {}
        self.first_release: set[str] = set()
        self._named: set[str] = set()  # In the log.

    def note_release(self, filing: Filing, charter: Charter) -> None:
        member = filing.member
        (self.first_release.add if filing.sent_at is None else self.first_release.discard)(member)
        if self.must_update(member, charter) and member not in self._named:
            self._named.add(member)
            log.warning(
                "the node of %s must be updated: release 0.1 cannot plan under %s. "
                "Until then it serves only its own home, and is settled on its meter",
                member,
                charter.special,
            )

    def must_update(self, member: str, charter: Charter) -> bool:
        """The main meter's node has nothing to plan."""
        return member in self.first_release and member != charter.sharing.main_meter and bool(charter.special)

    def hear(self, health: Health, now: float, leeway_seconds: float) -> None:
        self.first_release.discard(health.member)
        on_time = abs(health.sent_at - now) <= max(SKEW_SECONDS, leeway_seconds)
        sound: dict[Part, bool] = {
            "meter": health.meter,
            "clock": health.clock and on_time,
            "control": health.control,
        }
        faults = tuple(part for part, is_sound in sound.items() if not is_sound)
        self._reported[health.member] = now, Condition(faults, health.steers_in_shadow)

    def overhear(self, proposal: Proposal, now: float) -> None:
        self._inferred[proposal.member] = (
            now,
            Condition(None if proposal.net_kwh else ("meter",), proposal.weight > 0, proposal.weight > 0),
        )

    def condition(self, member: str, now: float, beat_seconds: int) -> Condition:
        since, nothing = now - LASTS_BEATS * beat_seconds, (-math.inf, Condition())
        at, inferred = self._inferred.get(member, nothing)
        inferred = inferred if at >= since else Condition()
        at, reported = self._reported.get(member, nothing)
        return reported._replace(moves=inferred.moves) if at >= since else inferred
