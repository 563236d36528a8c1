"""The allocation's pages: upload the tables, see the charts, download the declaration."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Form, HTTPException, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from coordinator.upstream.allocation.study import Uncertainty
from feira.studies.allocation.report import describe
from feira.studies.allocation.study import allocate, write_allocation, write_allocation_template
from feira.web.jobs import run_job
from feira.web.language import LANGUAGES, get_language
from feira.web.page import language_of, render_page
from feira.web.uploads import Shelf, attachment, save, without_folder
from protocol.errors import InputError

SECONDS = 120
DOWNLOADS = ("declaration.xlsx", "declaration.csv", "report.html")

router = APIRouter(prefix="/allocation")


@dataclass(frozen=True)
class Result:
    views: dict[str, dict[str, Any]]  # By language.
    files: dict[str, bytes]


SHELF = Shelf[Result]("allocations")


@router.get("")
def form(request: Request) -> Response:
    return _form(request)


@router.post("")
async def solve(
    request: Request,
    plants: UploadFile,
    units: UploadFile | None = None,
    proposed: UploadFile | None = None,
    from_ledger: Annotated[bool, Form()] = False,
    budget: Annotated[bool, Form()] = False,
    draws: Annotated[int, Form()] = 100,
    spread: Annotated[float, Form()] = 2,
    seed: Annotated[int, Form()] = 0,
    decimals: Annotated[int, Form()] = 4,
) -> Response:
    # The folder is ours and not the worker's, so that it goes even if the worker is stopped.
    with tempfile.TemporaryDirectory(prefix="feira-") as name:
        folder = Path(name)
        try:
            options: dict[str, Any] = {
                "decimals": decimals,
                "ledger": _ledger(request) if from_ledger else None,
            }
            for role, upload in {"plants": plants, "units": units, "proposed": proposed}.items():
                if upload and upload.filename:
                    options[role] = save(folder / role, upload.filename, await upload.read())
            if "plants" not in options:
                raise InputError("the plants' table is missing", remedy="Choose a file.")
            options.setdefault("units", options["plants"])
            options["uncertainty"] = Uncertainty(draws, spread, seed) if budget else None
            result = await run_job(_compute, options, folder, language_of(request).code, seconds=SECONDS)
        except InputError as error:
            return _form(request, without_folder(error))
    key = SHELF.keep(request, result)
    return RedirectResponse(f"/allocation/results/{key}", 303)


@router.get("/template.xlsx")
def template(request: Request) -> Response:
    with tempfile.TemporaryDirectory(prefix="feira-") as folder:
        path = Path(folder) / "allocation.xlsx"
        write_allocation_template(path, language=language_of(request).code)
        return attachment(path.name, path.read_bytes())


@router.get("/results/{key}")
def show(request: Request, key: str) -> Response:
    view = _find(request, key).views[language_of(request).code]
    return render_page(request, "allocation_report.html", address=f"/allocation/results/{key}", **view)


@router.get("/results/{key}/{name}")
def download(request: Request, key: str, name: str) -> Response:
    if name not in DOWNLOADS:
        raise HTTPException(404)
    return attachment(name, _find(request, key).files[name])


def _compute(options: dict[str, Any], folder: Path, language: str) -> Result:
    study = allocate(**options)
    write_allocation(study, folder, language=language)
    return Result(
        views={code: describe(study, get_language(code)) for code in LANGUAGES},
        files={name: (folder / name).read_bytes() for name in DOWNLOADS},
    )


def _form(request: Request, error: str = "") -> Response:
    return render_page(
        request,
        "allocation.html",
        charts=False,
        error=error,
        has_ledger=bool(_ledger(request)),
        status_code=400 if error else 200,
    )


def _ledger(request: Request) -> Path | None:
    """A community's dashboard sets this. The studio has none."""
    return getattr(request.app.state, "ledger", None)


def _find(request: Request, key: str) -> Result:
    return SHELF.find(
        request, key, language_of(request).text("This result is no longer kept. Upload the tables again.")
    )
