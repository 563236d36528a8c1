"""members.json: who belongs to a live community, and who is invited. It holds no password or private key."""

from typing import Annotated, Literal

from pydantic import Field

from broker.clock import WallClock
from broker.mosquitto_config import HASH_PATTERN
from protocol.model import Model, Name, PositiveSize
from protocol.signing import PublicKey

MAX_SPEED = 20_000

PasswordHash = Annotated[str, Field(pattern=HASH_PATTERN)]


class Rehearsal(Model):
    """A clock that has run `speed` times as fast as the real one since `origin`."""

    speed: float = Field(gt=1, le=MAX_SPEED)
    origin: float


def market_clock(rehearsal: Rehearsal | None) -> WallClock:
    if rehearsal is None:
        return WallClock()
    return WallClock(speed=rehearsal.speed, origin=rehearsal.origin, start=rehearsal.origin)


class Pass(Model):
    """The public half of someone's access: a key, and the hash of the broker's password."""

    key: PublicKey
    password_hash: PasswordHash


class Seat(Model):
    """A member has an `invitation` before it joins, a `node` after, and both while its key is replaced.

    `since` and `until` bound its slots. The other times are the computer's own, even in a rehearsal.
    """

    connection_kw: PositiveSize
    node: Pass | None = None
    invitation: Pass | None = None
    invited_until: float = 0.0
    muted_until: float = 0.0
    name: Name | None = None
    since: int | None = None
    until: int | None = None
    nodeless: bool = False  # It is a member all the same, and stays one when it gets a node.
    meters: tuple[Name, ...] = ()  # What the utility calls it, in the names of files and in tables.

    @property
    def is_member(self) -> bool:
        return self.nodeless or self.node is not None

    def open_invitation(self, now: float) -> Pass | None:
        return self.invitation if now < self.invited_until else None


class Roster(Model):
    format: Literal[1, 2] = 2
    community: Name
    coordinator: Pass
    rehearsal: Rehearsal | None = None
    seats: dict[Name, Seat] = Field(default_factory=dict)

    def seating(self, member: str, seat: Seat | None) -> "Roster":
        seats = {name: each for name, each in (self.seats | {member: seat}).items() if each}
        return self.model_copy(update={"format": 2, "seats": dict(sorted(seats.items()))})

    @property
    def joined(self) -> list[str]:
        return [member for member, seat in self.seats.items() if seat.node]

    @property
    def members(self) -> dict[str, Seat]:
        """With or without a node."""
        return {member: seat for member, seat in self.seats.items() if seat.is_member}
