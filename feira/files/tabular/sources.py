"""From a file to its grids, whether it is text, a workbook, or an archive of either."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from feira.files.tabular.archive import is_workbook, unpack
from feira.files.tabular.delimited import parse_csv
from feira.files.tabular.grid import MAX_BYTES, SAVE_AS_TABLE, Grid
from feira.files.tabular.workbook import read_sheets
from feira.files.text import decode, read_bytes
from protocol.errors import InputError

PIECE_BYTES = 2**21


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        cause = "there is not enough memory to read this file"
        raise InputError(cause, file=path, remedy="Give a shorter period, or fewer columns.") from None


def read_grids(path: Path, sheet: str | None = None) -> Iterator[Grid]:
    """The one grid of a text file, or a grid for each sheet of a workbook."""
    if not is_long_table(path):
        yield from grids_of(read_content(path), path, sheet)
        return
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(PIECE_BYTES) + file.readline(), b"")
        pieces = (decode(block, path, remedy=SAVE_AS_TABLE) for block in blocks)
        yield parse_csv(next(pieces), path, pieces)


def is_long_table(path: Path) -> bool:
    """Whether it is plain text that is better read piece by piece, and never held whole."""
    if not (
        path.is_file() and os.access(path, os.R_OK) and 8 * PIECE_BYTES < path.stat().st_size <= MAX_BYTES
    ):
        return False
    with path.open("rb") as file:
        head = file.read(100_000)
    return b"\0" not in head and b"\n" in head and not re.match(rb"PK|\x1f\x8b|\W*<", head)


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
