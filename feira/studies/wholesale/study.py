"""The upstream market, from files to files. See docs/equilibrium.md and docs/expansion.md."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from coordinator.upstream.parallel import Progress
from coordinator.upstream.studies import EquilibriumStudy, ExpansionStudy, study_equilibrium, study_expansion
from feira.files.output import write_text
from feira.studies.wholesale import equilibrium_report, expansion_report
from feira.studies.wholesale.equilibrium_case import read_equilibrium_case
from feira.studies.wholesale.expansion_case import read_expansion_case
from feira.studies.wholesale.outputs import check_tariff_file, tariff_text, write_tables
from feira.studies.wholesale.view import View
from feira.web.language import get_language
from feira.web.page import render_file
from protocol.errors import InputError

__all__ = [
    "EquilibriumStudy", "ExpansionStudy", "solve_equilibrium", "solve_expansion", "write_study",
    "write_tariff",
]  # fmt: skip


def solve_equilibrium(
    case: str | Path,
    *,
    regimes: Sequence[int] = (),
    sweep: Sequence[str] = (),
    workers: int = 1,
    progress: Progress | None = None,
) -> EquilibriumStudy:
    """Solves a case file. `regimes`, and `sweep` (agents' names or kinds), replace the case's own.

    With several `workers`, call this under `if __name__ == "__main__":`. `progress` gets (done, total).
    """
    read = read_equilibrium_case(Path(case), regimes=regimes, sweep=sweep)
    with _naming(case):
        return study_equilibrium(read, workers, progress)


def solve_expansion(
    case: str | Path,
    *,
    designs: Sequence[str] = (),
    sweep: str | None = None,
    workers: int = 1,
    progress: Progress | None = None,
) -> ExpansionStudy:
    """Like `solve_equilibrium`. `sweep` names the plant whose credit is swept."""
    read = read_expansion_case(Path(case), designs=designs, sweep=sweep)
    with _naming(case):
        return study_expansion(read, workers, progress)


def write_study(
    study: EquilibriumStudy | ExpansionStudy, folder: str | Path, *, language: str = "en"
) -> list[str]:
    """Writes summary.json, CSV tables and report.html, and returns their names."""
    report = render_file("equilibrium_report.html", language, view=describe(study, language))
    names = write_tables(study, Path(folder))
    write_text(Path(folder) / "report.html", report)
    return [*names, "report.html"]


def write_tariff(study: EquilibriumStudy | ExpansionStudy, path: str | Path) -> None:
    """Writes the [tariff] table of a community file. The study must hold one regime or one design."""
    check_tariff_file(Path(path))
    write_text(path, tariff_of(study))


def tariff_of(study: EquilibriumStudy | ExpansionStudy) -> str:
    if isinstance(study, EquilibriumStudy):
        if len(study.regimes) > 1:
            raise InputError("each regime has its own tariff", remedy="Choose one with --regime.")
        return tariff_text(study.about, study.equilibrium)
    outcome, *others = study.designs.values()
    if others:
        raise InputError("each design has its own tariff", remedy="Choose one with --design.")
    if not outcome.converged:
        raise InputError("the premium loop did not converge, so there is no tariff to write")
    return tariff_text(study.about, outcome.contracts)


def describe(study: EquilibriumStudy | ExpansionStudy, language: str = "en") -> View:
    if isinstance(study, EquilibriumStudy):
        return equilibrium_report.describe(study, get_language(language))
    return expansion_report.describe(study, get_language(language))


@contextmanager
def _naming(case: str | Path) -> Iterator[None]:
    """The solvers know of no files, and a shortfall is the case's fault."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, file=case, remedy=error.remedy) from None
