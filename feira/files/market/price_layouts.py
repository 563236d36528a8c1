"""Shapes that markets give their prices in, made into tables with a column of dates."""

import re
from dataclasses import replace

import numpy as np

from feira.files.meter import words
from feira.files.meter.layout import SAMPLE_ROWS, day_columns
from feira.files.meter.words import says
from feira.files.tabular.dates import parse_stamps
from feira.files.tabular.grid import TEXT, Grid
from feira.files.tabular.numbers import is_number


def with_dates_in_rows(grid: Grid) -> Grid:
    return _with_title_date(_unpivoted(_with_header(grid)))


def _with_header(grid: Grid) -> Grid:
    """Rows that open with a year, a month, a day and a period may come without any names."""
    for top in range(min(len(grid), 30)):
        cells = grid.row(top)
        if len(cells) > 4 and re.fullmatch(r"20\d\d \d\d? \d\d? \d{1,3}", " ".join(cells[:4])):
            names = ["year", "month", "day", "period", *[""] * len(grid.columns)]
            names[4 : len(cells)] = [f"column {number + 1}" for number in range(4, len(cells))]
            return replace(
                grid,
                columns=[np.insert(own, top, name) for own, name in zip(grid.columns, names, strict=False)],
                lines=np.insert(grid.lines, top, grid.lines[top]),
                numeric=[np.insert(own, top, False) for own in grid.numeric],
            )
        if len(cells) > 4:
            break
    return grid


def _with_title_date(grid: Grid) -> Grid:
    """A table of one day, whose date stands only in its title, gets a column of that date."""
    if len(grid.columns) > SAMPLE_ROWS:
        return grid
    count = min(len(grid), SAMPLE_ROWS)
    cells = [(row, cell) for row in range(count) for cell in grid.row(row) if not is_number(cell)]
    dated = [cells[index] for index in np.flatnonzero(parse_stamps([cell for _, cell in cells])[0].dated)]
    for row in range(dated[0][0] + 1, count - 1) if len(dated) == 1 else ():
        title, *below = grid.columns[0][row:count].tolist()
        if day_columns(grid.row(row)) or (says(words.TIME, title) and day_columns(below)):
            dates = np.array([""] * row + ["date"] + [dated[0][1]] * (len(grid) - row - 1), dtype=TEXT)
            numeric = grid.numeric and [np.zeros(len(grid), dtype=bool), *grid.numeric]
            return replace(grid, columns=[dates, *grid.columns], numeric=numeric)
    return grid


def _unpivoted(grid: Grid) -> Grid:
    """From a column for each day or time, beside columns that name the hour or the area."""
    for top in range(min(len(grid) - 1, 30)):
        cells, below = grid.row(top), grid.row(top + 1)
        dated = parse_stamps(cells)[0].dated & np.array([not is_number(cell) for cell in cells], dtype=bool)
        lead = int(dated.argmax())
        if not (lead and dated[lead:].all() and below[lead:] and all(map(is_number, below[lead:]))):
            continue
        if len(cells) == 2 or (lead == 1 and day_columns(grid.columns[0][top + 1 :].tolist())):
            break  # A title; or hours alone, which the meter reader turns by itself.
        count, body = len(cells) - lead, slice(top + 1, None)
        dates = np.repeat(np.array(cells[lead:], dtype=TEXT), len(grid) - top - 1)
        columns = [dates, *(np.tile(column[body], count) for column in grid.columns[:lead])]
        columns.append(np.concatenate([column[body] for column in grid.columns[lead : len(cells)]]))
        titles = [" ".join(grid.row(row)) for row in range(top)]
        heads = [[*titles, "date"], *([""] * top + [name] for name in [*cells[:lead], "prices"])]
        columns = [
            np.append(np.array(head, dtype=TEXT), column) for head, column in zip(heads, columns, strict=True)
        ]
        numeric = [np.zeros(len(columns[0]), dtype=bool) for _ in columns] if grid.numeric else []
        if numeric:
            numeric[-1][top + 1 :] = np.concatenate([own[body] for own in grid.numeric[lead : len(cells)]])
        lines = np.append(grid.lines[: top + 1], np.tile(grid.lines[body], count))
        return replace(grid, columns=columns, lines=lines, numeric=numeric)
    return grid
