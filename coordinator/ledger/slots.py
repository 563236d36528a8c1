"""Where a slot stands after its records so far. The writer, the readers and the audit all go through this."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.ledger.records import (
    Quality,
    Record,
    Register,
    Row,
    Rows,
    SlotBody,
    reading_of,
    trade_of,
)
from coordinator.settlement.price import talked_price
from coordinator.settlement.slot import Entry, Metering, Settlement, settle
from coordinator.settlement.terms import Rates, Terms
from protocol.calendar import DAY
from protocol.evidence import Reading, Trade

REGISTERS: tuple[Register, Register] = "import", "export"
POOLED = ("measured", "utility")
# From a slot's settlement: how long it takes trades, and a node's changes to what it measured.
AMENDING_SECONDS = 2 * DAY
METERS_DIFFER = 0.1  # By up to this share, the utility's reading is taken to confirm a node's.


def far_apart(one_wh: int, other_wh: int) -> bool:
    """By more than two meters' clocks and classes account for."""
    return abs(one_wh - other_wh) > max(250, other_wh / 4)


def rules_of(terms: Terms) -> tuple[object, ...]:
    """What the rules give a slot, as `Terms.rates` is what the tariff gives it."""
    sharing = terms.scheme, terms.rounds, terms.step_wh, terms.main_meter, terms.peak_charge
    return terms.rule, terms.local_price, *sharing


class Evidence(NamedTuple):
    """A reading, and what is known of it. The utility may have given `only` one register."""

    reading: Reading
    quality: Quality = "measured"
    only: Register | None = None

    @classmethod
    def of(cls, reading: "Reading | Evidence") -> "Evidence":
        if isinstance(reading, Evidence):
            return reading
        return cls(reading, "utility" if reading.source == "utility" else "measured")

    @property
    def rank(self) -> tuple[bool, bool, int]:
        """For each register, the highest counts. An estimate never displaces what was measured."""
        return self.quality == "utility", self.quality in POOLED, self.reading.revision

    def wh(self, register: Register) -> int:
        return self.reading.import_wh if register == "import" else self.reading.export_wh


def evidence_in(slot: int, body: SlotBody, rows: Rows) -> list[Evidence]:
    found = [Evidence.of(reading_of(slot, row)) for row in rows.readings]
    if not (body.qualities or body.only):
        return found
    return [
        Evidence(reading, body.qualities.get(reading.member, quality), body.only.get(reading.member))
        for reading, quality, _ in found
    ]


