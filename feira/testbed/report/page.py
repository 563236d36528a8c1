"""The reports: each is one HTML file that works offline and opens with the answer."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from feira.testbed.comparing.standings import Standings, rank_runs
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
    saving = float(summary["cost"]["alone"] - summary["cost"]["market"])
    losses = [-bill.saving for bill in bills if bill.member in worse_off]
    breaches = run.breaches()
    worst = sorted(breaches, key=lambda breach: -abs(breach.worst_kw))[:_MOST_BREACHES]
    return render_file(
        "report.html",
        language,
        summary=summary,
        headline=_outcome(summary, saving, summary["cost"]["alone"], lang) + _losers(summary, losses, lang),
        period=_period(summary, lang),
        saving=saving,
        queries=_queries([summary], lang),
        bills=bills,
        losers=[bill for bill in reversed(bills) if bill.member in worse_off],
        above_utility=[bill for bill in bills if bill.member in above_utility],
        savings_chart=run.savings({bill.member: bill.saving for bill in bills}),
        run=run,
        breaches=sorted(worst, key=lambda breach: breach.start),
        breaches_left_out=len(breaches) - len(worst),
    )


def render_comparison(
    results: Mapping[str, "Result"], language: str = "en", baseline: str | None = None
) -> str:
    """Several runs, each under its label, against one baseline."""
    from feira.testbed.report.overlays import overlays

    lang = get_language(language)
    _ = lang.text
    summaries = {label: result.summary for label, result in results.items()}
    standings = rank_runs(summaries, baseline)
    order, runs = standings.order, standings.runs
    first = summaries[order[0]]
    saving_title = _("Saving ({currency})", currency=lang.symbol(first["currency"]))
    shares = [100 * (summaries[label]["local_share"] or 0) for label in order]
    warnings: dict[str, list[str]] = {}
    for label, summary in summaries.items():
        for warning in summary["warnings"]:
            warnings.setdefault(warning, []).append(label)
    savings = {label: run.savings for label, run in runs.items()}
    totals = [runs[label].saving for label in order]
    saved = charts.Series(_("Saving"), totals, list(map(charts.gain_colour, totals)))
    largest_first = (sorted(savings[label], key=savings[label].__getitem__, reverse=True) for label in order)
    return render_file(
        "comparison.html",
        language,
        summary=first,
        headline=_verdict(standings, first, lang),
        period=_period(first, lang),
        summaries=summaries,
        standings=standings,
        savings=savings,
        losses={label: run.losses for label, run in runs.items()},
        warnings=warnings,
        queries=_queries(summaries.values(), lang),
        members=list(dict.fromkeys(member for own in largest_first for member in own)),
        savings_chart=charts.bar(order, [saved], value_title=saving_title, horizontal=True),
        share_chart=charts.bar(
            order,
            [charts.Series(_("Local share"), shares, charts.LOCAL)],
            value_title=_("Local share (%)"),
            horizontal=True,
            digits=1,
        ),
        spread_chart=charts.box(
            {label: own.values() for label, own in savings.items()},
            value_title=saving_title,
            colour=charts.LOCAL,
        ),
        overlays=overlays(results, lang) if standings.baseline else None,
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


def _verdict(standings: Standings, summary: Mapping[str, Any], lang: Language) -> str:
    if not standings.baseline:
        return lang.text("These runs cannot be ranked.")
    label = standings.order[0]
    if label == standings.baseline.label and not standings.baseline.alone:
        return lang.text("Nothing costs less than the baseline, “{label}”.", label=label)
    best = standings.runs[label]
    outcome = _outcome(summary, best.saving, best.cost + best.saving, lang)
    losers = _losers(summary, best.losses.values(), lang)
    return lang.text("“{label}” does best.", label=label) + f" {outcome}{losers}"


def _bills(summary: Mapping[str, Any]) -> list[Bill]:
    """Largest saving first."""
    bills = (
        Bill(member, bill["alone"], bill["market"], bill["utility_only"])
        for member, bill in summary["bills"].items()
    )
    return sorted(bills, key=lambda bill: -bill.saving)


def _outcome(summary: Mapping[str, Any], saving: float, before: float, lang: Language) -> str:
    _ = lang.text
    minutes = summary["slots"] * summary["slot_minutes"]
    if minutes >= 47 * 60:
        span = _("{count} days", count=lang.number(minutes / 1440))
    elif minutes >= 120 or minutes == 60:
        span = lang.plural(round(minutes / 60), "{count} hour", "{count} hours")
    else:
        span = _("{count} minutes", count=minutes)
    amount = lang.money(abs(saving), summary["currency"])
    # A share means nothing for a community that earns more than it spends.
    if abs(saving) < before:
        amount += f" ({lang.percent(abs(saving) / before, 1 if abs(saving) < before / 10 else 0)})"
    if saving >= _NOTHING:
        return _("The community saves {amount} in {span}", amount=amount, span=span)
    if saving <= -_NOTHING:
        return _("The community loses {amount} in {span}", amount=amount, span=span)
    return _("The community neither saves nor loses in {span}", span=span)


def _losers(summary: Mapping[str, Any], losses: Collection[float], lang: Language) -> str:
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
