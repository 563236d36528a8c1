"""What the study pages share: saving uploads, keeping a few results, and handing files back."""

import mimetypes
import re
import secrets
from pathlib import Path
from typing import Generic, TypeVar

from fastapi import HTTPException, Request, Response

from protocol.errors import InputError

RESULTS_KEPT = 4

Result = TypeVar("Result")


class Shelf(Generic[Result]):
    """A page's latest results. They live in the app's memory, under `name`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def keep(self, request: Request, result: Result) -> str:
        results, key = self._results(request), secrets.token_hex(8)
        results[key] = result
        if len(results) > RESULTS_KEPT:
            del results[next(iter(results))]
        return key

    def find(self, request: Request, key: str, otherwise: str) -> Result:
        if (result := self._results(request).get(key)) is None:
            raise HTTPException(404, otherwise)
        return result

    def _results(self, request: Request) -> dict[str, Result]:
        if not hasattr(request.app.state, self._name):
            setattr(request.app.state, self._name, {})
        results: dict[str, Result] = getattr(request.app.state, self._name)
        return results


def save(folder: Path, name: str, content: bytes) -> Path:
    """Under the analyst's own name for it, as far as that is safe, since messages quote the name."""
    folder.mkdir()
    path = folder / (re.sub(r"[^\w .()-]", "_", name)[-60:].strip(". ") or "table")
    path.write_bytes(content)
    return path


def without_folder(error: InputError) -> str:
    """The analyst knows the file by its name, not by where we put it."""
    file = Path(error.file).name if error.file else None
    return str(InputError(error.cause, file=file, line=error.line, remedy=error.remedy))


def attachment(name: str, content: bytes) -> Response:
    kind = mimetypes.guess_type(name)[0] or "application/octet-stream"
    return Response(
        content, media_type=kind, headers={"Content-Disposition": f'attachment; filename="{name}"'}
    )
