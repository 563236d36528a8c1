"""Opens zip and gzip files without letting them swell past a limit."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from protocol.errors import InputError

# Meter data packs about 10 to 1, and a column of zeros 40 to 1. Small files may pack as they like.
MAX_RATIO = 100
ANY_RATIO_BYTES = 10 * 10**6

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, NotImplementedError, UnicodeError)


def is_workbook(data: bytes, path: Path) -> bool:
    return data.startswith(b"PK") and any(entry.filename.startswith("xl/") for entry in entries(data, path))


def entries(data: bytes, path: Path) -> list[zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.infolist()
    except DAMAGE:
        raise damaged(path) from None


def check_expansion(path: Path, packed: int, unpacked: int, limit: int) -> None:
    if unpacked > _allowed(packed, limit):
        raise InputError(
            f"the file unpacks to more than the limit of {limit // 10**6:,} MB or {MAX_RATIO} times its size",
            file=path,
            remedy="If it is real data, give it as a plain CSV file.",
        )


def unpack(data: bytes, path: Path, limit: int) -> bytes:
    """The one file in an archive."""
    try:
        if not data.startswith(b"PK"):
            check_expansion(path, len(data), int.from_bytes(data[-4:], "little"), limit)
            content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(_allowed(len(data), limit) + 1)
            check_expansion(path, len(data), len(content), limit)
            return content
        files = [
            entry
            for entry in entries(data, path)
            if not entry.is_dir() and not Path(entry.filename).name.startswith(".")
        ]
        check_expansion(path, len(data), sum(entry.file_size for entry in files), limit)
        _refuse_unless_single([entry.filename for entry in files], path)
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(files[0]) as file:
            return file.read(files[0].file_size)  # Never more than it declares.
    except DAMAGE:
        raise damaged(path) from None


def damaged(path: Path) -> InputError:
    return InputError(
        "the workbook or archive is damaged, cut short or locked",
        file=path,
        remedy="Download or save it again.",
    )


def _allowed(packed: int, limit: int) -> int:
    return min(limit, max(ANY_RATIO_BYTES, MAX_RATIO * packed))


def _refuse_unless_single(names: list[str], path: Path) -> None:
    for name, kind in [
        ("content.xml", "an OpenDocument file"),
        ("word/document.xml", "a Word document"),
        ("Index/Document.iwa", "an Apple Numbers or Pages file"),
    ]:
        if name in names:
            raise InputError(f"this is {kind}", file=path, remedy="Save the data as CSV or xlsx.")
    if len(names) != 1:
        raise InputError(
            f"this is a zip archive of {len(names)} files",
            file=path,
            remedy="Unpack it and give one of them.",
        )
