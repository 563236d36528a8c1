"""The ledger's format: a chain of signed records, each with the rows that it vouches for.

A record's kind says what its JSON `body` holds:

- `open`, the first: `Opening`.
- `member`: a member's public key from here on, or null once it has left.
- `trades`: the slot's `Terms`. Its rows are trades that the coordinator made ahead of delivery.
- `slot`: the slot's `Terms`. Its rows are the readings and trades that are new, and entries for the
  difference that they make. A slot's first such record settles it, and any later one corrects it.
- `netting`: `Netting`. The latest counts.
- `close`: `Closing`. The period's statements are made of the records before this one.
"""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from coordinator.settlement.slot import Entry, Settlement, Terms, settle
from protocol.errors import InputError
from protocol.evidence import Reading, Trade
from protocol.model import Model
from protocol.signing import statement

FORMAT = 1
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


class Netting(Model):
    """The operator's word that the utility nets the community's meters, from the slot `since` on."""

    since: int


class Closing(Model):
    """A billing period: the slots from `start` up to `end`. It begins where the one before ended."""

    start: int
    end: int
    payable: bool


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
        [FORMAT, record, kind, slot, body, previous, *rows], separators=(",", ":"), default=repr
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


@dataclass
class SlotState:
    """Where a slot stands after its records so far."""

    terms: Terms | None = None  # Fixed by the first settlement.
    readings: dict[str, Reading] = field(default_factory=dict)
    trades: dict[tuple[str, str], Trade] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    latest: Record | None = None  # Of kind `slot`.

    def admit(self, readings: list[Reading], trades: list[Trade]) -> tuple[list[Reading], list[Trade]]:
        """Take in those that outrank what is held, and return them in their rows' order."""
        new_readings, new_trades = {}, {}
        for reading in readings:
            if reading.member not in self.readings or reading.rank > self.readings[reading.member].rank:
                self.readings[reading.member] = new_readings[reading.member] = reading
        for trade in trades:
            if trade.pair not in self.trades or trade.rank < self.trades[trade.pair].rank:
                self.trades[trade.pair] = new_trades[trade.pair] = trade
        return (
            [new_readings[member] for member in sorted(new_readings)],
            sorted(new_trades.values(), key=lambda trade: (trade.seller, trade.buyer)),
        )

    def resettle(self, terms: Terms) -> tuple[Settlement, list[Row]]:
        """Settle on all that is held. Returns that, and the entries that lead to it from the last time."""
        self.terms = self.terms or terms
        settlement = settle(self.terms, self.readings.values(), self.trades.values())
        rows: list[Row] = []
        for member, entry in settlement.entries.items():
            if member not in self.entries:
                rows.append((member, *entry))
            elif entry != self.entries[member]:
                rows.append(
                    (member, *(new - old for new, old in zip(entry, self.entries[member], strict=True)))
                )
        self.entries = settlement.entries
        return settlement, rows
