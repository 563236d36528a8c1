"""The terms that a whole community knows: rules, tariff, pace, members' keys and links."""

from functools import cached_property
from typing import Annotated, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field

from protocol.calendar import Calendar
from protocol.model import Charge, Grown, Model, Name, PositiveSize, Size
from protocol.sharing import Sharing
from protocol.signing import PublicKey
from protocol.tariff import SlotPrices, Tariff

Mechanism = Literal["community", "p2p", "auction"]
SettlementRule = Literal["delivered", "contract"]
PriceRule = Literal["marginal", "midpoint", "fixed"]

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


class Misfit(NamedTuple):
    place: tuple[str, ...]  # The key that is at fault.
    cause: str
    remedy: str


class Rules(Grown):
    """What the community file says about the market."""

    later = ("sharing",)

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
    sharing: Sharing = Sharing()

    @property
    def special(self) -> str | None:
        """The first setting, if any, that makes a member's bill other than in one pool under one tariff."""
        if self.sharing.scheme != "pooled":
            return f'scheme = "{self.sharing.scheme}"'
        if self.local_price == "fixed":
            return 'local_price = "fixed"'
        return "members' own tariffs" if self.tariff.is_mixed else None

    def misfit(self) -> Misfit | None:
        """Why the settings do not fit together."""
        shares = sum(round(lot.share * 1e6) for lot in self.tariff.lots.values()) / 1e6
        if self.local_price == "fixed" and self.tariff.local is None:
            cause = 'local_price is "fixed", but the price is missing'
            return Misfit(("local_price",), cause, "Give it under [tariff], as in local = 0.16.")
        if shares > 1:
            cause = f"the members' shares add up to {shares:g}, which is more than 1"
            return Misfit(("sharing",), cause, "Give fractions, such as share = 0.25, and round them down.")
        if self.sharing.scheme == "connection" and self.tariff.is_mixed:
            cause = 'scheme = "connection" cannot honour members\' own tariffs: one meter has one contract'
            return Misfit(
                ("sharing",), cause, "Give that contract's prices under [tariff], and no member another."
            )
        if self.special and self.mechanism != "community":
            cause = f'mechanism = "{self.mechanism}" cannot honour {self.special}'
            return Misfit(("mechanism",), cause, 'Use mechanism = "community".')
        if self.special and self.settlement != "delivered":
            cause = f'settlement = "{self.settlement}" cannot honour {self.special}'
            return Misfit(("settlement",), cause, 'Use settlement = "delivered".')
        return None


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

    def public(self) -> "Charter":
        """What all nodes are told, as release 0.1 can read it. Each gets the rest as its `OwnTerms`."""
        rule = "midpoint" if self.local_price == "fixed" else self.local_price
        return self.amended(
            revision=self.revision, tariff=self.tariff.public(), sharing=Sharing(), local_price=rule
        )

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
