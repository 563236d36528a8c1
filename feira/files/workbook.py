"""The sheets of an xlsx workbook as grids of text."""

import io
import re
import warnings
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from feira.files.archive import check_expansion, damaged, entries
from feira.files.grid import MAX_BYTES, Grid, build_grid
from feira.files.output import XLSX_ROWS
from feira.files.text import fold
from protocol.errors import InputError

MAX_SHEET_CELLS = 20 * 10**6

# Marks a cell that is stored as a number until the grid is built. XML cannot hold this character.
_NUMERIC = "\x01"


def read_sheets(data: bytes, path: Path, sheet: str | None) -> Iterator[Grid]:
    check_expansion(path, len(data), sum(entry.file_size for entry in entries(data, path)), MAX_BYTES)
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which we do not use.
            # openpyxl parses with defusedxml, which refuses entities.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    except Exception:  # openpyxl lets through whatever a damaged part raises.
        raise damaged(path) from None
    if sheet is None:
        chosen = [page for page in book.worksheets if page.sheet_state == "visible"]
    else:
        chosen = [page for page in book.worksheets if fold(page.title) == fold(sheet)]
    if not chosen:
        names = ", ".join(map(repr, book.sheetnames))
        raise InputError(f"there is no sheet {sheet!r}", file=path, remedy=f"The sheets are {names}.")
    for page in chosen:
        page.reset_dimensions()  # Some programs declare a wrong size, which would cut the data short.
        try:
            with warnings.catch_warnings(action="ignore"):
                grid = build_grid(path, _rows(page, path))
        except InputError:
            raise
        except Exception:
            raise damaged(path) from None
        grid.sheet = page.title
        grid.numeric = [np.strings.startswith(column, _NUMERIC) for column in grid.columns]
        grid.columns = [np.strings.lstrip(column, _NUMERIC) for column in grid.columns]
        yield grid


def _rows(page: Any, path: Path) -> Iterator[tuple[int, list[str]]]:
    cells = 0
    for line, row in enumerate(page.rows, 1):
        cells += len(row)
        if line > XLSX_ROWS or cells > MAX_SHEET_CELLS:
            limits = f"{XLSX_ROWS:,} rows or {MAX_SHEET_CELLS:,} cells"
            raise InputError(f"a sheet is past the limit of {limits}", file=path, remedy="Save it as CSV.")
        texts = ["" if cell.value is None else _text(cell) for cell in row]
        if any(texts):
            yield line, texts


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        # Fifteen digits are what a spreadsheet keeps; the rest is noise from its binary arithmetic.
        if "%" in cell.number_format and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
            return f"{_NUMERIC}{value * 100:.15g}%"
        return f"{_NUMERIC}{value}" if isinstance(value, int) else f"{_NUMERIC}{value:.15g}"
    if isinstance(value, datetime):
        value = (value + timedelta(seconds=0.5)).replace(microsecond=0)
        if value.year > 1900:
            dated = value.time() == time() and "h" not in cell.number_format.lower()
            return value.date().isoformat() if dated else value.isoformat(" ")
        value -= datetime.combine(date(1899, 12, 31), time())  # A time of 24:00 comes back as 1 January 1900.
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(value)
