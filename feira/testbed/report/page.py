"""The reports: each is one HTML file that works offline and opens with the answer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from feira.web import charts
from feira.web.language import Language, get_language
from feira.web.page import render_file

if TYPE_CHECKING:
    from feira.testbed.result import Result


# Below half a cent, a difference is rounding.
_NOTHING = 0.005
_MOST_BREACHES = 5000


@dataclass(frozen=True)
class Bill:
    member: str
    alone: float
    market: float
    utility_only: float

    @property
    def saving(self) -> float:
        return self.alone - self.market


def render_report(result: "Result", language: str = "en") -> str:
    """The report of one run of `simulate` or `clear`."""
    # An auction's report needs no pandas, so the tables' readers load only here.
    from feira.testbed.report.charts import RunCharts

    lang, summary = get_language(language), result.summary
    run, bills = RunCharts(result, lang), _bills(summary)
    worse_off, above_utility = set(summary["worse_off"]), set(summary["above_utility"])
    breaches = run.breaches()
    worst = sorted(breaches, key=lambda breach: -abs(breach.worst_kw))[:_MOST_BREACHES]
    return render_file(
        "report.html",
        language,
        summary=summary,
        headline=f"{_outcome(summary, lang)}{_losers(summary, lang)}",
        period=_period(summary, lang),
        saving=_saving(summary),
        queries=_queries([summary], lang),
        bills=bills,
        losers=[bill for bill in reversed(bills) if bill.member in worse_off],
        above_utility=[bill for bill in bills if bill.member in above_utility],
        savings_chart=run.savings({bill.member: bill.saving for bill in bills}),
        run=run,
        breaches=sorted(worst, key=lambda breach: breach.start),
        breaches_left_out=len(breaches) - len(worst),
    )


def render_comparison(results: Mapping[str, "Result"], language: str = "en") -> str:
    """One community under several sets of rules, each under its label."""
    if not results:
        raise ValueError("there is nothing to compare")
    lang = get_language(language)
    _ = lang.text
    summaries = {label: result.summary for label, result in results.items()}
    savings = {label: _saving(summary) for label, summary in summaries.items()}
    bills = {label: {bill.member: bill for bill in _bills(summary)} for label, summary in summaries.items()}
    winner = max(savings, key=savings.__getitem__)
    best = summaries[winner]
    saving_title = _("Saving ({currency})", currency=lang.symbol(best["currency"]))
    shares = [100 * (summary["local_share"] or 0) for summary in summaries.values()]
    spread = {label: [bill.saving for bill in own.values()] for label, own in bills.items()}
    warnings: dict[str, list[str]] = {}
    for label, summary in summaries.items():
        for warning in summary["warnings"]:
            warnings.setdefault(warning, []).append(label)
    saved = charts.Series(_("Saving"), savings.values(), list(map(charts.gain_colour, savings.values())))
    return render_file(
        "comparison.html",
        language,
        summary=best,
        headline=_("“{label}” does best.", label=winner) + f" {_outcome(best, lang)}{_losers(best, lang)}",
        period=_period(best, lang),
        summaries=summaries,
        savings=savings,
        warnings=warnings,
        queries=_queries(summaries.values(), lang),
        bills=bills,
        members=list(dict.fromkeys(member for label in (winner, *bills) for member in bills[label])),
        savings_chart=charts.bar(savings, [saved], value_title=saving_title, horizontal=True),
        share_chart=charts.bar(
            summaries,
            [charts.Series(_("Local share"), shares, charts.LOCAL)],
            value_title=_("Local share (%)"),
            horizontal=True,
            digits=1,
        ),
        spread_chart=charts.box(spread, value_title=saving_title, colour=charts.LOCAL),
    )


def _queries(summaries: Iterable[Mapping[str, Any]], lang: Language) -> dict[str, str]:
    """From each query's English text to that in the page's language."""
    from feira.files.market.queries import WORDINGS

    def shown(value: object) -> object:
        return (
            lang.number(value, len(f"{value:.9f}".rstrip("0").partition(".")[2]))
            if isinstance(value, float)
            else value
        )

    return {
        query["text"]: lang.text(WORDINGS[query["kind"]], **{k: shown(v) for k, v in query["values"].items()})
        for summary in summaries
        for query in summary.get("queries", ())
    }


def _bills(summary: Mapping[str, Any]) -> list[Bill]:
    """Largest saving first."""
    bills = (
        Bill(member, bill["alone"], bill["market"], bill["utility_only"])
        for member, bill in summary["bills"].items()
    )
    return sorted(bills, key=lambda bill: -bill.saving)


def _saving(summary: Mapping[str, Any]) -> float:
    return float(summary["cost"]["alone"] - summary["cost"]["market"])


def _outcome(summary: Mapping[str, Any], lang: Language) -> str:
    _, saving, alone = lang.text, _saving(summary), summary["cost"]["alone"]
    minutes = summary["slots"] * summary["slot_minutes"]
    if minutes >= 47 * 60:
        span = _("{count} days", count=lang.number(minutes / 1440))
    elif minutes >= 120 or minutes == 60:
        span = lang.plural(round(minutes / 60), "{count} hour", "{count} hours")
    else:
        span = _("{count} minutes", count=minutes)
    amount = lang.money(abs(saving), summary["currency"])
    # A share means nothing for a community that earns more than it spends.
    if abs(saving) < alone:
        amount += f" ({lang.percent(abs(saving) / alone, 1 if abs(saving) < alone / 10 else 0)})"
    if saving >= _NOTHING:
        return _("The community saves {amount} in {span}", amount=amount, span=span)
    if saving <= -_NOTHING:
        return _("The community loses {amount} in {span}", amount=amount, span=span)
    return _("The community neither saves nor loses in {span}", span=span)


def _losers(summary: Mapping[str, Any], lang: Language) -> str:
    bills = summary["bills"]
    losses = [bills[member]["market"] - bills[member]["alone"] for member in summary["worse_off"]]
    if not losses:
        return lang.text(", and nobody is worse off.")
    return lang.plural(
        len(losses),
        "; one member is worse off, by {amount}.",
        "; {count} members are worse off, by up to {amount}.",
        amount=lang.money(max(losses), summary["currency"]),
    )


def _period(summary: Mapping[str, Any], lang: Language) -> str:
    first = datetime.fromisoformat(summary["start"]).date()
    # The end is the first moment after the run: usually the next day's midnight.
    last = (datetime.fromisoformat(summary["end"]) - timedelta(seconds=1)).date()
    if last <= first:
        return lang.date(first)
    return lang.text("{first} to {last}", first=lang.date(first), last=lang.date(last))
