"""Holds the ledger against what the meters counted."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from coordinator.ledger import Books, verify
from coordinator.settlement.slot import Entry
from node.store import Store
from protocol.amounts import MICRO


@dataclass
class Verdict:
    seed: int
    faults: int = 0
    kinds: dict[str, int] = field(default_factory=dict)
    slots: int = 0
    metered_wh: int = 0
    lost_wh: int = 0
    doubled_wh: int = 0
    metered_cost: float = 0.0  # At the utility's tariffs.
    billed: float = 0.0
    mispriced: float = 0.0
    ledger_ok: bool = False
    receipts: int = 0
    traded_wh: dict[str, int] = field(default_factory=dict)  # By mechanism.
    setpoints: int = 0
    problems: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return self.ledger_ok and not (self.lost_wh or self.doubled_wh or self.mispriced or self.problems)

    def summary(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}

    def compare(self, ledger: Path, counted: Mapping[str, tuple[int, int]]) -> None:
        """Register by register, so that one's excess cannot hide another's loss."""
        with Books(ledger) as books:
            totals = books.totals()
        for member, registers in counted.items():
            entry = totals.get(member, Entry())
            for metered, booked in zip(registers, (entry.import_wh, entry.export_wh), strict=True):
                self.metered_wh += metered
                self.lost_wh += max(metered - booked, 0)
                self.doubled_wh += max(booked - metered, 0)

    def compare_money(self, ledger: Path, costs: Mapping[str, int]) -> None:
        """`costs` are in millionths: what each meter's energy came to at the tariff of its time."""
        with Books(ledger) as books:
            totals = books.totals()
        entries = {member: totals.get(member, Entry()) for member in costs}
        self.metered_cost = sum(costs.values()) / MICRO
        self.billed = sum(entry.amount for entry in entries.values()) / MICRO
        self.mispriced = sum(abs(entry.utility_only - costs[m]) for m, entry in entries.items()) / MICRO
        self.problems += [
            f"{member} pays more than the utility would have charged"
            for member, entry in entries.items()
            if entry.amount > costs[member]
        ]
        if sum(entry.local for entry in entries.values()):
            self.problems.append("what neighbours pay is not what neighbours receive")

    def audit(self, ledger: Path, key: str, states: Iterable[Path]) -> None:
        receipts = []
        for state in states:
            with closing(Store(state, read_only=True)) as store:
                receipts += [*store.receipts(), *store.recalled()]
        audit = verify(ledger, key=key, receipts=receipts)
        self.ledger_ok, self.slots, self.receipts = audit.ok, audit.slots, audit.receipts
        if audit.fault:
            self.problems.append(f"record {audit.record}: {audit.fault}")
