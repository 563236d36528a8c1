"""The terms that a whole community knows: rules, tariff, pace, members' keys and links."""

from functools import cached_property
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

from protocol.calendar import Calendar
from protocol.model import Charge, Model, Name, PositiveSize, Size
from protocol.signing import PublicKey
from protocol.tariff import SlotPrices, Tariff

Mechanism = Literal["community", "p2p", "auction"]
SettlementRule = Literal["delivered", "contract"]
PriceRule = Literal["marginal", "midpoint"]

MAX_STEPS = 9000  # A leap year of hours, with room to spare.


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'{name!r} is not a time zone; use a name like "America/Sao_Paulo"') from None
    return name


class Grid(Model):
    """The shared transformer. Limits hold for a slot's mean power."""

    import_limit_kw: Size | None = None
    export_limit_kw: Size | None = None
    import_penalty: Charge = 0.0


class Rules(Model):
    """What the community file says about the market."""

    name: Name
    timezone: Annotated[str, AfterValidator(_known_zone)]
    currency: Name
    slot_minutes: Literal[5, 10, 15, 30, 60] = 60
    horizon_hours: int = Field(24, ge=1, le=168, strict=True)
    mechanism: Mechanism = "community"
    settlement: SettlementRule = "delivered"
    local_price: PriceRule = "marginal"
    tariff: Tariff
    grid: Grid = Grid()


class Pace(Model):
    """Deadlines, in seconds of the market's clock, and how hard a negotiation tries."""

    rebalance_seconds: int | None = Field(60, gt=0)  # None: one negotiation a slot, on forecasts alone.
    round_seconds: float = Field(2.0, gt=0)
    negotiation_seconds: float = Field(40.0, gt=0)
    auction_lead_seconds: float = Field(20.0, gt=0)  # Orders close this long before their slot.
    grace_seconds: float = Field(60.0, gt=0)  # Readings are awaited this long.
    max_rounds: int = Field(30, ge=1, le=1000)
    tolerance: float = Field(1.5e-3, ge=0)
    tilt_per_hour: float = Field(4e-3, ge=0, le=0.1)
    steps: int | None = Field(None, ge=1, le=MAX_STEPS)  # The horizon in slots, if not `horizon_hours`.


class Member(Model):
    id: Name
    key: PublicKey
    connection_kw: PositiveSize | None = None


class TradeLink(Model):
    between: tuple[Name, Name]
    fee: Charge = 0.0


class Charter(Rules):
    """`id` names the community in topics and signatures. A higher `revision` replaces a lower one.

    Derived values are cached, so make a changed charter with `amended`, not with `model_copy`.
    """

    id: Name
    revision: int = Field(0, ge=0)
    coordinator_key: PublicKey
    pace: Pace = Pace()
    members: tuple[Member, ...] = ()
    links: tuple[TradeLink, ...] = ()

    def amended(self, **changes: object) -> "Charter":
        fields = {name: getattr(self, name) for name in Charter.model_fields}
        return Charter.model_validate(fields | {"revision": self.revision + 1} | changes)

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.timezone, self.slot_minutes)

    @cached_property
    def prices(self) -> SlotPrices:
        return SlotPrices(self.tariff, self.calendar)

    @cached_property
    def roster(self) -> dict[str, Member]:
        return {member.id: member for member in sorted(self.members, key=lambda member: member.id)}

    @cached_property
    def partners(self) -> dict[str, dict[str, float]]:
        """For each member, the fee on its link with each partner."""
        partners: dict[str, dict[str, float]] = {member: {} for member in self.roster}
        for link in self.links:
            a, b = link.between
            if a in partners and b in partners:
                partners[a][b] = partners[b][a] = link.fee
        return partners

    @cached_property
    def steps(self) -> int:
        return self.pace.steps or self.horizon_hours * 60 // self.slot_minutes

    @cached_property
    def beat_seconds(self) -> int:
        """The time from one negotiation to the next."""
        return min(self.pace.rebalance_seconds or self.calendar.slot_seconds, self.calendar.slot_seconds)

    def beat_at(self, moment: float) -> tuple[int, int]:
        """The slot at a moment, and the number of the negotiation that is in force within it."""
        slot = self.calendar.slot_at(moment)
        return slot, int((moment - slot) // self.beat_seconds)

    def beat_span(self, slot: int, negotiation: int) -> tuple[int, int]:
        start = slot + negotiation * self.beat_seconds
        return start, min(start + self.beat_seconds, slot + self.calendar.slot_seconds)
