"""The ledger's format: a chain of signed records, each with the rows that it vouches for.

A record's kind says what its JSON `body` holds. `BODIES` has the model of each, and docs/ledger.md the
meaning. Format 2 has the tables and hashes of format 1, with more kinds, and more keys in a body. A key that
is left out means what format 1 did, so old records stay as they are.
"""

import hashlib
import json
from datetime import date
from functools import cached_property
from typing import Any, Literal, NamedTuple

from pydantic import Field

from coordinator.settlement.slot import Entry
from coordinator.settlement.terms import Terms
from protocol.calendar import Calendar
from protocol.charter import Mechanism, PriceRule, SettlementRule
from protocol.errors import InputError
from protocol.evidence import Reading, Trade
from protocol.model import Model
from protocol.sharing import Sharing
from protocol.signing import statement
from protocol.tariff import Tariff

FORMAT = 2
HASH_VERSION = 1
COMMUNITY = "(community)"  # On a bill, its own account as a payer or payee.
NO_NODE = ""
APPLICATION_ID = 0x66654C67  # "feLg"

SCHEMA = [
    """CREATE TABLE records (
        record INTEGER PRIMARY KEY, kind TEXT NOT NULL, slot INTEGER, body TEXT NOT NULL,
        previous TEXT NOT NULL, hash TEXT NOT NULL, signature TEXT NOT NULL)""",
    "CREATE INDEX records_by_slot ON records (slot)",
    """CREATE TABLE readings (
        record INTEGER, member TEXT, import_wh INTEGER NOT NULL, export_wh INTEGER NOT NULL,
        source TEXT NOT NULL, revision INTEGER NOT NULL, signature TEXT NOT NULL,
        PRIMARY KEY (record, member)) WITHOUT ROWID""",
    """CREATE TABLE trades (
        record INTEGER, seller TEXT, buyer TEXT, energy_wh INTEGER NOT NULL, price INTEGER NOT NULL,
        seller_signature TEXT, buyer_signature TEXT,
        PRIMARY KEY (record, seller, buyer)) WITHOUT ROWID""",
    f"""CREATE TABLE entries (
        record INTEGER, member TEXT, {", ".join(f"{name} INTEGER NOT NULL" for name in Entry._fields)},
        PRIMARY KEY (record, member)) WITHOUT ROWID""",
    # The newest record, signed as such, so that cutting the chain short takes the key too.
    "CREATE TABLE head (record INTEGER NOT NULL, signature TEXT NOT NULL)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
]

# The tables that hang on a record, with the order of their rows in its hash.
ROW_TABLES = {"readings": "member", "trades": "seller, buyer", "entries": "member"}

Row = tuple[Any, ...]


class LedgerError(InputError):
    """The ledger cannot be opened or written. Nothing in it has changed."""


class Opening(Model):
    community: str  # The id that signatures are bound to.
    name: str
    timezone: str
    currency: str
    slot_minutes: int
    key: str

    def calendar(self) -> Calendar:
        return Calendar(self.timezone, self.slot_minutes)


class Netting(Model):
    """The operator's word that the utility nets the community's meters, from the slot `since` on."""

    since: int


class Closing(Model):
    """A billing period: the slots from `start` up to `end`. It begins where the one before ended."""

    start: int
    end: int
    payable: bool
    treasurer: str | None = None  # If there is one, all pay the treasurer, who pays the sellers.
    due: date | None = None
    instructions: str | None = None


Quality = Literal["measured", "estimated", "implausible", "utility"]
Register = Literal["import", "export"]


class SlotBody(Terms):
    """Of a `slot` or `trades` record. The dictionaries are by member, and speak of this record's readings."""

    at: int | None = None  # When it was written.
    reason: Literal["repriced", "remetered", "membership", "split"] | None = (
        None  # If not a reading or a trade.
    )
    qualities: dict[str, Literal["estimated", "implausible"]] = Field(default_factory=dict)
    only: dict[str, Register] = Field(default_factory=dict)  # The utility gave this register alone.
    absent: tuple[str, ...] = ()  # Those who proved not to be members in the slot.

    @property
    def terms(self) -> Terms:
        return Terms.model_construct(**{name: getattr(self, name) for name in Terms.model_fields})


