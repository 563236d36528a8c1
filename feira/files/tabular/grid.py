"""A grid of text, before anything is known of its header, and the limits on its size."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def build_grid(path: Path, rows: Iterable[tuple[int, list[str]]], max_cells: int = MAX_CELLS) -> Grid:
    """Takes (line, cells) pairs a batch at a time, so that few Python strings are alive at once."""
    columns: list[Cells] = []
    numbers, seen, count = np.zeros(0, dtype=np.int64), 0, 0
    rows = iter(rows)
    while batch := list(islice(rows, 500)):
        seen, width = seen + len(batch), max(len(columns), *(len(cells) for _, cells in batch))
        check_size(path, seen, width, max_cells)
        columns += [np.zeros(len(numbers), dtype=TEXT) for _ in range(width - len(columns))]
        batch = [(line, cells) for line, cells in batch if "".join(cells).strip()]
        part = slice(count, count := count + len(batch))
        if count > len(numbers):  # In place: joining pieces would need the memory twice.
            for array in (numbers, *columns):
                array.resize(count + count // 16, refcheck=False)
        numbers[part] = [line for line, _ in batch]
        for column, cells in zip(
            columns, zip_longest(*(row for _, row in batch), fillvalue=""), strict=False
        ):
            column[part] = list(map(str.strip, cells))
    return Grid(path, [column[:count] for column in columns], numbers[:count])


def check_size(path: Path, rows: int, width: int, max_cells: int) -> None:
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


def spread(cells: Cells, count: int = 60) -> list[str]:
    """A sample from the whole length of a column. The stride is irregular, so as to miss no daily pattern."""
    rows = np.unique((np.arange(count) * 0.6180339887 % 1 * len(cells)).astype(int))
    sample: list[str] = (cells if len(cells) <= count else cells[rows]).tolist()
    return sample
