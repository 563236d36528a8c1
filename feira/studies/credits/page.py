"""The pages of credits: upload the monthly bills, see the report, download the percentages."""

from pathlib import Path

from fastapi import APIRouter, Request, Response, UploadFile

from feira.studies.pages import Result, Results, own_folder, save_chosen
from feira.web.jobs import run_job
from feira.web.language import LANGUAGES, get_language
from feira.web.page import language_of, render_page
from feira.web.uploads import attachment, without_folder
from protocol.errors import InputError

SECONDS = 120
STARTER = """\
unit,month,import_kwh,export_kwh,minimum_kwh,price,credit_charge
roof,2026-01,200,900,50,1.10,0.15
roof,2026-02,210,820,50,1.10,0.15
house,2026-01,180,0,30,1.10,
house,2026-02,160,0,30,1.10,
bakery,2026-01,640,0,100,1.15,
bakery,2026-02,590,0,100,1.15,
"""

router = APIRouter(prefix="/credits")
RESULTS = Results(router, "credits_report.html")


@router.get("")
def form(request: Request) -> Response:
    return _form(request)


@router.post("")
async def solve(request: Request, table: UploadFile, present: UploadFile | None = None) -> Response:
    with own_folder() as folder:
        try:
            paths = await save_chosen(folder, table=table, present=present)
            if "table" not in paths:
                raise InputError("the table of bills is missing", remedy="Choose a file.")
            result = await run_job(
                _compute, paths, folder / "out", language_of(request).code, seconds=SECONDS
            )
        except InputError as error:
            return _form(request, without_folder(error))
    return RESULTS.redirect_to(request, result)


@router.get("/example.csv")
def example() -> Response:
    return attachment("bills.csv", STARTER.encode())


def _compute(paths: dict[str, Path], folder: Path, language: str) -> Result:
    """Runs in the worker, which alone imports the solver."""
    from feira.studies.credits.report import describe, write_credits
    from feira.studies.credits.study import solve_credits

    study = solve_credits(paths["table"], present=paths.get("present"))
    files = {name: (folder / name).read_bytes() for name in write_credits(study, folder, language=language)}
    return Result({code: describe(study, get_language(code)) for code in LANGUAGES}, files)


def _form(request: Request, error: str = "") -> Response:
    return render_page(request, "credits.html", charts=False, error=error, status_code=400 if error else 200)
