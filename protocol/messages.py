"""Every message, by who sends it to whom. docs/protocol.md gives their meaning."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import ConfigDict, Field, field_validator

from protocol.charter import MAX_STEPS, Charter, PriceRule
from protocol.evidence import Count, MicroPrice, Reading, Slot, Trade, Wh
from protocol.model import Model, Name
from protocol.sharing import Sharing
from protocol.signing import Signature
from protocol.tariff import Tariff

NEVER = 2**34 - 1
MAX_ORDERS = 64
MAX_TRADES = 1000
MOST_AVOIDED = 8
LEAST_PLIANCY = 0.0625
STANDS_SECONDS = 3600  # For this long, plans that still balance at the last prices need no second round.
LEAST_WEIGHT = 1e-9  # Prices move by the inverse of the weights, and would overflow.

Steps = Annotated[list[Annotated[float, Field(ge=-1e12, le=1e12)]], Field(max_length=MAX_STEPS)]
Hash = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
Weight = Annotated[float, Field(ge=0, le=1e7)]


class Message(Model):
    # A later release may add fields, and an older peer reads past them.
    model_config = ConfigDict(extra="ignore")

    kind: ClassVar[str]
    reliable: ClassVar[bool] = False  # Sent with QoS 1. A late round is worthless, so rounds go with QoS 0.
    retained: ClassVar[bool] = False

    version: Literal[1] = 1

    @property
    def route(self) -> tuple[str, ...]:
        """The topic's levels between the community and the kind."""
        raise TypeError("a bare Message has no route")


class ToAll(Message):
    """From the coordinator."""

    @property
    def route(self) -> tuple[str, ...]:
        return ("all",)


class ToMember(Message):
    """From the coordinator."""

    member: Name

    @property
    def route(self) -> tuple[str, ...]:
        return ("to", self.member)


class FromMember(Message):
    """To the coordinator."""

    member: Name

    @property
    def route(self) -> tuple[str, ...]:
        return ("from", self.member)


class ToPeer(Message):
    member: Name
    partner: Name

    @property
    def route(self) -> tuple[str, ...]:
        return ("peer", self.partner, self.member)


class Announcement(ToAll):
    kind = "charter"
    reliable = retained = True

    charter: Charter
    shadow_until: Slot | None = None  # The first payable slot, or `NEVER`. The first release does not say.
    takes: tuple[str, ...] = Field((), max_length=64)  # The kinds of message that the first release lacked.

    @field_validator("charter")
    @classmethod
    def _is_public(cls, charter: Charter) -> Charter:
        if charter.special or charter.tariff != charter.tariff.public():
            raise ValueError("an announced charter holds no member's own terms")
        return charter


class OwnTerms(ToMember):
    """What the public charter leaves out. It holds until a charter of a later `revision` comes."""

    kind = "terms"
    reliable = retained = True

    revision: Count
    local_price: PriceRule
    sharing: Sharing
    tariff: Tariff

    @classmethod
    def of(cls, charter: Charter, member: str) -> Self:
        rules = {name: getattr(charter, name) for name in ("revision", "local_price", "sharing")}
        return cls(member=member, tariff=charter.tariff.of(member), **rules)


class Call(ToAll):
    """A round of the community's negotiation."""

    kind = "call"

    slot: Slot
    negotiation: Count
    round: Count
    price: Steps
    correction: Steps  # Per unit of weight.
    rho: Steps  # For a weight of 1.
    everyone: bool = False  # Even those with nothing to move answer.
    missing: tuple[Name, ...] = ()  # And so do these, whose answer has not arrived.


class Quote(Call):
    """A call that only makes sense beside a node's `OwnTerms`.

    Release 0.1 knows no such kind. So its nodes serve their homes, and never steer for the wrong bill.
    """

    kind = "quote"

    scarcity: Steps  # The part of `price` that is a grid limit's, and holds for everyone alike.
    # Under a key: the price between neighbours, and the kWh that a share of 1 would bring.
    local: Steps = Field(default_factory=list)
    allotted_kwh: Steps = Field(default_factory=list)


