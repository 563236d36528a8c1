"""Writes an allocation for programs and for spreadsheets, and the empty workbook that an analyst fills in."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coordinator.upstream.allocation.month import Allocation, Credit, Floats
from coordinator.upstream.allocation.study import Budget, Proposal, Study
from feira.files.output import write_csv, write_json, write_xlsx
from protocol.errors import InputError

CURRENCY = "BRL"

_TEMPLATES = {
    "en": {
        "plants": ["plant", "generation_mwh", "share", "sold_mwh", "spe"],
        "units": ["unit", "consumption_mwh", "tariff_brl_mwh", "self_producer_tariff_brl_mwh", "demand_mw"],
    },
    "pt-BR": {
        "usinas": ["Usina", "Geração (MWh)", "Participação", "Vendido (MWh)", "SPE"],
        "unidades": ["Unidade", "Consumo (MWh)", "Tarifa (R$/MWh)", "Tarifa APE (R$/MWh)", "Demanda (MW)"],
    },
}
_MONTH = {"en": "month", "pt-BR": "Mês"}


def write_template(path: Path, language: str) -> None:
    if path.suffix.lower() != ".xlsx":
        raise InputError("the template is a workbook", file=path, remedy="Give a name that ends in .xlsx.")
    if path.exists():
        raise InputError("this file exists, and may hold your work", file=path, remedy="Give another name.")
    write_xlsx(
        path, {name: ([_MONTH[language], *header], []) for name, header in _TEMPLATES[language].items()}
    )


def summarise(study: Study) -> dict[str, Any]:
    """Money is rounded to the cent, and energy to the Wh."""
    return {
        "currency": CURRENCY,
        **_totals(study.months),
        "units": [_credit(credit) for credit in study.units],
        "months": [
            {"month": month.month, **_totals([month]), "units": [_credit(credit) for credit in month.units]}
            for month in study.months
        ],
        "budget": _budget(study, study.budget) if study.budget else None,
        "proposed": _proposal(study, study.proposal) if study.proposal else None,
        "notes": [str(note) for note in study.notes],
    }


def write_tables(study: Study, folder: Path) -> None:
    summary = summarise(study)
    months = summary["months"]
    credits = [{"month": month["month"], **credit} for month in months for credit in month["units"]]
    declared = ["month", "unit", "percent", "allocated_mwh"][0 if months[0]["month"] else 1 :]
    sheets = {
        "declaration": _sheet(credits, declared),
        "units": _sheet(summary["units"]),
        "months": _sheet([*months, {**summary, "month": "total"}], [k for k in months[0] if k != "units"]),
    }
    if budget := summary["budget"]:
        sheets["budget"] = _sheet([
            {"month": part["month"], "quantity": name, **part[name]}
            for part in [*budget["months"], {**budget, "month": "total"}]
            for name in ("saving", "pro_rata_saving", "gain")
        ])  # fmt: skip
    if proposed := summary["proposed"]:
        sheets["proposed"] = _sheet([*proposed["months"], {**proposed, "month": "total"}])
    if study.notes:
        sheets["notes"] = (["note"], [[note] for note in summary["notes"]])
    write_xlsx(folder / "declaration.xlsx", sheets)
    for credit in credits:  # In full, and never as 1e-05.
        credit["percent"] = f"{credit['percent']:.{study.decimals}f}"
        credit["allocated_mwh"] = f"{credit['allocated_mwh']:.6f}"
    write_csv(folder / "declaration.csv", *_sheet(credits, declared))
    write_json(folder / "summary.json", summary)


def _sheet(rows: Sequence[dict[str, Any]], header: Sequence[str] = ()) -> tuple[list[str], list[list[Any]]]:
    names = list(header or rows[0])
    return names, [[row[name] for name in names] for row in rows]


def _totals(months: Sequence[Allocation]) -> dict[str, Any]:
    def total(name: str, digits: int = 6) -> float:
        return round(math.fsum(getattr(month, name) for month in months), digits)

    saving, pro_rata = total("saving", 2), total("pro_rata_saving", 2)
    only = months[0] if len(months) == 1 else None
    energies = (
        "allocatable_mwh", "spe_mwh", "other_mwh", "leftover_mwh", "leftover_spe_mwh", "leftover_other_mwh",
    )  # fmt: skip
    return {
        **{name: total(name) for name in energies},
        "saving": saving,
        "pro_rata_saving": pro_rata,
        "gain": round(saving - pro_rata, 2),
        "gain_percent": round(100 * (saving - pro_rata) / pro_rata, 2) if pro_rata > 0 else None,
        "worth_per_mwh": only.worth_per_mwh if only else None,
        "spe_worth_per_mwh": only.spe_worth_per_mwh if only else None,
    }


def _credit(credit: Credit) -> dict[str, Any]:
    return {
        "unit": credit.unit,
        "allocated_mwh": round(credit.allocated_mwh, 6),
        "percent": credit.percent,
        "spe_mwh": round(credit.spe_mwh, 6),
        "other_mwh": round(credit.other_mwh, 6),
        "consumption_mwh": round(credit.consumption_mwh, 6),
        "saving_per_mwh": credit.saving_per_mwh,
        "saving": round(credit.saving, 2),
        "pro_rata_mwh": round(credit.pro_rata_mwh, 6),
        "pro_rata_saving": round(credit.pro_rata_saving, 2),
    }


def _budget(study: Study, budget: Budget) -> dict[str, Any]:
    def spreads(saving: Floats, pro_rata: Floats) -> dict[str, Any]:
        return {
            "saving": spread(saving),
            "pro_rata_saving": spread(pro_rata),
            "gain": spread(saving - pro_rata),
        }

    return {
        "draws": budget.uncertainty.draws,
        "spread_percent": budget.uncertainty.spread_percent,
        "seed": budget.uncertainty.seed,
        **spreads(budget.saving.sum(axis=0), budget.pro_rata_saving.sum(axis=0)),
        "months": [
            {"month": month.month, **spreads(saving, pro_rata)}
            for month, saving, pro_rata in zip(
                study.months, budget.saving, budget.pro_rata_saving, strict=True
            )
        ],
    }


def spread(draws: Floats) -> dict[str, float]:
    levels = {"min": 0, "p5": 5, "q1": 25, "median": 50, "q3": 75, "p95": 95, "max": 100}
    figures = dict(zip(levels, np.percentile(draws, list(levels.values())), strict=True))
    return {name: round(float(value), 2) + 0.0 for name, value in {**figures, "mean": draws.mean()}.items()}


def _proposal(study: Study, proposal: Proposal) -> dict[str, Any]:
    def figures(mwh: float, worth: float) -> dict[str, Any]:
        per_mwh = round(worth / mwh, 2) if mwh else None
        return {"offered_mwh": round(mwh, 6), "worth": round(worth, 2) + 0.0, "worth_per_mwh": per_mwh}

    return {
        "plants": list(proposal.plants),
        **figures(math.fsum(proposal.offered_mwh), math.fsum(proposal.worth)),
        "months": [
            {"month": month.month, **figures(mwh, worth)}
            for month, mwh, worth in zip(study.months, proposal.offered_mwh, proposal.worth, strict=True)
        ],
    }
