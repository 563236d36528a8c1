"""What a member chooses for itself: its devices, and how it trades."""

from typing import Annotated

from pydantic import AfterValidator

from node.devices import Equipment
from node.trading.strategies import known_strategy
from protocol.model import Name


class Preferences(Equipment):
    """A member's own settings."""

    strategy: Annotated[str, AfterValidator(known_strategy)] = "value"  # Under the auction.
    partners: tuple[Name, ...] | None = None  # Under p2p: trade with these alone,
    avoid: tuple[Name, ...] = ()  # and never with these.
