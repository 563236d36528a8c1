"""Finds a table's header under any titles, its row of units, and the columns that it names."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from feira.files.tabular.grid import Grid
from feira.files.tabular.numbers import MISSING
from feira.files.tabular.units import is_unit
from feira.files.text import fold, quoted
from protocol.errors import InputError

HEADER_WITHIN_ROWS = 100
# What else a row of units holds: brackets, a percentage, the form of a date, or the answers allowed.
_HINT = re.compile(
    r"\(\D*\)|\[\D*\]|%|(?i:[-/.: dmyahs]+|text|texto|name|nome|hours?|horas?|[^\W\d]+/[^\W\d]+)"
)


def without_units_row(grid: Grid, top: int, spellings: Mapping[str, Sequence[str]]) -> tuple[Grid, list[str]]:
    """Takes out a row of units under the header. A unit joins its header where that gives a known name."""
    units = grid.row(top + 1) if top + 2 < len(grid) else []
    hints = [cell for cell in units if not (is_unit(cell) or cell in MISSING or _HINT.fullmatch(cell))]
    if hints or not any(is_unit(cell) or "%" in cell for cell in units):
        return grid, []
    columns = [np.delete(column, top + 1) for column in grid.columns]
    known = _folded(spellings)
    for column, unit in zip(columns, units, strict=False):
        if fold(column[top] + unit) in known and (is_unit(unit) or unit == "%"):
            column[top] = f"{column[top]} {unit}"
    numeric = [np.delete(column, top + 1) for column in grid.numeric]
    return replace(grid, columns=columns, lines=np.delete(grid.lines, top + 1), numeric=numeric), units


def body_rows(grid: Grid, top: int) -> NDArray[np.int64]:
    """The rows under the header, less the header's repeats where files were pasted together."""
    repeats = np.arange(top + 1, len(grid))
    for column in grid.columns:
        repeats = repeats[column[repeats] == column[top]]
    return np.setdiff1d(np.arange(top + 1, len(grid)), repeats, assume_unique=True)


def find_header(grid: Grid, spellings: Mapping[str, Sequence[str]]) -> int:
    """The row with the most known names; failing that, the first row that is about as wide as the table."""
    known = _folded(spellings)
    rows = [grid.row(index) for index in range(min(len(grid), HEADER_WITHIN_ROWS))]
    widths = [sum(map(bool, row)) for row in rows]
    usual = Counter(reversed(widths)).most_common(1)[0][0]
    hits = [len(known & set(map(fold, filter(None, row)))) if known else 0 for row in rows]
    wide = [
        len(row) >= usual and width >= min(2, max(widths)) for row, width in zip(rows, widths, strict=True)
    ]
    return max(range(len(rows)), key=lambda index: (hits[index] + wide[index], wide[index], -index))


def match_names(grid: Grid, top: int, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    header, names = grid.row(top), {}
    folded = [fold(title) for title in header]
    for name, group in spellings.items():
        key = next((key for key in map(fold, group) if key and key in folded), None)
        if key is None:
            continue
        if folded.count(key) > 1:
            raise InputError(
                f"more than one column is called {quoted(header[folded.index(key)])}",
                file=grid.path,
                line=int(grid.lines[top]),
                remedy="Keep one of them.",
            )
        names[name] = folded.index(key)
    return names


def missing_column(grid: Grid, top: int, missing: list[str], names: Mapping[str, int]) -> InputError:
    header = grid.row(top)
    spare = {fold(title): title for index, title in enumerate(header) if index not in names.values()}
    close = difflib.get_close_matches(fold(missing[0]), spare, 1, 0.7)
    shown = ", ".join(map(quoted, header[:12])) + (", ..." if len(header) > 12 else "")
    return InputError(
        f"there is no column {' or '.join(map(repr, missing))}; the header has {shown}",
        file=grid.path,
        line=int(grid.lines[top]),
        remedy=f"If {quoted(spare[close[0]])} is {missing[0]}, rename it."
        if close
        else "Add what is missing.",
    )


def _folded(spellings: Mapping[str, Sequence[str]]) -> set[str]:
    return {fold(spelling) for group in spellings.values() for spelling in group}
