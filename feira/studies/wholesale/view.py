"""A study's results in words, tables and charts. The report, the page and the terminal all show this."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from feira.web.charts import Figure
from feira.web.language import Language

# The server unpickles views from its workers, and should not load the solvers to do so.
if TYPE_CHECKING:
    from coordinator.upstream.contracts.equilibrium import Equilibrium
    from coordinator.upstream.contracts.programme import Interval
    from coordinator.upstream.studies import About

MILLION = 1e6


@dataclass(frozen=True)
class Chart:
    title: str
    figure: Figure


@dataclass(frozen=True)
class Section:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    charts: list[Chart] = field(default_factory=list)
    text_columns: int = 1
    detail: bool = False
    """Left out of the terminal's summary."""


@dataclass(frozen=True)
class View:
    name: str
    subtitle: str
    headline: str
    generated: str
    """Says so, if the scenarios are."""
    warnings: list[str]
    tiles: list[tuple[str, str, str]]
    """Label, figure and note."""
    sections: list[Section]
    proof: str


class Wording:
    """Figures with their units and ranges, in one language and currency."""

    def __init__(self, about: About, lang: Language, typical: Equilibrium) -> None:
        self.about, self.lang = about, lang
        self.currency = lang.symbol(about.currency)
        self.per_mwh = f"{self.currency}/MWh"
        largest = max(abs(agent.value) for agent in typical.agents.values())
        self.in_millions = largest >= 1000 * MILLION
        self.mw_digits = 0 if typical.volume_mw >= 5000 else 2

    def price(self, value: float | None) -> str:
        return self.lang.number(value, 2) + ("" if value is None else f" {self.per_mwh}")

    def mw(self, value: float | None, interval: Interval | None = None) -> str:
        return self.with_range(self.lang.number(value, self.mw_digits), interval, self.mw_digits)

    def range(self, interval: Interval | None, digits: int = 2) -> str:
        """Nothing, if it is one point."""
        if interval is None or (interval[0] is not None and interval[0] == interval[1]):
            return ""
        low, high = (self.lang.number(end, digits) for end in interval)
        if low == high:
            low, high = (self.lang.number(end, 6) for end in interval)
        if interval[0] is None:
            return self.lang.text("any") if interval[1] is None else self.lang.text("up to {high}", high=high)
        if interval[1] is None:
            return self.lang.text("{low} or more", low=low)
        return self.lang.text("{first} to {last}", first=low, last=high)

    def with_range(self, text: str, interval: Interval | None, digits: int = 2) -> str:
        span = self.range(interval, digits)
        if interval and interval[1] is None and self.lang.number(interval[0], digits) == text:
            return span
        return f"{text} ({span})" if span else text

    def proof(self, equilibria: list[Equilibrium]) -> str:
        text = self.lang.text
        gain = self.lang.money(max(one.max_deviation_gain or 0 for one in equilibria), self.about.currency)
        if any(one.verified is False for one in equilibria):
            return text("The check failed: not every result here is an equilibrium. See the warnings.")
        if any(one.verified is None for one in equilibria):
            return text(
                "Where the contract price was given, only migration was checked. "
                "The largest gain from deviating is {gain}.",
                gain=gain,
            )
        return text(
            "Each agent's own problem was solved again at these prices. "
            "The largest gain from deviating is {gain}.",
            gain=gain,
        )

    def view(
        self,
        headline: str,
        tiles: list[tuple[str, str, str]],
        sections: list[Section],
        warnings: list[str],
        equilibria: list[Equilibrium],
    ) -> View:
        lang = self.lang
        scenarios = lang.plural(self.about.scenarios, "{count} scenario", "{count} scenarios")
        periods = lang.plural(len(self.about.periods), "{count} period", "{count} periods")
        generated = lang.text("These scenarios are generated. They show the model, not the market.")
        return View(
            name=self.about.name,
            subtitle=f"{scenarios}, {periods}",
            headline=headline,
            generated=generated if self.about.generated else "",
            warnings=warnings,
            tiles=tiles,
            sections=sections,
            proof=self.proof(equilibria),
        )
