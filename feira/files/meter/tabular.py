"""Tracks from a table, whether it has a row for each interval, each register or each day."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from feira.files.meter.layout import DayColumns, Layout, day_columns
from feira.files.meter.options import Inquiry
from feira.files.meter.registers import Registers, Rows, asked_for, is_serial, split_rows
from feira.files.meter.time_columns import main_date_column, read_times
from feira.files.meter.track import Times, Track
from feira.files.meter.words import meaning, merged
from feira.files.tabular.dates import parse_stamps
from feira.files.tabular.numbers import is_number
from feira.files.tabular.series import numbers_with_gaps
from feira.files.tabular.tables import Table, UnclearDecimalMark
from feira.files.text import counted, fold, quoted

OWN_COLUMNS = {"loadkwh", "pvkwh"}


@dataclass
class TimedTable:
    """The rows that have a time."""

    table: Table
    layout: Layout
    times: Times
    spare: list[int]  # The columns that do not tell the time.
    wide: DayColumns | None
    sections: dict[tuple[str, ...], NDArray[np.bool_]]


def timed_table(layout: Layout, inquiry: Inquiry) -> TimedTable:
    main = main_date_column(layout)
    stamps, ends = parse_stamps(layout.grid.columns[main][layout.top + 1 :])
    rows = np.flatnonzero(stamps.dated) + layout.top + 1
    sections = _sections(layout, main, np.flatnonzero(~stamps.dated) + layout.top + 1, rows, inquiry)
    table = Table(layout.grid, layout.top, rows=rows, decimal_mark=decimal_mark(inquiry))
    del rows
    stamps, ends = stamps.only(stamps.dated), ends and ends.only(stamps.dated)
    # Where cells read "0.25 kWh", the first one's unit joins the header.
    header = [f"{title} {table.adopt_unit(index)}".strip() for index, title in enumerate(layout.header)]
    sections = {tuple(header) if own == tuple(layout.header) else own: at for own, at in sections.items()}
    table.header, layout = header, replace(layout, header=header)
    wide = day_columns(header)
    _refuse_split_values(table, layout, wide)
    times, used = read_times(table, layout, main, (stamps, ends), inquiry, daily=wide is not None)
    return TimedTable(table, layout, times, sorted({*range(len(header))} - used), wide, sections)


def read_tracks(layout: Layout, inquiry: Inquiry) -> list[Track]:
    timed = timed_table(layout, inquiry)
    table, layout, times, sections = timed.table, timed.layout, timed.times, timed.sections
    values = timed.wide.columns if timed.wide else _value_columns(table, layout, timed.spare, inquiry)
    groups = split_rows(table, [i for i in timed.spare if i not in values], values[0], times, inquiry)
    if timed.wide:
        inquiry.format = "table, a row for each day"
        return daily_tracks(table, layout, timed.wide, times, groups, inquiry)
    if len(groups) > 1 or len(sections) > 1:
        inquiry.format = "table, a row for each register"
    tracks = []
    if any(fold(title) in OWN_COLUMNS for title in layout.header):
        times.stamps = times.stamps or "start"
    for index in values:
        numbers = read_values(table, index, inquiry)
        for header, in_section in sections.items():
            title = (header[index] if index < len(header) else "") or f"column {index + 1}"
            for names, group in groups.items():
                chosen = group if len(sections) == 1 else group[in_section[group]]
                if len(chosen):
                    said = merged(*map(meaning, names), meaning(title if header else ""))
                    part = slice(None) if len(chosen) == len(table) else chosen
                    cumulative = False if fold(title) in OWN_COLUMNS else None
                    tracks.append(
                        Track((title, *names), said, times[part], numbers[part], layout.titles, cumulative)
                    )
    return tracks


def decimal_mark(inquiry: Inquiry) -> str | None:
    return {"point": ".", "comma": ",", None: None}[inquiry.options.decimal]


def read_values(table: Table, column: int, inquiry: Inquiry) -> NDArray[np.float64]:
    """NaN where a cell is blank. Any other text is an error."""
    try:
        values = numbers_with_gaps(table, column)
    except UnclearDecimalMark as error:
        raise inquiry.ask(error.cause, "decimal", "point", line=error.line) from None
    if (huge := np.abs(values) > 1e15).any():
        row = int(huge.argmax())
        raise table.error(row, f"{quoted(table.cells(column)[row])} is too large", "Mend this line.")
    return values


def _sections(
    layout: Layout, main: int, undated: Rows, rows: Rows, inquiry: Inquiry
) -> dict[tuple[str, ...], NDArray[np.bool_]]:
    """Which rows lie under each header, for files that have several. Also vets the rows without a date."""
    grid, first = layout.grid, tuple(layout.header) if layout.top >= 0 else ()
    starts, headers, skipped = [0], [first], []
    for row in undated.tolist():
        cells = grid.row(row)
        numbers = any(is_number(cell) for index, cell in enumerate(cells) if index != main)
        date = cells[main] if main < len(cells) else ""
        if cells == grid.row(max(layout.top, 0)):
            starts.append(row)
            headers.append(first)
        elif not numbers and sum(map(bool, cells)) > 1 and any(meaning(cell).role for cell in cells):
            if row + 1 < len(grid) and rows[min(np.searchsorted(rows, row), len(rows) - 1)] == row + 1:
                starts.append(row)
                headers.append(tuple(cells))
        elif any(meaning(cell).total for cell in cells[: main + 2]):
            continue
        elif numbers and (re.match(r"\d", date) or (row < rows[-1] and len(cells) >= len(grid.row(rows[0])))):
            cause = f"{quoted(date)} is not a date and time" if date else "this row has no date"
            raise inquiry.error(cause, "Write it as in 2025-01-31 18:00.", line=int(grid.lines[row]))
        elif numbers or re.match(r"\d", date):
            skipped.append(grid.lines[row])
    if skipped:
        inquiry.warn(
            f"Left out {counted(len(skipped), 'row')} without a date; the first is line {skipped[0]}."
        )
    distinct = {header: number for number, header in enumerate(dict.fromkeys(headers))}
    if len(distinct) > 50:
        raise inquiry.error("the file has more than 50 different headers", "Give one meter's table.")
    if len(distinct) == 1:
        return {first: np.ones(len(rows), dtype=bool)}
    of_row = np.take([distinct[header] for header in headers], np.searchsorted(starts, rows, "right") - 1)
    return {header: of_row == number for header, number in distinct.items()}


def _refuse_split_values(table: Table, layout: Layout, wide: DayColumns | None) -> None:
    """Numbers beyond the header's end mean that commas stand both within values and between them."""
    if layout.top < 0:
        return
    named = max(index for index, title in enumerate(layout.header) if title) + 1
    for index in range(named, len(layout.header)):
        cells = table.cells(index)
        filled = np.flatnonzero(cells != "")
        if len(filled) and (is_number(cells[filled[0]]) or (layout.grid.delimiter == "," and not wide)):
            raise table.too_long(int(filled[0]), named)