class Proposal(FromMember):
    kind = "proposal"

    slot: Slot
    negotiation: Count
    round: Count
    net_kwh: Steps
    weight: Weight  # The share of each correction that this node takes on; 0 if it has nothing to move.
    # Scales the weight in each step. Empty means 1 throughout.
    pliancy: list[Annotated[float, Field(ge=LEAST_PLIANCY, le=1)]] = Field([], max_length=MAX_STEPS)
    # Behind one connection: what of the first step is past.
    metered_kwh: float = Field(0.0, ge=-1e12, le=1e12)
    stands: bool = False  # The devices' plan is the last beat's, and only another price would change it.


class Close(ToAll):
    """The negotiation is over, and each node runs its last answer."""

    kind = "close"

    slot: Slot
    negotiation: Count
    price: Steps


class Order(Model):
    side: Literal["buy", "sell"]
    energy_wh: Wh
    price: MicroPrice


class Orders(FromMember):
    kind = "orders"
    reliable = True

    slot: Slot
    revision: Count = 0
    orders: tuple[Order, ...] = Field(max_length=MAX_ORDERS)


class Clearing(ToAll):
    kind = "clearing"
    reliable = True

    slot: Slot
    price: MicroPrice | None
    volume_wh: Count
    demand_wh: Count  # Bid at the utility's price or above: energy that is wanted come what may.
    supply_wh: Count  # Asked at the utility's price or below.


class Award(ToMember):
    kind = "award"
    reliable = True

    slot: Slot
    bought_wh: Count
    sold_wh: Count
    price: MicroPrice


class Refusal(ToMember):
    """Of orders; or, with its `revision`, of a filing, which need not be sent again."""

    kind = "refusal"
    reliable = True

    slot: Slot
    reason: str = Field(max_length=300)
    revision: Count | None = None


class Offer(ToPeer):
    """A round on one link. Empty lists mean that the sender sits this negotiation out."""

    kind = "offer"

    slot: Slot
    negotiation: Count
    round: Count
    energy_kwh: Steps  # What the sender would buy from the partner; negative to sell.
    price: Steps  # What that energy is worth to the sender at the margin.
    weight: Weight
    settled: bool = False  # The link closes on a round in which both sides say so.


class Deal(ToPeer):
    """A trade with the sender's signature, and with both once it is agreed."""

    kind = "deal"
    reliable = True

    trade: Trade


Misconduct = Literal["flooding", "oversized", "forged", "malformed", "non-finite", "beyond its connection"]


class Complaint(FromMember):
    """The coordinator sees no offers, so a node tells it of a partner whose messages it had to drop."""

    kind = "complaint"
    reliable = True

    slot: Slot
    partner: Name
    reason: Misconduct


class Health(FromMember):
    """Whether a node's parts are sound. It tells nothing of the home, not even whether it has a device."""

    kind = "health"

    sent_at: float  # By the node's clock.
    meter: bool
    clock: bool
    control: bool
    steers_in_shadow: bool = False


class Proof(Model):
    """The coordinator's signature on a record, out of a receipt."""

    record: Count
    hash: Hash
    signature: Signature


class Filing(FromMember):
    """All that a node holds for a slot. It is sent again until a receipt bears its revision."""

    kind = "filing"
    reliable = True

    slot: Slot
    revision: Count = 0
    reading: Reading | None = None
    trades: tuple[Trade, ...] = Field((), max_length=MAX_TRADES)
    estimated: bool = False  # The reading is a share of a longer time, in which the meter was not read.
    sent_at: float | None = None  # By the node's clock.
    proof: Proof | None = None  # The node's newest receipt. A node that gives one takes a `Recall`.


class Receipt(ToMember):
    """A filing is in the ledger. `record`, `hash` and `signature` commit the coordinator to its history."""

    kind = "receipt"
    reliable = True

    slot: Slot
    revision: Count
    record: Count
    hash: Hash
    signature: Signature
    amount: int  # All that the member pays for the slot, in millionths.
    utility_only: int  # What the utility would charge for the same reading.
    # Import and export, if the ledger keeps another of the node's readings.
    booked_wh: tuple[Wh, Wh] | None = None
    avoid: tuple[Name, ...] = Field((), max_length=MOST_AVOIDED)  # Partners whose meters belie their trades.


class Recall(ToMember):
    """A restored ledger has lost the record with this `hash`, and the member's others `after` one."""

    kind = "recall"
    reliable = True

    hash: Hash
    after: Count


KINDS: dict[str, type[Message]] = {
    message.kind: message
    for family in (ToAll, Call, ToMember, FromMember, ToPeer)
    for message in family.__subclasses__()
}
