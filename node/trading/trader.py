"""What the agent asks of each market mechanism."""

import math

from node.planning.household import Beat, Household
from protocol.errors import Dropped
from protocol.messages import Message

# How far a peer's clock may be ahead of ours, in seconds.
SKEW_SECONDS = 30


class Trader:
    """A node's side of one mechanism. `begin` is called at each beat, and `tick` once `wake_at` has come."""

    def __init__(self, member: str, household: Household) -> None:
        self.member, self.household = member, household
        self.beat: Beat = (0, 0)
        self.wake_at = math.inf

    def begin(self, beat: Beat, now: float) -> list[Message]:
        return []

    def tick(self, now: float) -> list[Message]:
        return []

    def receive(self, message: Message, now: float) -> list[Message]:
        raise Dropped("unexpected")

    def is_imminent(self, beat: Beat, now: float) -> bool:
        """Whether a beat is the next one, and so near that a peer's clock may already show it."""
        charter = self.household.charter
        return self.beat < beat == charter.beat_at(now + min(SKEW_SECONDS, charter.beat_seconds / 2))