@dataclass
class SlotState:
    terms: Terms | None = None  # Set by the first settlement. In a slot of format 1 they have no price.
    settled_at: int | None = None
    filed: dict[str, Evidence] = field(default_factory=dict)  # The best from each member's node.
    filings: dict[str, int] = field(default_factory=dict)  # How many of them were booked.
    registers: dict[str, dict[Register, Evidence]] = field(default_factory=dict)  # The best from anywhere.
    # For those whose readings came or changed once the price was frozen: the Wh that it had been made with.
    priced: dict[str, tuple[int, ...]] = field(default_factory=dict)
    absent: tuple[str, ...] = ()
    trades: dict[tuple[str, str], Trade] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    latest: Record | None = None  # Of kind `slot`.
    main_meter_came: bool = False  # Since the last record.

    def replay(self, record: Record, rows: Rows) -> None:
        assert record.slot is not None
        body = SlotBody.model_validate_json(record.body)
        if record.kind == "slot" and body.price is not None:
            self.freeze()
        self.admit(evidence_in(record.slot, body, rows), [trade_of(record.slot, row) for row in rows.trades])
        restated = body.reason == "repriced" and self.terms and rules_of(self.terms) != rules_of(body)
        if record.kind == "slot":
            self.settled_at = self.settled_at if self.terms else body.at
            self.terms, self.absent, self.latest = body.terms, body.absent, record
        self.main_meter_came = False
        if body.reason == "remetered" or restated:
            self.priced.clear()
        for member, *change in rows.entries:
            earlier = self.entries.get(member, Entry())
            self.entries[member] = Entry(*(a + b for a, b in zip(earlier, change, strict=True)))

    def stands(self, now: float) -> bool:
        """Whether nodes can no longer amend it. One that does not say when it was settled was so at once."""
        if self.latest is None or self.latest.slot is None:
            return False
        return now - (self.settled_at or self.latest.slot) > AMENDING_SECONDS

    def freeze(self) -> None:
        """Before a slot of format 1 is continued, its price is fixed where it stands."""
        if self.terms and self.terms.price is None:
            self.terms = self._with_talked_price(self.terms)

    def admit(
        self, evidence: Iterable[Evidence], trades: Iterable[Trade]
    ) -> tuple[list[Evidence], list[Trade]]:
        """Take in those that outrank what is held, and return them in their rows' order."""
        new_evidence = {each.reading.member: each for each in evidence if self._take(each)}
        new_trades = {}
        for trade in trades:
            if trade.pair not in self.trades or trade.rank < self.trades[trade.pair].rank:
                self.trades[trade.pair] = new_trades[trade.pair] = trade
        return (
            [new_evidence[member] for member in sorted(new_evidence)],
            sorted(new_trades.values(), key=lambda trade: (trade.seller, trade.buyer)),
        )

    def meterings(self) -> list[Metering]:
        """An estimate is billed at the utility's tariff. What is implausible is no energy at all."""
        found = []
        for member, held in self.registers.items():
            if self.terms and member == self.terms.main_meter and "import" not in held:
                continue  # Its imports say what was shared, so without them it is silent.
            both = held.get("import")
            if both and both is held.get("export") and both.quality in POOLED and member not in self.absent:
                wh = both.reading.import_wh, both.reading.export_wh
                found.append(Metering(member, *wh, *wh, self._is_late(member)))
            elif member not in self.absent and any(each.quality != "implausible" for each in held.values()):
                (taken, given), pooled = _counted(held, (*POOLED, "estimated")), _counted(held, POOLED)
                found.append(Metering(member, taken, given, pooled[0], pooled[1], self._is_late(member)))
        return found

    def settlement(self, terms: Terms | None = None) -> Settlement:
        """On all that is held, under the slot's terms; or under other `terms`, which may ask for a price."""
        if terms is None:
            assert self.terms
            terms = self.terms if self.terms.price is not None else self._with_talked_price(self.terms)
        trades = [trade for trade in self.trades.values() if not set(trade.pair) & set(self.absent)]
        return settle(terms, self.meterings(), trades)

    def adopt(self, terms: Terms) -> Settlement | None:
        """Terms without a price get the one that the slot's evidence gives, for good.

        If finding it has settled the slot as it now stands, that settlement is returned.
        """
        self.terms = terms
        found = self.welcome()
        if self.terms.price is None:
            found = self.settlement(terms)
            self.terms = terms.model_copy(update={"price": found.price})
        return found if terms.agreed_within is None else None

    def welcome(self) -> Settlement | None:
        """Readings of members without a node, who cannot time them, replace their forecasts in the price.

        A late main meter makes it anew too, under own tariffs: only now is it known whose tariffs bound it.
        """
        terms, came, self.main_meter_came = self.terms, self.main_meter_came, False
        unbound = came and not any(entry.bought_wh for entry in self.entries.values())
        if terms and ((unbound and terms.own) or terms.awaited.keys() & self.registers.keys()):
            awaited = {member: wh for member, wh in terms.awaited.items() if member not in self.registers}
            found = self.settlement(terms.as_agreed().model_copy(update={"awaited": awaited, "price": None}))
            self.terms = terms.model_copy(update={"awaited": awaited, "price": found.price})
            return found
        return None

    def take_split(self, split: dict[str, int]) -> bool:
        """Whether that is news."""
        self.freeze()
        if self.terms is None or self.terms.split == split:
            return False
        self.terms = self.terms.model_copy(update={"split": split})
        return True

    def reprice(self, rates: Rates) -> bool:
        """Whether that is another tariff than the slot has."""
        self.freeze()
        if self.terms is None or self.terms.rates == rates:
            return False
        self.adopt(self.terms.repriced(rates))
        return True

    def restate(self, terms: Terms) -> bool:
        """Whether those are other rules than the slot has. The price then comes from the meters alone."""
        self.freeze()
        if self.terms is None or rules_of(self.terms) == rules_of(terms):
            return False
        kept = {"split": self.terms.split, "awaited": self.terms.awaited}
        untalked = {"negotiated": None, "unmetered_wh": 0, "price": None, "agreed_within": None}
        self.priced.clear()
        self.adopt(terms.model_copy(update=kept | untalked))
        return True

    def remeter(self) -> bool:
        """Makes the price anew, if what counts has changed since it was frozen. Whether that moves it."""
        terms = self.terms
        if terms is None or terms.price is None or not (self.absent or any(map(self._is_late, self.priced))):
            return False
        price = self.settlement(terms.as_agreed().model_copy(update={"unmetered_wh": 0, "price": None})).price
        if price == terms.price:
            return False
        self.terms = terms.model_copy(update={"unmetered_wh": 0, "price": price})
        self.priced.clear()
        return True

    def resettle(self, found: Settlement | None = None) -> tuple[Settlement, list[Row]]:
        """Returns the settlement, and the entries that lead to it from the last one."""
        settlement = found or self.settlement()
        rows: list[Row] = []
        entries = dict.fromkeys(self.entries, Entry()) | settlement.entries
        for member, entry in sorted(entries.items()):
            if member not in self.entries:
                rows.append((member, *entry))
            elif entry != self.entries[member]:
                rows.append(
                    (member, *(new - old for new, old in zip(entry, self.entries[member], strict=True)))
                )
        self.entries = entries
        return Settlement(settlement.price, entries, settlement.paid_trades), rows

    def _take(self, evidence: Evidence) -> bool:
        member, from_node = evidence.reading.member, evidence.quality != "utility"
        if from_node:
            # It is kept even where the utility's outranks it, so that the node's word stays on record.
            if member in self.filed and evidence.rank <= self.filed[member].rank:
                return False
            self.filed[member], self.filings[member] = evidence, self.filings.get(member, 0) + 1
        if self.terms is None and member not in self.registers and not evidence.only:  # As nearly always.
            self.registers[member] = {"import": evidence, "export": evidence}
            return True
        held, taken = self.registers.setdefault(member, {}), from_node
        if self.terms and self.terms.price is not None and member not in self.terms.awaited:
            self.priced.setdefault(member, _counted(held, POOLED))
        registers: Sequence[Register] = [evidence.only] if evidence.only else REGISTERS
        for register in registers:
            before = held.get(register)
            if before is None or evidence.rank > before.rank:
                held[register], taken = evidence, True
                self.main_meter_came |= self.terms is not None and member == self.terms.main_meter
        return taken

    def _is_late(self, member: str) -> bool:
        if member not in self.priced or (self.terms and member == self.terms.main_meter):
            return False
        held = self.registers[member]
        for register, then, now in zip(REGISTERS, self.priced[member], _counted(held, POOLED), strict=True):
            confirms = register in held and held[register].quality == "utility"
            if abs(now - then) > confirms * METERS_DIFFER * max(now, then):
                return True
        return False

    def _with_talked_price(self, terms: Terms) -> Terms:
        price = talked_price(terms, [(trade.energy_wh, trade.price) for trade in self.trades.values()])
        return terms.model_copy(update={"price": price})


def _counted(held: dict[Register, Evidence], qualities: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(
        held[name].wh(name) if name in held and held[name].quality in qualities else 0 for name in REGISTERS
    )
