"""The equilibrium's pages: upload a case and its tables, see the report, download the results."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, File, Form, Request, Response, UploadFile

from feira.studies.pages import Result, Results, own_folder
from feira.web.jobs import run_job
from feira.web.language import LANGUAGES
from feira.web.page import language_of, render_page
from feira.web.uploads import save, without_folder
from protocol.errors import InputError

SECONDS = 120

STARTER = """\
name = "Hydro sells to one consumer"
spot = "generated:spot"

[sweep]
agents = ["hydro"]

[[agent]]
name = "hydro"
kind = "generator"
lambda = 0.8
generation = "generated:hydro"
scale = 100

[[agent]]
name = "consumer"
kind = "free"
lambda = 0.8
demand = "generated:demand"
scale = 100
"""

router = APIRouter(prefix="/equilibrium")
RESULTS = Results(
    router,
    "equilibrium_report.html",
    lambda lang: lang.text("This result is no longer kept. Solve the case again."),
)


@router.get("")
def form(request: Request) -> Response:
    return _form(request, "equilibrium", STARTER)


@router.post("")
async def solve(
    request: Request,
    study: Annotated[Literal["equilibrium", "expansion"], Form()] = "equilibrium",
    text: Annotated[str, Form()] = "",
    case: UploadFile | None = None,
    tables: Annotated[list[UploadFile] | None, File()] = None,
) -> Response:
    with own_folder() as folder:
        try:
            if case and case.filename:
                path = save(folder / "case", _base_name(case.filename), await case.read())
            else:
                path = save(folder / "case", "case.toml", text.encode())
            files: dict[str, Path] = {}
            for index, table in enumerate(tables or []):
                if key := _base_name(table.filename or ""):
                    if key in files:
                        raise InputError("two tables have this name", file=key, remedy="Rename one.")
                    files[key] = save(folder / str(index), key, await table.read())
            language = language_of(request).code
            result = await run_job(_compute, study, path, files, folder / "out", language, seconds=SECONDS)
        except InputError as error:
            return _form(request, study, text, without_folder(error))
    return RESULTS.redirect_to(request, result)


def _compute(kind: str, case: Path, files: dict[str, Path], folder: Path, language: str) -> Result:
    """Runs in the worker, which alone imports the solvers."""
    from coordinator.upstream import studies
    from feira.studies.wholesale.equilibrium_case import read_equilibrium_case
    from feira.studies.wholesale.expansion_case import read_expansion_case
    from feira.studies.wholesale.study import describe, tariff_of, write_study

    asked: dict[str, str] = {}

    def locate(name: str) -> Path | None:
        """A name in the case only ever picks among the uploads. It never becomes a path."""
        key = _base_name(name)
        if key in files and asked.setdefault(key, name) != name:
            remedy = "Uploads have no folders: give each table its own name."
            raise InputError(f"two tables are called {key!r}", file=case, remedy=remedy)
        return files.get(key)

    study = (
        studies.study_expansion(read_expansion_case(case, locate=locate))
        if kind == "expansion"
        else studies.study_equilibrium(read_equilibrium_case(case, locate=locate))
    )
    written = {name: (folder / name).read_bytes() for name in write_study(study, folder, language=language)}
    # Several regimes or designs have no one tariff, and then none is offered.
    with suppress(InputError):
        written["tariff.toml"] = tariff_of(study).encode()
    views = {code: {"view": describe(study, code), "downloads": list(written)} for code in LANGUAGES}
    return Result(views, written)


def _base_name(name: str) -> str:
    return unicodedata.normalize("NFC", re.split(r"[/\\]", name)[-1])


def _form(request: Request, study: str, text: str, error: str = "") -> Response:
    return render_page(
        request,
        "equilibrium.html",
        charts=False,
        status_code=400 if error else 200,
        study=study,
        text=text,
        error=error,
        seconds=SECONDS,
    )
