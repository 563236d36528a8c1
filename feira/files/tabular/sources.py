"""From a file to its grids, whether it is text, a workbook, or an archive of either."""

from collections.abc import Iterator
from pathlib import Path

from feira.files.tabular.archive import is_workbook, unpack
from feira.files.tabular.delimited import parse_csv
from feira.files.tabular.grid import MAX_BYTES, SAVE_AS_TABLE, Grid
from feira.files.tabular.workbook import read_sheets
from feira.files.text import decode, read_bytes


def read_grids(path: Path, sheet: str | None = None) -> Iterator[Grid]:
    """The one grid of a text file, or a grid for each sheet of a workbook."""
    content = read_content(path)
    return grids_of(content, path, sheet)


def read_content(path: Path) -> str | bytes:
    """Text, or the bytes of a workbook. An archive that holds one file stands for that file."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        if not is_workbook(data, path):
            data = unpack(data, path, MAX_BYTES)
        if is_workbook(data, path):
            return data
    return decode(data, path, remedy=SAVE_AS_TABLE)


def grids_of(content: str | bytes, path: Path, sheet: str | None = None) -> Iterator[Grid]:
    if isinstance(content, bytes):
        yield from read_sheets(content, path, sheet)
    else:
        yield parse_csv(content, path)
