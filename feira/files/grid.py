"""A CSV file or a workbook's sheet as a grid of text, before anything is known of its header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feira.files.text import decode, read_bytes
from protocol.errors import InputError

MAX_BYTES = 1000 * 10**6
MAX_ROWS = 20 * 10**6
MAX_CELLS = 150 * 10**6
MAX_COLUMNS = 20_000

SAVE_AS_TABLE = "Download or save the data as CSV or xlsx."
TEXT = np.dtypes.StringDType()

Cells = NDArray[Any]  # Of TEXT, which takes a quarter of the memory of Python's strings.


@dataclass
class Grid:
    """Cells are trimmed, short rows are padded, and blank rows are left out."""

    path: Path
    columns: list[Cells]
    lines: NDArray[np.int64]
    delimiter: str | None = None  # None for a workbook.
    sheet: str | None = None
    # In a workbook: which cells are stored as numbers, and so have a decimal point in any locale.
    numeric: list[NDArray[np.bool_]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, index: int) -> list[str]:
        cells = [column[index] for column in self.columns]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def read_grids(path: Path, sheet: str | None = None) -> Iterator[Grid]:
    """The one grid of a text file, or a grid for each sheet of a workbook."""
    content = read_content(path)
    return grids_of(content, path, sheet)


def read_content(path: Path) -> str | bytes:
    """Text, or the bytes of a workbook. An archive that holds one file stands for that file."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        from feira.files.archive import is_workbook, unpack

        if not is_workbook(data, path):
            data = unpack(data, path, MAX_BYTES)
        if is_workbook(data, path):
            return data
    return decode(data, path, remedy=SAVE_AS_TABLE)


def grids_of(content: str | bytes, path: Path, sheet: str | None = None) -> Iterator[Grid]:
    if isinstance(content, bytes):
        from feira.files.workbook import read_sheets

        yield from read_sheets(content, path, sheet)
    else:
        yield _parse_csv(content, path)


def build_grid(path: Path, rows: Iterable[tuple[int, list[str]]], max_cells: int = MAX_CELLS) -> Grid:
    """Takes (line, cells) pairs a batch at a time, so that few Python strings are alive at once."""
    batches: list[tuple[NDArray[np.int64], list[Cells]]] = []
    count = width = 0
    rows = iter(rows)
    while batch := list(islice(rows, 500)):
        lines, cells = zip(*batch, strict=True)
        count, width = count + len(batch), max(width, *map(len, cells))
        _check_size(path, count, width, max_cells)
        columns = [np.array(list(map(str.strip, c)), dtype=TEXT) for c in zip_longest(*cells, fillvalue="")]
        batches.append((np.array(lines), columns))
    columns, filled = [], np.zeros(count, dtype=bool)
    for _ in range(width):
        parts = [own.pop(0) if own else np.zeros(len(lines), dtype=TEXT) for lines, own in batches]
        columns.append(np.concatenate(parts))
        filled |= columns[-1] != ""
    numbers = np.concatenate([lines for lines, _ in batches] or [np.zeros(0, dtype=np.int64)])
    if filled.all():
        return Grid(path, columns, numbers)
    return Grid(path, [column[filled] for column in columns], numbers[filled])


def _check_size(path: Path, rows: int, width: int, max_cells: int) -> None:
    for size, limit, what in [
        (rows, MAX_ROWS, "rows"),
        (width, MAX_COLUMNS, "columns"),
        (rows * width, max_cells, "cells"),
    ]:
        if size > limit:
            raise InputError(
                f"the table has more than the limit of {limit:,} {what}",
                file=path,
                remedy="Give a part of it.",
            )


def _parse_csv(text: str, path: Path) -> Grid:
    head = text[:200].lstrip().lower()
    if head.startswith(("<!doctype html", "<html", "<table", "<?xml", "<svg")):
        kind = "an SVG picture" if "<svg" in head else "XML" if head.startswith("<?xml") else "a web page"
        raise InputError(f"this is {kind}, not a table", file=path, remedy=SAVE_AS_TABLE)
    if re.match(r'\[?\s*\{\s*"', head):
        raise InputError("this is JSON, not a table", file=path, remedy=SAVE_AS_TABLE)
    if (null := text.find("\0")) >= 0:
        line = text.count("\n", 0, null) + 1
        raise InputError(
            "the file is damaged: it has zero bytes", file=path, line=line, remedy="Mend this line."
        )
    _check_size(path, text.count("\n"), 1, MAX_CELLS)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text[:200], re.IGNORECASE)
    delimiter = declared[1] if declared else _delimiter(text)
    reader = csv.reader(chain.from_iterable(_lines(text)), delimiter=delimiter, skipinitialspace=True)

    def rows() -> Iterator[tuple[int, list[str]]]:
        line = 1
        try:
            if declared:
                next(reader)
                line = 2
            for row in reader:
                if reader.line_num > line and _runs_on(row, delimiter):
                    raise csv.Error
                yield line, row
                line = reader.line_num + 1
        except csv.Error:
            raise InputError(
                "a quotation mark is never closed, or a cell is far too long",
                file=path,
                line=line,
                remedy="Mend this line.",
            ) from None

    grid = build_grid(path, rows())
    grid.delimiter = delimiter
    return grid


def _runs_on(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has swallowed rows, as it does after a stray quotation mark."""
    swallowed = [line for cell in row for line in cell.split("\n")[1:]]
    return any(line.count(delimiter) >= max(1, len(row) - 1) and re.search(r"\d", line) for line in swallowed)


def _lines(text: str) -> Iterator[list[str]]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield [line + "\n" for line in text[start:end].removesuffix("\n").split("\n")]
        start = end


def _delimiter(text: str) -> str:
    """The sign that splits the most lines alike. Commas come last, since they may be decimal marks."""
    lines = [line for line in text[:300_000].split("\n")[:300] if line.strip()]
    scores = {}
    for delimiter in "\t;|,":
        try:
            widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
        except csv.Error:
            widths = []
        # A title may hold any sign, so the later lines weigh more.
        weights: Counter[int] = Counter()
        for position, width in enumerate(widths, 1):
            weights[width] += position if width > 1 else 0
        scores[delimiter] = (max(weights.values(), default=0) + weights.total()) / max(1, len(widths)) ** 2
    best = max(scores.values())
    return next(delimiter for delimiter, score in scores.items() if score >= 0.7 * best) if best else ","
