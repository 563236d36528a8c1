"""What is asked of a group of units: the best percentages, and the books under them and under the present."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from feira.studies.credits.book import Filing, Month, Readings, keep_book, would_lapse_kwh
from feira.studies.credits.percentages import best_filing, pro_rata
from feira.studies.credits.reader import read_present, read_readings
from protocol.model import Vector


@dataclass(frozen=True)
class Outcome:
    filing: Filing
    book: Month
    would_lapse_kwh: Vector


@dataclass(frozen=True)
class Street:
    """What a simulated community's members pay under other schemes, in the order of the units."""

    name: str
    currency: str
    generated: bool
    whole_months: bool
    device_cost: Vector
    """Wear, fuel and comfort with no market, which `alone` holds too."""
    alone: Vector
    market: Vector
    warnings: list[str] = field(default_factory=list)
    queries: list[str] = field(default_factory=list)  # Those of the warnings that cast doubt on the result.


@dataclass(frozen=True)
class CreditStudy:
    readings: Readings
    best: Outcome
    baseline: Outcome
    has_present: bool
    """Otherwise the baseline is pro rata."""
    street: Street | None = None

    @property
    def currency(self) -> str:
        return self.street.currency if self.street else "BRL"

    def schemes(self) -> dict[str, Vector]:
        """Each member's whole cost under each scheme. Empty for a table of bills."""
        if not self.street:
            return {}
        devices = self.street.device_cost
        return {
            "no_scheme": np.sum(self.readings.bill_without, axis=0) + devices,
            "net_metering": np.sum(self.best.book.bill, axis=0) + devices,
            "alone": self.street.alone,
            "market": self.street.market,
        }


def solve_credits(table: str | Path, *, present: str | Path | None = None) -> CreditStudy:
    """Solves a table of monthly bills. `present` is a table of the percentages that are filed now."""
    readings = read_readings(table)
    return study_credits(readings, read_present(present, readings) if present else None)


def study_credits(readings: Readings, present: Filing | None = None) -> CreditStudy:
    def outcome(filing: Filing) -> Outcome:
        book = keep_book(readings, filing)
        return Outcome(filing, book, would_lapse_kwh(readings, filing, book))

    baseline = present or pro_rata(readings)
    return CreditStudy(readings, outcome(best_filing(readings, baseline)), outcome(baseline), bool(present))
