"""What the report and the page of credits show, in the reader's language."""

from pathlib import Path
from typing import Any

import numpy as np

from feira.files.output import write_text
from feira.studies.credits.outputs import (
    GENERATED,
    NO_SURPLUS,
    PART_MONTHS,
    PAYABLE,
    summarise_credits,
    write_tables,
)
from feira.studies.credits.study import CreditStudy
from feira.web import charts
from feira.web.charts import Figure, Series
from feira.web.language import Language, get_language
from feira.web.page import render_file

MOST_BARS = 40
MOST_LOSERS = 5
MOST_QUERIES = 10
MOST_ROWS = 200
MOST_BOOK_ROWS = 600
BEST, BASELINE = charts.GREEN, charts.GREY


def write_credits(study: CreditStudy, folder: str | Path, *, language: str = "en") -> list[str]:
    """Writes the tables, summary.json and report.html, and returns their names."""
    report = render_file("credits_report.html", language, **describe(study, get_language(language)))
    names = write_tables(study, Path(folder))
    write_text(Path(folder) / "report.html", report)
    return [*names, "report.html"]


def describe(study: CreditStudy, lang: Language) -> dict[str, Any]:
    """The template's values. They stay small however large the study, since a server keeps them."""
    summary, text, number = summarise_credits(study), lang.text, lang.number
    before, units = summary["baseline"], study.readings.units
    other = text("Present") if study.has_present else text("Pro rata")
    lapsing = [
        {unit: one["lapsed_kwh"][unit] + one["would_lapse_kwh"][unit] for unit in units}
        for one in (summary, before)
    ]
    columns = {
        text("To file (%)") if not summary["plants"] else text("Of all surplus (%)"): summary["percentages"],
        f"{other} (%)": before["percentages"],
        text("Bills"): summary["bills"],
        text("Present bills") if study.has_present else text("Bills pro rata"): before["bills"],
        text("With no exports"): summary["bills_without"],
        text("Credit left (kWh)"): summary["balance_kwh"],
        text("Would lapse (kWh)"): lapsing[0],
    }
    book = ["import_kwh", "own_kwh", "received_kwh", "used_kwh", "lapsed_kwh", "balance_kwh", "bill"]
    lists = [
        [plant, unit, number(part, 2)]
        for plant, own in (summary["plants"] or {}).items()
        for unit, part in own.items()
    ]
    warnings = [note for note in summary["notes"] if note in (GENERATED, NO_SURPLUS, PART_MONTHS, PAYABLE)]
    warnings = [*(study.street.queries[:MOST_QUERIES] if study.street else ()), *warnings]
    return {
        **{key: summary[key] for key in ("currency", "total", "total_without", "gain")},
        "name": study.street.name if study.street else "",
        "months": summary["months"],
        "has_present": study.has_present,
        "other": other,
        "baseline_total": before["total"],
        "losers": list(summary["worse_off"].items())[:MOST_LOSERS],
        "other_losers": max(0, len(summary["worse_off"]) - MOST_LOSERS),
        "lapsing": [sum(one.values()) for one in lapsing],
        "header": [text("Unit"), *columns],
        "rows": [[unit, *(number(one[unit], 2) for one in columns.values())] for unit in units[:MOST_ROWS]],
        "lists": lists[:MOST_BOOK_ROWS],
        "book": [
            [row["unit"], row["month"], *(number(row[key], 2 if key == "bill" else 1) for key in book)]
            for row in summary["book"][:MOST_BOOK_ROWS]
        ],
        "cut": len(units) > MOST_ROWS or max(len(lists), len(summary["book"])) > MOST_BOOK_ROWS,
        "most_bars": MOST_BARS if len(units) > MOST_BARS else None,
        "figures": _figures(study, summary, other, lang),
        "schemes": _schemes(summary, lang) if study.street else None,
        "warnings": list(map(text, warnings)),
        "notes": [text(note) for note in (*summary["notes"], *summary["warnings"]) if note not in warnings],
    }


def scheme_names(lang: Language) -> dict[str, str]:
    return {
        "no_scheme": lang.text("No scheme"),
        "net_metering": lang.text("Net metering"),
        "alone": lang.text("Alone"),
        "market": lang.text("Market"),
    }


def _figures(study: CreditStudy, summary: dict[str, Any], other: str, lang: Language) -> dict[str, Figure]:
    readings, text = study.readings, lang.text
    largest = np.sort(np.argsort(-readings.import_kwh.sum(axis=0), kind="stable")[:MOST_BARS])
    shown = [readings.units[at] for at in largest]
    money = text("Bills ({currency})", currency=lang.symbol(study.currency))
    books = {text("Best"): (study.best.book, BEST), other: (study.baseline.book, BASELINE)}
    shares = [(text("Best"), summary, BEST), (other, summary["baseline"], BASELINE)]
    figures = {
        "percentages": charts.bar(
            shown,
            [
                Series(name, [one["percentages"][unit] for unit in shown], colour)
                for name, one, colour in shares
            ],
            value_title=text("Of all surplus (%)"),
        ),
        "bills": charts.line(
            readings.months,
            [
                *(
                    Series(name, book.bill.sum(axis=1), colour, markers=True)
                    for name, (book, colour) in books.items()
                ),
                Series(text("With no exports"), readings.bill_without.sum(axis=1), charts.INK, "dot"),
            ],
            x_title="",
            y_title=money,
        ),
        "balance": charts.bar(
            readings.months,
            [Series(name, book.balance_kwh.sum(axis=1), colour) for name, (book, colour) in books.items()],
            value_title=text("Credit left (kWh)"),
            digits=0,
        ),
    }
    figures["bills"]["layout"]["yaxis"]["rangemode"] = "tozero"
    if schemes := summary["schemes"]:
        colours = (charts.GREY, charts.BLUE, charts.SKY, charts.LOCAL)
        series = [
            Series(name, [schemes[key]["members"][unit] for unit in shown], colour)
            for (key, name), colour in zip(scheme_names(lang).items(), colours, strict=True)
        ]
        cost = text("Cost ({currency})", currency=lang.symbol(study.currency))
        figures["schemes"] = charts.bar(shown, series, value_title=cost)
    return figures


def _schemes(summary: dict[str, Any], lang: Language) -> dict[str, Any]:
    names, schemes = scheme_names(lang), summary["schemes"]
    rows = [
        [member, *(lang.number(schemes[key]["members"][member], 2) for key in names)]
        for member in list(summary["bills"])[:MOST_ROWS]
    ]
    return {
        "totals": {key: schemes[key]["total"] for key in names},
        "header": [lang.text("Member"), *names.values()],
        "rows": [
            [lang.text("All members"), *(lang.number(schemes[key]["total"], 2) for key in names)],
            *rows,
        ],
    }
