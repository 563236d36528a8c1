"""Writes files whole or not at all. Text that goes into a spreadsheet stays text."""

import json
import math
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from protocol.errors import InputError

Rows = Iterable[Sequence[Any]]

XLSX_ROWS = 1_048_576
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+([.,]\d+)*|[.,]\d+)([eE][+-]?\d+)?%?")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


@contextmanager
def replacing(path: str | Path, *, binary: bool = False, mode: int = 0o666) -> Iterator[IO[Any]]:
    """Yields a file that takes the place of `path` when the block ends well, and vanishes otherwise."""
    path = Path(path)
    if path.is_dir():
        raise InputError("this is a folder", file=path, remedy="Give the name of a file to write.")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        # The mode is set at creation, so that a secret is never readable by others, however briefly.
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with (
            os.fdopen(descriptor, "wb")
            if binary
            else os.fdopen(descriptor, "w", encoding="utf-8", newline="")
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: str | Path, text: str, *, mode: int = 0o666) -> None:
    """Pass `mode=0o600` for a secret."""
    with replacing(path, mode=mode) as file:
        file.write(text)


def write_json(path: str | Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False, ensure_ascii=False) + "\n")


def as_text(value: Any) -> Any:
    """Puts an apostrophe before text that a spreadsheet would run.

    >>> as_text("=1+1"), as_text("-1.5"), as_text(-1.5)
    ("'=1+1", '-1.5', -1.5)
    """
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(path: str | Path, header: Sequence[str], rows: Rows) -> None:
    with replacing(path) as file:
        _write_rows(file, [map(as_text, header)])
        _write_rows(file, (map(as_text, row) for row in rows))


def write_frame(path: str | Path, frame: Any) -> None:
    """Writes a pandas DataFrame as CSV, without its index. Round it first: numbers are written in full."""
    with replacing(path) as file:
        _write_rows(file, [map(as_text, frame.columns)])
        for first in range(0, len(frame), 200_000):
            part = frame.iloc[first : first + 200_000]
            columns = [_column_cells(part.iloc[:, index]) for index in range(part.shape[1])]
            file.write("\n".join(map(",".join, zip(*columns, strict=True))) + "\n")


def _write_rows(file: IO[str], rows: Iterable[Iterable[Any]]) -> None:
    file.writelines(",".join(map(_cell, row)) + "\n" for row in rows)


def _cell(value: Any) -> str:
    if value is None:
        return ""
    text = value.isoformat() if isinstance(value, datetime) else str(value)
    # Semicolons and tabs are quoted too: a spreadsheet that splits on them would start a new cell there.
    if any(mark in text for mark in ',;"\t\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _column_cells(column: Any) -> list[str]:
    """Formats each distinct value once, which is several times quicker than DataFrame.to_csv."""
    import numpy as np

    codes, values = column.factorize()
    if column.dtype == np.float64:
        texts = list(map(repr, (values.to_numpy() + 0.0).tolist()))  # Adding zero turns -0.0 into 0.0.
    elif column.dtype.kind == "f":
        texts = list(map(str, values.to_numpy()))
    else:
        texts = [_cell(as_text(value)) for value in values]
    cells: list[str] = np.array([*texts, ""], dtype=object)[codes].tolist()  # A missing value has code -1.
    return cells


def write_xlsx(path: str | Path, sheets: Mapping[str, tuple[Sequence[str], Rows]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    def cell(sheet: Any, value: Any, font: Any = None) -> Any:
        if isinstance(value, datetime) and value.tzinfo:
            value = value.isoformat()  # A workbook's dates have no zone.
        if isinstance(value, float) and not math.isfinite(value):
            return None
        if not isinstance(value, str):
            return value
        made = WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", value))
        made.data_type = "s"
        if _FORMULA.match(value):
            made.quotePrefix = True  # It stays text even after somebody edits the cell.
        if font:
            made.font = font
        return made

    book = Workbook(write_only=True)
    for name, (header, rows) in sheets.items():
        sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]\x00-\x1f]", " ", name)[:31].strip("' ") or "Sheet")
        sheet.freeze_panes = "A2"
        for index, title in enumerate(header, 1):
            sheet.column_dimensions[get_column_letter(index)].width = max(14, len(str(title)) + 2)
        sheet.append([cell(sheet, title, Font(bold=True)) for title in header])
        for count, row in enumerate(rows, 2):
            if count > XLSX_ROWS:
                raise InputError(
                    f"a sheet holds at most {XLSX_ROWS:,} rows", file=path, remedy="Write CSV instead."
                )
            sheet.append([cell(sheet, value) for value in row])
    with replacing(path, binary=True) as file:
        book.save(file)
