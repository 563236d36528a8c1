"""What the studies' pages share: a folder for the uploads, and the routes to a result and its files."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response, UploadFile
from fastapi.responses import RedirectResponse

from feira.web.language import Language
from feira.web.page import language_of, render_page
from feira.web.uploads import Shelf, attachment, save


@dataclass(frozen=True)
class Result:
    views: dict[str, dict[str, Any]]  # The template's values, by language.
    files: dict[str, bytes]


def upload_again(lang: Language) -> str:
    return lang.text("This result is no longer kept. Upload the tables again.")


class Results:
    """Keeps a study's latest results, and serves them under its router."""

    def __init__(
        self, router: APIRouter, template: str, lost: Callable[[Language], str] = upload_again
    ) -> None:
        self._address, self._template, self._lost = f"{router.prefix}/results", template, lost
        self._shelf = Shelf[Result](self._address)
        router.add_api_route("/results/{key}", self._show)
        router.add_api_route("/results/{key}/{name}", self._download)

    def redirect_to(self, request: Request, result: Result) -> Response:
        return RedirectResponse(f"{self._address}/{self._shelf.keep(request, result)}", 303)

    def _show(self, request: Request, key: str) -> Response:
        view = self._find(request, key).views[language_of(request).code]
        return render_page(request, self._template, address=f"{self._address}/{key}", **view)

    def _download(self, request: Request, key: str, name: str) -> Response:
        if (content := self._find(request, key).files.get(name)) is None:
            raise HTTPException(404)
        return attachment(name, content)

    def _find(self, request: Request, key: str) -> Result:
        return self._shelf.find(request, key, self._lost(language_of(request)))


@contextmanager
def own_folder() -> Iterator[Path]:
    """It is the page's and not the worker's, so that it goes even if the worker is stopped."""
    with tempfile.TemporaryDirectory(prefix="feira-") as name:
        yield Path(name)


async def save_chosen(folder: Path, **uploads: UploadFile | None) -> dict[str, Path]:
    return {
        role: save(folder / role, upload.filename, await upload.read())
        for role, upload in uploads.items()
        if upload and upload.filename
    }