def _value_columns(table: Table, layout: Layout, spare: list[int], inquiry: Inquiry) -> list[int]:
    """The columns that may be energy. Which of them count is settled with their roles."""
    asked = asked_for(inquiry)
    named: list[int] = []
    unnamed: list[int] = []
    for index in spare:
        title = layout.header[index]
        said = meaning(title)
        if fold(title or f"column {index + 1}") in asked or fold(title) in OWN_COLUMNS:
            named.append(index)
        elif said.other or said.identifier or said.remark or is_serial(table, index):
            continue
        elif table.is_numeric(index) or (said.role and said.unit):
            (named if said.role or said.energy else unnamed).append(index)
    if not named + unnamed:
        shown = ", ".join(quoted(title) for title in layout.header[:12] if title)
        example = next((layout.header[index] for index in spare if table.is_numeric(index)), None)
        cause = "no column holds electrical energy or power" + (f"; the header has {shown}" if shown else "")
        if example:
            raise inquiry.ask(cause, "columns", {example: "import"}, line=table.header_line)
        raise inquiry.error(cause, "Give a file with the energy of each interval.", line=table.header_line)
    return named or unnamed


def daily_tracks(
    table: Table, layout: Layout, wide: DayColumns, days: Times, groups: Registers, inquiry: Inquiry
) -> list[Track]:
    matrix = np.column_stack([read_values(table, index, inquiry) for index in wide.columns])
    shared = meaning(re.sub(r"[\d:-]+", " ", layout.header[wide.columns[0]]))
    repeats = [clock in wide.clock[:index] for index, clock in enumerate(wide.clock)]
    tracks = []
    for names, rows in groups.items():
        times = days[np.repeat(rows, len(wide.columns))]
        times.clock, times.stamps = np.tile(wide.clock, len(rows)), wide.stamps
        values = matrix[rows].ravel()
        # Columns for the long day's extra hour are blank on all other days.
        extra = (times.clock >= 86_400 + (wide.stamps == "end")) | np.tile(repeats, len(rows))
        kept = ~(extra & (np.isnan(values) | ((values == 0) & (len(rows) > 1))))
        said = merged(*map(meaning, names), shared)
        tracks.append(Track(names or ("the values",), said, times[kept], values[kept], layout.titles))
    return tracks
