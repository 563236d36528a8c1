"""Allocating self-generated energy, from files to files. See docs/allocation.md."""

from pathlib import Path

from coordinator.upstream.allocation.month import PERCENT_DECIMALS
from coordinator.upstream.allocation.study import Study, Uncertainty, run_study
from feira.files.output import write_text
from feira.studies.allocation.outputs import write_tables, write_template
from feira.studies.allocation.reader import read_case, read_metered_case, read_proposed


def allocate(
    plants: str | Path,
    units: str | Path,
    *,
    uncertainty: Uncertainty | None = None,
    proposed: str | Path | None = None,
    ledger: str | Path | None = None,
    decimals: int = PERCENT_DECIMALS,
) -> Study:
    """Solves each month of two tables, CSV or xlsx.

    `uncertainty` adds a Monte Carlo budget, and `proposed` is a table of new plants to value.
    With a `ledger`, units that give no consumption take it from there.
    """
    months, notes = read_metered_case(plants, units, ledger) if ledger else read_case(plants, units)
    new_plants, more_notes = read_proposed(proposed, months) if proposed else (None, [])
    return run_study(
        months, uncertainty=uncertainty, proposed=new_plants, decimals=decimals, notes=notes + more_notes
    )


def write_allocation(study: Study, folder: str | Path, *, language: str = "en") -> None:
    """Writes declaration.csv, declaration.xlsx, summary.json and report.html."""
    from feira.studies.allocation.report import render_report

    report = render_report(study, language)
    write_tables(study, Path(folder))
    write_text(Path(folder) / "report.html", report)


def write_allocation_template(path: str | Path, *, language: str = "en") -> None:
    """Writes an empty workbook, with a sheet for the plants and one for the units."""
    from feira.web.language import get_language

    write_template(Path(path), get_language(language).code)
