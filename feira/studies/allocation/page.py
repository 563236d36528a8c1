"""The allocation's pages: upload the tables, see the charts, download the declaration."""

from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Form, Request, Response, UploadFile

from coordinator.upstream.allocation.study import Uncertainty
from feira.studies.allocation.report import describe
from feira.studies.allocation.study import allocate, write_allocation, write_allocation_template
from feira.studies.pages import Result, Results, own_folder, save_chosen
from feira.web.jobs import run_job
from feira.web.language import LANGUAGES, get_language
from feira.web.page import language_of, render_page
from feira.web.uploads import attachment, without_folder
from protocol.errors import InputError

SECONDS = 120
DOWNLOADS = ("declaration.xlsx", "declaration.csv", "report.html")

router = APIRouter(prefix="/allocation")
RESULTS = Results(router, "allocation_report.html")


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
    with own_folder() as folder:
        try:
            options: dict[str, Any] = {
                "decimals": decimals,
                "ledger": _ledger(request) if from_ledger else None,
            }
            options |= await save_chosen(folder, plants=plants, units=units, proposed=proposed)
            if "plants" not in options:
                raise InputError("the plants' table is missing", remedy="Choose a file.")
            options.setdefault("units", options["plants"])
            options["uncertainty"] = Uncertainty(draws, spread, seed) if budget else None
            result = await run_job(_compute, options, folder, language_of(request).code, seconds=SECONDS)
        except InputError as error:
            return _form(request, without_folder(error))
    return RESULTS.redirect_to(request, result)


@router.get("/template.xlsx")
def template(request: Request) -> Response:
    with own_folder() as folder:
        path = folder / "allocation.xlsx"
        write_allocation_template(path, language=language_of(request).code)
        return attachment(path.name, path.read_bytes())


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
