"""Ranks runs by their cost, and measures them all against one baseline.

A run's own saving is against its own tariff and devices with no market, so a dearer tariff saves more. That
says what a market is worth there, and nothing about which run to choose.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from protocol.errors import InputError

Summary = Mapping[str, Any]

ALONE = "alone"
YEAR = timedelta(days=365)
CENT = 0.01

OTHER_CURRENCIES = "The runs are in different currencies, so they are not ranked."
OTHER_PERIODS = (
    "The runs cover different periods, so they are not ranked. Choose one with --start and --days."
)
OTHER_MEMBERS = "No member is in every run, so they are not ranked."
SOME_MEMBERS = "The runs have different members. Costs count only those who are in every run."
OWN_DEVICES = (
    "The baseline already has the devices of a file with an investment, so what they save by themselves "
    "pays nothing back. To count that, name a file without them as the baseline."
)


@dataclass(frozen=True)
class Baseline:
    label: str
    alone: bool  # That run's homes and tariff, with no market.

    @classmethod
    def named(cls, name: str | None, labels: Collection[str]) -> "Baseline":
        """`name` is a label, or a label and ":alone". By default it is the first run, alone."""
        if name in labels:
            return cls(str(name), alone=False)
        if name in (None, ALONE):
            return cls(next(iter(labels)), alone=True)
        if (label := str(name).removesuffix(f":{ALONE}")) in labels:
            return cls(label, alone=True)
        raise InputError(
            f"the baseline {name!r} is none of the runs",
            remedy=f"Name one of {', '.join(map(repr, labels))}, and add :{ALONE} for no market.",
        )


@dataclass(frozen=True)
class Standing:
    costs: dict[str, float]  # By member.
    before: dict[str, float]  # The same, in the baseline.
    investment: float | None  # Beyond the baseline's.
    length: timedelta

    @property
    def cost(self) -> float:
        return sum(self.costs.values())

    @property
    def saving(self) -> float:
        return sum(self.savings.values())

    @property
    def savings(self) -> dict[str, float]:
        return {member: self.before[member] - cost for member, cost in self.costs.items()}

    @property
    def losses(self) -> dict[str, float]:
        return {member: -saving for member, saving in self.savings.items() if saving < -CENT}

    @property
    def payback_years(self) -> float | None:
        """With no interest. None without an investment, and for one that never pays back."""
        if self.investment is None or self.saving < CENT:
            return None
        return self.investment / self.saving * (self.length / YEAR)

    @property
    def extrapolated(self) -> bool:
        # A year that begins and ends under different clocks may lack an hour.
        return self.payback_years is not None and self.length < YEAR - timedelta(hours=1)


@dataclass(frozen=True)
class Standings:
    """Runs that cannot be compared have no `baseline`, and each stands against itself with no market."""

    baseline: Baseline | None
    runs: dict[str, Standing]
    notes: list[str]

    @property
    def order(self) -> list[str]:
        """The cheapest first."""
        return sorted(self.runs, key=lambda label: self.rank(label) or 0)

    @property
    def winner(self) -> str | None:
        return self.order[0] if self.baseline else None

    def rank(self, label: str) -> int | None:
        """Runs that cost the same, to the cent, share a rank."""
        own = round(self.runs[label].cost, 2)
        return 1 + sum(round(run.cost, 2) < own for run in self.runs.values()) if self.baseline else None


def rank_runs(summaries: Mapping[str, Summary], baseline: str | None = None) -> Standings:
    if not summaries:
        raise ValueError("there is nothing to compare")
    chosen, runs = Baseline.named(baseline, summaries), summaries.values()
    reference = summaries[chosen.label]
    members = [member for member in reference["bills"] if all(member in run["bills"] for run in runs)]
    obstacles = {
        OTHER_CURRENCIES: len({run["currency"] for run in runs}) > 1,
        OTHER_PERIODS: len(set(map(_span, runs))) > 1,
        OTHER_MEMBERS: not members,
    }
    if any(obstacles.values()):
        apart = {label: _standing(run, run, run["bills"], alone=True) for label, run in summaries.items()}
        return Standings(None, apart, [note for note, due in obstacles.items() if due])
    notes = {
        SOME_MEMBERS: any(len(run["bills"]) > len(members) for run in runs),
        OWN_DEVICES: chosen.alone and reference.get("investment"),
    }
    return Standings(
        chosen,
        {label: _standing(run, reference, members, alone=chosen.alone) for label, run in summaries.items()},
        [note for note, due in notes.items() if due],
    )


def _standing(run: Summary, reference: Summary, members: Collection[str], *, alone: bool) -> Standing:
    start, end = _span(run)
    extra = (run.get("investment") or 0) - (0 if alone else reference.get("investment") or 0)
    return Standing(
        {member: run["bills"][member]["market"] for member in members},
        {member: reference["bills"][member]["alone" if alone else "market"] for member in members},
        extra if extra > 0 else None,
        end - start,
    )


def _span(run: Summary) -> tuple[datetime, datetime]:
    return datetime.fromisoformat(run["start"]), datetime.fromisoformat(run["end"])