class Tenure(Model):
    """A membership: the slots from `since` up to `until`."""

    name: str | None = None
    since: int | None = None
    until: int | None = None

    def covers(self, slot: int) -> bool:
        return (self.since or 0) <= slot and (self.until is None or slot < self.until)

    def overlaps(self, start: int, end: int) -> bool:
        return (self.since or 0) < end and (self.until is None or start < self.until)


class MemberBody(Tenure):
    member: str
    key: str | None  # None once it has left, and `NO_NODE` while it has no node.


class DatedTariff(Model):
    """Of the records that cover a slot, the last one counts."""

    since: int
    until: int | None = None
    at: float
    tariff: Tariff


class DatedRules(Model):
    since: int
    until: int | None = None
    at: float
    mechanism: Mechanism
    settlement: SettlementRule
    local_price: PriceRule
    links: tuple[tuple[str, str], ...] = ()
    sharing: Sharing = Sharing()

    @cached_property
    def pairs(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.links)


class Flag(Model):
    """Something about a slot that bears on money. Without a `member`, it concerns the whole community."""

    member: str | None
    reason: str
    slot: int
    at: int


class Loss(Model):
    """A member proved that its records `after` one, and `up_to` another, were lost with an older copy."""

    member: str
    after: int
    up_to: int
    hash: str  # That the record `up_to` had.
    at: int


class Adjustment(Model):
    """Millionths that members owe, beside energy, to `payee`; or, without one, to the community's account."""

    day: int  # Its first slot.
    reason: str
    amounts: dict[str, int]
    payee: str | None = None


class Remittance(Model):
    """Millionths that were paid on the bill that the record `closing` made final. None is the community.

    One of nothing says that payments are recorded from that bill on.
    """

    closing: int
    payer: str | None
    payee: str | None
    amount: int
    day: int
    note: str = ""


BODIES: dict[str, type[Model]] = {
    "open": Opening,
    "member": MemberBody,
    "tariff": DatedTariff,
    "rules": DatedRules,
    "trades": SlotBody,
    "slot": SlotBody,
    "flag": Flag,
    "loss": Loss,
    "netting": Netting,
    "adjustment": Adjustment,
    "payment": Remittance,
    "close": Closing,
}


def body_text(body: Model) -> str:
    """Without what goes without saying; but format 1 always had `negotiated`."""
    content = body.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    if isinstance(body, Terms):
        content.setdefault("negotiated", None)
    return json.dumps(content, separators=(",", ":"))


class Record(NamedTuple):
    record: int
    kind: str
    slot: int | None
    body: str
    previous: str
    hash: str
    signature: str


class Rows(NamedTuple):
    """A record's rows in each of `ROW_TABLES`, without their first column."""

    readings: list[Row]
    trades: list[Row]
    entries: list[Row]


def digest(record: int, kind: str, slot: int | None, body: str, previous: str, rows: Rows) -> str:
    content = json.dumps(
        [HASH_VERSION, record, kind, slot, body, previous, *rows], separators=(",", ":"), default=repr
    )
    return hashlib.sha256(content.encode()).hexdigest()


def head_text(community: str, record: int, record_hash: str) -> bytes:
    return statement("head", community, record, record_hash)


def reading_row(reading: Reading) -> Row:
    return (
        reading.member,
        reading.import_wh,
        reading.export_wh,
        reading.source,
        reading.revision,
        reading.signature,
    )


def reading_of(slot: int, row: Row) -> Reading:
    names = "member", "import_wh", "export_wh", "source", "revision", "signature"
    return Reading(slot=slot, **dict(zip(names, row, strict=True)))


def trade_row(trade: Trade) -> Row:
    return (
        trade.seller,
        trade.buyer,
        trade.energy_wh,
        trade.price,
        trade.seller_signature,
        trade.buyer_signature,
    )


def trade_of(slot: int, row: Row) -> Trade:
    names = "seller", "buyer", "energy_wh", "price", "seller_signature", "buyer_signature"
    return Trade(slot=slot, **dict(zip(names, row, strict=True)))
