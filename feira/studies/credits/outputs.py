"""A study of credits for programs and for spreadsheets, with money to the cent and energy to the Wh."""

from pathlib import Path
from typing import Any

import numpy as np

from feira.files.output import write_csv, write_json
from feira.studies.credits.book import Filing
from feira.studies.credits.percentages import CENT, may_file_apart, merged
from feira.studies.credits.study import CreditStudy, Outcome
from protocol.model import Vector

LEFT_OUT = "Taxes on compensated energy, street lighting and time-of-use conversion are left out."
NO_SURPLUS = "No unit exports more than it imports in any month, so the percentages change nothing."
ONE_LIST = (
    "With so many plants and units, one list was sought for all plants. Lists of their own might save more."
)
PAYABLE = (
    "In Brazil the market is payable only behind one connection. Its costs and those alone have no minimum "
    "bill, and earn the tariff's selling price for exports."
)
UNPAID = (
    "Under net metering a roof's surplus goes to the neighbours, and what they pay for it is not counted."
)
PART_MONTHS = (
    "The period does not cover whole months, so the minimum is cut in proportion to the days covered."
)
HINDSIGHT = "The percentages are fitted to these months. In other months they will gain more or less."
GENERATED = "These homes are generated, not measured."


def notes_on(study: CreditStudy) -> list[str]:
    readings, street = study.readings, study.street
    applies = {
        GENERATED: street and street.generated,
        NO_SURPLUS: not len(readings.plants),
        ONE_LIST: len(readings.plants) > 1 and not may_file_apart(readings),
        PART_MONTHS: street and not street.whole_months,
        PAYABLE: street,
        UNPAID: street,
        HINDSIGHT: study.best.filing is not study.baseline.filing,
        LEFT_OUT: True,
    }
    return [note for note, due in applies.items() if due]


def summarise_credits(study: CreditStudy) -> dict[str, Any]:
    """What `feira credits --json` prints."""
    readings, best = study.readings, study.best
    ours, baseline = _outcome(study, best), _outcome(study, study.baseline)
    figures = {
        "import_kwh": readings.import_kwh,
        "export_kwh": readings.export_kwh,
        "own_kwh": readings.own_kwh,
        **best.book._asdict(),
        "bill_without": readings.bill_without,
    }
    cells = [
        _rounded(values.T.ravel(), 3 if name.endswith("_kwh") else 2) for name, values in figures.items()
    ]
    keys = [(unit, month) for unit in readings.units for month in readings.months]
    schemes = {name: _rounded(costs, 2) for name, costs in study.schemes().items()}
    return {
        "currency": study.currency,
        "months": readings.months,
        **ours,
        "total_without": round(float(readings.bill_without.sum()), 2),
        "bills_without": dict(
            zip(readings.units, _rounded(readings.bill_without.sum(axis=0), 2), strict=True)
        ),
        "gain": round(baseline["total"] - ours["total"], 2),
        "worse_off": dict(sorted(_losses(ours["bills"], baseline["bills"]), key=lambda loss: -loss[1])),
        "baseline": {"kind": "present" if study.has_present else "pro_rata", **baseline},
        "book": [
            {"unit": unit, "month": month, **dict(zip(figures, row, strict=True))}
            for (unit, month), *row in zip(keys, *cells, strict=True)
        ],
        "schemes": {
            name: {"total": round(sum(costs), 2), "members": dict(zip(readings.units, costs, strict=True))}
            for name, costs in schemes.items()
        }
        or None,
        "notes": notes_on(study),
        "warnings": study.street.warnings if study.street else [],
    }


def write_tables(study: CreditStudy, folder: Path) -> list[str]:
    """Returns the files' names."""
    summary, readings = summarise_credits(study), study.readings
    lists = summary["plants"] or {"": summary["percentages"]}
    first = 0 if summary["plants"] else 1
    tables: dict[str, tuple[list[str], list[list[Any]]]] = {
        "percentages.csv": (
            ["plant", "unit", "percent"][first:],
            [
                [plant, unit, f"{part:.2f}"][first:]
                for plant, own in lists.items()
                for unit, part in own.items()
            ],
        ),
        "book.csv": (list(summary["book"][0]), [list(row.values()) for row in summary["book"]]),
    }
    if schemes := summary["schemes"]:
        rows = [[unit, *(one["members"][unit] for one in schemes.values())] for unit in readings.units]
        tables["schemes.csv"] = ["member", *schemes], rows
        names = ["import_kwh", "export_kwh", "minimum_kwh", "price", "credit_charge"]
        tables["table.csv"] = (
            ["unit", "month", *names],
            [
                [unit, month, *(f"{getattr(readings, name)[row, column]:.6f}" for name in names)]
                for column, unit in enumerate(readings.units)
                for row, month in enumerate(readings.months)
            ],
        )
    for name, (header, rows) in tables.items():
        write_csv(folder / name, header, rows)
    write_json(folder / "summary.json", summary)
    return [*tables, "summary.json"]


def _outcome(study: CreditStudy, outcome: Outcome) -> dict[str, Any]:
    readings, book, filing = study.readings, outcome.book, outcome.filing

    def by_unit(values: Vector, digits: int) -> dict[str, float]:
        return dict(zip(readings.units, _rounded(values, digits), strict=True))

    return {
        "total": round(float(book.bill.sum()), 2),
        "percentages": by_unit(merged(readings, filing).lists[0] / 100, 2),
        "plants": _own_lists(study, filing),
        "bills": by_unit(book.bill.sum(axis=0), 2),
        "balance_kwh": by_unit(book.balance_kwh[-1], 3),
        "lapsed_kwh": by_unit(book.lapsed_kwh.sum(axis=0), 3),
        "would_lapse_kwh": by_unit(outcome.would_lapse_kwh, 3),
    }


def _losses(bills: dict[str, float], before: dict[str, float]) -> list[tuple[str, float]]:
    """The least sum of bills is not the least for everyone."""
    more = ((unit, round(bill - before[unit], 2)) for unit, bill in bills.items())
    return [(unit, amount) for unit, amount in more if amount > CENT]


def _own_lists(study: CreditStudy, filing: Filing) -> dict[str, dict[str, float]] | None:
    """None where all plants file the same."""
    units = study.readings.units
    if len(filing.lists) == 1:
        return None
    return {
        units[plant]: {unit: part / 100 for unit, part in zip(units, parts.tolist(), strict=True) if part}
        for plant, parts in zip(study.readings.plants, filing.lists[filing.filed_by], strict=True)
    }


def _rounded(values: Vector, digits: int) -> list[float]:
    return list((np.round(values, digits) + 0.0).tolist())
