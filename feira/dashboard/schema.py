"""The JSON API's answers, from which the pages are drawn too. Fields may be added, but never changed."""

from datetime import date, datetime
from typing import Literal, Self

from pydantic import BaseModel

from coordinator.attendance import Presence
from coordinator.health import Part
from coordinator.settlement.slot import Entry
from protocol.amounts import MICRO
from protocol.charter import PriceRule
from protocol.sharing import Scheme

Problem = Literal[
    "market_stalled",
    "ledger_error",
    "audit_failed",
    "disk_low",
    "slots_overdue",
    "price_jump",
    "ledger_restored",
    "meters_faulty",
    "main_meter_silent",
    "nodes_outdated",
]
Standing = Presence | Literal["no_node"]


class Community(BaseModel):
    name: str
    timezone: str
    currency: str
    slot_minutes: int
    mechanism: str
    import_limit_kw: float | None
    export_limit_kw: float | None
    scheme: Scheme = "pooled"
    local_price: PriceRule = "marginal"
    own_tariffs: bool = False  # Whether some members have a tariff of their own.


class Account(BaseModel):
    """Settled energy and money. `amount` is positive when paid; `saving` is `utility_only` less `amount`."""

    import_kwh: float
    export_kwh: float
    bought_kwh: float
    sold_kwh: float
    amount: float
    utility_only: float
    saving: float

    @classmethod
    def of(cls, entry: Entry) -> Self:
        return cls(
            import_kwh=entry.import_wh / 1000,
            export_kwh=entry.export_wh / 1000,
            bought_kwh=entry.bought_wh / 1000,
            sold_kwh=entry.sold_wh / 1000,
            amount=entry.amount / MICRO,
            utility_only=entry.utility_only / MICRO,
            saving=(entry.utility_only - entry.amount) / MICRO,
        )


class Prices(BaseModel):
    """Per kWh. `price` is the local one, and null where the coordinator knows none yet."""

    start: datetime
    buy: float
    sell: float
    price: float | None


class PlannedPrices(Prices):
    """`steering_price` is what nodes plan by. It leaves the tariffs' range where a grid limit binds."""

    steering_price: float | None


class PlannedSlot(PlannedPrices):
    """Imports and exports are with the utility. An auction tells only the local energy, and p2p nothing."""

    local_kwh: float | None
    import_kwh: float | None
    export_kwh: float | None


class SettledSlot(Prices):
    """Imports and exports are with the utility. `readings` counts the members whose reading has come."""

    local_kwh: float
    import_kwh: float
    export_kwh: float
    readings: int


class UnsettledSlot(BaseModel):
    start: datetime
    filings: int
    overdue: bool


class MemberRow(BaseModel):
    """The main meter has no `month`, and its `link` is empty."""

    id: str
    presence: Standing
    last_heard: datetime | None
    flags: list[str]
    month: Account | None
    link: str
    faults: list[Part] | None = None  # Null if the node does not say.
    steers_in_shadow: bool = False
    must_update: bool = False


class LedgerAudit(BaseModel):
    """The latest check of every signature, link and settlement. `fault` is null if all held."""

    records: int
    fault: str | None
    slot: datetime | None
    age_seconds: float


class LedgerHealth(BaseModel):
    error: str | None
    records: int | None
    last_settled: datetime | None
    size_bytes: int | None
    free_bytes: int | None
    audit: LedgerAudit | None


class BillingPeriod(BaseModel):
    """Local days, both included."""

    first: date
    last: date


class MarketView(BaseModel):
    """`plan` begins with the present slot, and `recent` holds the last 24 hours' settled ones."""

    community: Community
    now: datetime
    problems: list[Problem]
    plan: list[PlannedSlot]
    recent: list[SettledSlot]
    month: Account | None
    members: list[MemberRow]
    unsettled: list[UnsettledSlot]
    ledger: LedgerHealth
    dropped: dict[str, int]
    payable: bool
    periods: list[BillingPeriod]
    rounds: int = 1
    main_meter: str | None = None
    peak_charge: float = 0.0


class OwnPlannedSlot(PlannedPrices):
    """`net_kwh` is what the member plans to take from the grid; under the auction, what it bought."""

    net_kwh: float | None


class OwnSettledSlot(Prices):
    account: Account


class CommunityTotals(BaseModel):
    """Without exports, which in a street with one set of panels would be that home's meter."""

    saving: float
    local_kwh: float
    import_kwh: float


class MemberView(BaseModel):
    """Nothing here names or describes another member. The totals are null if the ledger is unreadable."""

    community: Community
    now: datetime
    member: str
    presence: Standing
    stalled: bool
    plan: list[OwnPlannedSlot]
    recent: list[OwnSettledSlot]
    month: Account | None
    community_month: CommunityTotals | None
    payable: bool
    periods: list[BillingPeriod]
    faults: list[Part] | None = None
    steers_in_shadow: bool = False
    moves: bool = False  # The member's proposals show a device that answers the price.
    must_update: bool = False
