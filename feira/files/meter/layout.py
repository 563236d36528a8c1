"""Finds the table within a grid: its titles, its header, and the columns that tell the time."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

import numpy as np

from feira.files.meter import words
from feira.files.meter.words import meaning, says
from feira.files.tabular.dates import ABSENT, parse_stamps
from feira.files.tabular.grid import TEXT, Grid
from feira.files.tabular.numbers import is_number
from feira.files.tabular.units import is_unit, split_unit
from feira.files.zones import DAY, Seconds

SAMPLE_ROWS = 200
TIME_WITHIN_COLUMNS = 40
_YEAR_AND_MONTH = r"20\d\d[-/]?(0[1-9]|1[0-2])"


@dataclass
class Layout:
    grid: Grid
    top: int  # The header's last row; -1 if there is none.
    header: list[str]
    titles: tuple[str, ...]
    dates: list[int]  # The columns that hold dates.


@dataclass
class DayColumns:
    """The columns of a table that has a row for each day."""

    columns: list[int]
    clock: Seconds
    stamps: str


def find_layouts(grid: Grid) -> list[Layout]:
    """One for each table, where several stand side by side."""
    grid = _upright(_with_date_column(grid))
    # 20250131, 45688.5 and 1738281600 are dates only where nothing else is.
    layout = _find(grid, numbers_as_dates=False) or _find(grid, numbers_as_dates=True)
    if layout is None or layout.top < 0:
        return [layout] if layout else []
    first = grid.row(min(layout.top + 1, len(grid) - 1))
    dated = np.flatnonzero(parse_stamps(first)[0].dated & [not is_number(cell) for cell in first]).tolist()
    for left, right in pairwise(dated):
        # A second table has values before it, and repeats the first's header or has another length.
        own, other = grid.columns[dated[0]], grid.columns[right]
        apart = layout.header[right] == layout.header[dated[0]] or np.mean((own == "") != (other == "")) > 0.3
        if apart and any(map(is_number, first[left:right])) and any(map(is_number, first[right:])):
            halves = (slice(right), slice(right, None))
            grids = [replace(grid, columns=grid.columns[half], numeric=grid.numeric[half]) for half in halves]
            return [layout for half in grids for layout in find_layouts(half)]
    return [layout]


def _find(grid: Grid, *, numbers_as_dates: bool) -> Layout | None:
    width = len(grid.columns)
    near_an_edge = [index for index in range(width) if min(index, width - index) < TIME_WITHIN_COLUMNS]
    sample = {index: grid.columns[index][:SAMPLE_ROWS].tolist() for index in near_an_edge}
    count = min(len(grid), SAMPLE_ROWS)
    dated: list[tuple[int, ...]] = [()] * count
    for index, cells in sample.items():
        for row in np.flatnonzero(parse_stamps(cells)[0].dated):
            if numbers_as_dates or not is_number(cells[row]):
                dated[row] += (index,)
    usual = Counter(filter(None, reversed(dated))).most_common(1)
    if not usual:
        return None
    dates = list(usual[0][0])
    rows = [row for row in range(count) if dates[0] in dated[row]]
    # Titles have dates too ("From: 2025-01-01"), but no number beside them, or no header above them.
    first = next((row for row in rows if _has_number(grid.row(row), dated[row]) and row + 1 in rows), None)
    if first is None:
        first = next((row for row in reversed(rows) if _has_number(grid.row(row), dated[row])), rows[-1])
    top = _header_row(grid, first, dated)
    header = grid.row(top) if top >= 0 else []
    above = top
    if top > 0 and _continues(grid.row(top - 1), header):
        above = top - 1
        header = [" ".join(pair).strip() for pair in zip_longest(grid.row(above), header, fillvalue="")]
    header += [""] * (len(grid.columns) - len(header))
    if numbers_as_dates:
        dates = [
            index for index in dates if says(words.TIME, header[index]) or says(words.START, header[index])
        ]
        dates = dates or ([0] if top < 0 and 0 in usual[0][0] else [])
    titles = [cell for row in range(max(above, 0)) for cell in grid.row(row) if cell]
    return Layout(grid, top, header, (*titles, grid.sheet or ""), dates) if dates else None


def _has_number(cells: list[str], dates: tuple[int, ...]) -> bool:
    return any(is_number(split_unit(cell)[0]) for index, cell in enumerate(cells) if index != dates[0])


def _header_row(grid: Grid, first: int, dated: list[tuple[int, ...]]) -> int:
    """The nearest row above the data that is made of names."""
    for row in range(first - 1, -1, -1):
        cells = [cell for cell in grid.row(row) if cell]
        units = cells and all(
            is_unit(cell) or (meaning(cell).unit and not grid.row(row)[0]) for cell in cells
        )
        if day_columns(cells) or (units and len(grid.row(row)) > 1):
            return row
        if len(cells) > 1 and not dated[row]:
            names = not any(map(is_number, cells)) and re.search(r"[^\W\d]", "".join(cells))
            # Beside the time, columns may be named by meter numbers.
            if names or (says(words.TIME, cells[0]) and not re.search(r"\d", cells[0])):
                return row
    # A lone name above the values: the time column has none, as when pandas writes an index.
    return first - 1 if first and not dated[first - 1] and len(grid.row(first - 1)) > 1 else -1


def _continues(upper: list[str], lower: list[str]) -> bool:
    """Whether a header has two rows, as when units stand under the names."""
    if len(upper) < 2 or any(map(is_number, upper)) or day_columns(lower):
        return False
    units = all(map(is_unit, filter(None, lower[1:]))) and not meaning(" ".join(lower[:1])).energy
    if units and len(upper) >= len(lower):
        return not says(words.TIME, lower[0]) or says(words.TIME, upper[0])
    below = [meaning(cell) for cell in lower[1:] if cell]
    if any(one.role for one in below) or not any(one.unit or one.energy for one in below):
        return False
    return not lower[0] or (says(words.TIME, upper[0]) and not says(words.TIME, lower[0]))


def day_columns(header: list[str]) -> DayColumns | None:
    """Recognises headers such as 00:30, 01:00 ...; 00:00-00:15 ...; or H1 ... H24."""
    if len(header) < 12:
        return None
    bare = [re.sub(r"(?i)^[a-z_ ]+(?=\d)|[ (\[]*k?wh?[)\]]?$", "", title) for title in header]
    starts, ends = parse_stamps(bare)
    columns = np.flatnonzero((starts.clock != ABSENT) & ~starts.dated)
    if len(columns) >= 12:
        if np.median(np.diff(starts.clock[columns])) < 0:
            columns = columns[::-1]
        clock = starts.clock[columns]
        if ends is not None:
            return DayColumns(columns.tolist(), clock, "start")
        if clock[-1] == 0:
            clock[-1] = DAY
        return DayColumns(columns.tolist(), clock, "end" if clock[0] > 0 and clock.max() >= DAY else "start")
    bare = [re.sub(r"^([0-9]{1,2}) ?- ?[0-9]{1,2}$", r"\1", title) for title in bare]
    if quarters := [index for index, title in enumerate(bare) if re.fullmatch(r"[0-9]{1,2} ?Q[1-4]", title)]:
        return DayColumns(quarters, np.arange(len(quarters)) * 900, "start")
    numbered = [index for index, title in enumerate(bare) if re.fullmatch(r"[0-9]{1,4}", title)]
    numbers = [int(bare[index]) for index in numbered]
    per_day = periods_per_day(len(numbers))
    if per_day and numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        return DayColumns(numbered, np.arange(len(numbers)) * (DAY // per_day), "start")
    return None


def periods_per_day(highest: int) -> int | None:
    """24 for a count of 23 to 25, and so on: the days when the clocks change are an hour short or long."""
    return next((n for n in (24, 48, 96, 144, 288, 1440) if n * 23 // 24 <= highest <= n * 25 // 24), None)


def _with_date_column(grid: Grid) -> Grid:
    """Joins columns of years, months and days into one of dates. Year and month may share one: 202501."""
    for row in range(min(len(grid) - 1, 30)):
        cells = grid.row(row)[:TIME_WITHIN_COLUMNS]
        found = [[i for i, cell in enumerate(cells) if says(part, cell)] for part in words.CALENDAR.values()]
        below = grid.row(min(row + 2, len(grid) - 1))  # The very next row may hold units.
        if found[2] and not all(found) and "".join(below[found[2][0] :][:1]).isdecimal():
            months = [i for i, cell in enumerate(below) if re.fullmatch(_YEAR_AND_MONTH, cell)]
            found = [months, found[2]]
        if all(found):
            columns, (first, *others) = list(grid.columns), (indices[0] for indices in found)
            joined = columns[first]
            for index in others:
                joined = joined + "-" + columns[index]
                columns[index] = np.zeros(len(grid), dtype=TEXT)
            joined[: row + 1] = [""] * row + ["date"]
            joined[row + 1] = joined[row + 1].strip("-")
            columns[first] = joined
            return replace(grid, columns=columns)
    return grid


def _upright(grid: Grid) -> Grid:
    """Turns a table with a column for each day into one with a row for each."""
    if not 12 <= len(grid) <= 1600 or not day_columns(grid.columns[0].tolist()):
        return grid
    for row in range(min(len(grid), 30)):
        cells = grid.row(row)[1:]
        if len(cells) > 1 and not any(map(is_number, cells)) and parse_stamps(cells)[0].dated.mean() > 0.6:
            cut = np.stack(grid.columns)[:, row:]
            numeric = list(np.stack(grid.numeric)[:, row:].T) if grid.numeric else []
            return replace(
                grid, columns=list(cut.T), lines=np.full(len(cut), grid.lines[row]), numeric=numeric
            )
    return grid
