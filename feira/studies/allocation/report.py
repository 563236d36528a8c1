"""What the allocation's report and page show: figures, charts and tables, in the reader's language."""

from itertools import accumulate
from typing import Any

from coordinator.upstream.allocation.month import Credit
from coordinator.upstream.allocation.study import Budget, Study
from feira.studies.allocation.outputs import CURRENCY, summarise
from feira.web import charts
from feira.web.charts import Figure, Series
from feira.web.language import Language, get_language
from feira.web.page import render_file

MOST_BARS = 40
MOST_ROWS = 200
OPTIMAL, PRO_RATA = charts.GREEN, charts.GREY


def render_report(study: Study, language: str) -> str:
    return render_file("allocation_report.html", language, **describe(study, get_language(language)))


def describe(study: Study, lang: Language) -> dict[str, Any]:
    """The template's values. They stay small however large the study, since a server keeps them."""
    summary = summarise(study)
    ranked = sorted(study.units, key=lambda credit: (-credit.saving_per_mwh, -credit.consumption_mwh))
    figures = {"units": _units_chart(ranked, lang)}
    if len(study.months) == 1:
        figures["merit"] = _merit_chart(ranked, study.allocatable_mwh - study.leftover_mwh, lang)
    else:
        figures["months"] = charts.bar(
            [str(month.month) for month in study.months],
            [
                Series(lang.text("Optimal"), [month.saving for month in study.months], OPTIMAL),
                Series(lang.text("Pro rata"), [month.pro_rata_saving for month in study.months], PRO_RATA),
            ],
            value_title=lang.text("Saving (R$)"),
        )
    if study.budget:
        figures |= _budget_charts(study, study.budget, lang)
    return {
        "summary": summary
        | {
            "units": summary["units"][:MOST_ROWS],
            "months": [month | {"units": []} for month in summary["months"]],
        },
        "unit_count": len(study.units),
        "most_bars": MOST_BARS,
        "decimals": study.decimals,
        "currency": CURRENCY,
        "figures": figures,
        "notes": [lang.text(note.wording, **note.values) for note in study.notes],
    }


def _units_chart(ranked: list[Credit], lang: Language) -> Figure:
    largest = set(sorted(ranked, key=lambda credit: -credit.consumption_mwh)[:MOST_BARS])
    shown = [credit for credit in ranked if credit in largest]
    return charts.bar(
        [credit.unit for credit in shown],
        [
            Series(lang.text("Optimal"), [credit.allocated_mwh for credit in shown], OPTIMAL),
            Series(lang.text("Pro rata"), [credit.pro_rata_mwh for credit in shown], PRO_RATA),
        ],
        value_title=lang.text("Credited energy (MWh)"),
        category_title=lang.text("Unit"),
    )


def _merit_chart(ranked: list[Credit], allocated_mwh: float, lang: Language) -> Figure:
    tiers: dict[float, float] = {}
    for credit in ranked:
        tiers[credit.saving_per_mwh] = tiers.get(credit.saving_per_mwh, 0) + credit.consumption_mwh
    figure = charts.step(
        [0, *accumulate(tiers.values())],
        [Series(lang.text("Saving per MWh"), list(tiers), charts.BLUE, fill=True)],
        x_title=lang.text("Consumption, best units first (MWh)"),
        y_title=lang.text("Saving (R$/MWh)"),
    )
    return charts.mark(figure, lang.text("Energy allocated"), x=allocated_mwh)


def _budget_charts(study: Study, budget: Budget, lang: Language) -> dict[str, Figure]:
    saving, gain = budget.saving, budget.saving - budget.pro_rata_saving
    saving_title, gain_title = lang.text("Saving (R$)"), lang.text("Gain over pro rata (R$)")
    whole = lang.text("Whole period")
    figures = {
        "total_saving": charts.box({whole: saving.sum(axis=0)}, value_title=saving_title, colour=OPTIMAL),
        "total_gain": charts.box({whole: gain.sum(axis=0)}, value_title=gain_title),
    }
    if len(study.months) > 1:
        names = [str(month.month) for month in study.months]
        by_month = dict(zip(names, saving, strict=True))
        figures["monthly_saving"] = charts.box(by_month, value_title=saving_title, colour=OPTIMAL)
        figures["monthly_gain"] = charts.box(dict(zip(names, gain, strict=True)), value_title=gain_title)
    return figures
