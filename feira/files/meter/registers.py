"""Splits a table's rows by the columns that label them: register, direction, unit, phase or meter."""

import numpy as np
from numpy.typing import NDArray

from feira.files.meter.options import Inquiry
from feira.files.meter.time_columns import spread
from feira.files.meter.track import Times
from feira.files.meter.words import meaning
from feira.files.numbers import is_number
from feira.files.tables import Table
from feira.files.text import fold, quoted
from feira.files.zones import DAY

MAX_LABELS = 40

Rows = NDArray[np.int64]
Registers = dict[tuple[str, ...], Rows]


def split_rows(table: Table, columns: list[int], times: Times, inquiry: Inquiry) -> Registers:
    """The rows of each series, under its labels."""
    columns = [index for index in columns if not meaning(table.header[index]).remark]
    groups: Registers = {(): _selected(table, columns, inquiry)}
    asked = {fold(name) for name in inquiry.options.columns or ()}
    silent = []
    for index in columns:
        sample = set(spread(table.cells(index)))
        telling = any(_tells(label) or fold(label) in asked for label in sample)
        if telling and len(sample) <= MAX_LABELS:
            groups = _split(groups, table, index, inquiry)
        else:
            silent.append(index)
    moments = times.days * DAY + times.clock
    for index in silent:
        repeats = _repeats(groups, moments)
        if repeats < 0.2:
            break
        cells = table.cells(index)
        labels = sorted(set(spread(cells)))
        said = meaning(table.header[index])
        if len(labels) < 2 or said.other or (all(map(is_number, labels)) and said.energy):
            continue
        first = {names: rows[cells[rows] == cells[rows[0]]] for names, rows in groups.items()}
        if _repeats(first, moments) > repeats / 2 or min(map(len, first.values())) < 2:
            continue
        if said.identifier or len(labels) > 4 or not all(meaning(label).part for label in labels):
            if said.identifier or len(labels) > MAX_LABELS:
                shown = ", ".join(map(quoted, labels[:5])) + (", ..." if len(labels) > 5 else "")
                cause = f"the file holds several meters: {quoted(table.header[index])} has {shown}"
                raise inquiry.ask(cause, "select", labels[0], line=table.header_line)
        groups = _split(groups, table, index, inquiry)
    return groups


def _tells(label: str) -> bool:
    said = meaning(label)
    return not is_number(label) and bool(said.role or said.unit or said.other)


def _selected(table: Table, columns: list[int], inquiry: Inquiry) -> Rows:
    wanted = inquiry.options.select
    if wanted is None:
        return np.arange(len(table))
    for index in columns:
        cells = table.cells(index)
        if (found := (cells == wanted) | (cells == f'="{wanted}"')).any():
            return np.flatnonzero(found)
    raise inquiry.error(f"no row has {quoted(wanted)}", "Select a meter exactly as the file writes it.")


def _split(groups: Registers, table: Table, column: int, inquiry: Inquiry) -> Registers:
    labels: dict[str, int] = {}
    codes = np.array([labels.setdefault(cell, len(labels)) for cell in table.cells(column).tolist()])
    names = list(labels)
    if len(names) * len(groups) > MAX_LABELS**2:
        cause = f"{quoted(table.header[column])} has {len(names):,} different labels"
        raise inquiry.ask(cause, "select", names[0], line=table.header_line)
    return {
        (*known, names[code]) if names[code] else known: rows[codes[rows] == code]
        for known, rows in groups.items()
        for code in np.unique(codes[rows])
    }


def _repeats(groups: Registers, moments: Rows) -> float:
    """The share of rows whose time an earlier row of the same series has."""
    repeats = sum(np.count_nonzero(np.diff(np.sort(moments[rows])) == 0) for rows in groups.values())
    return float(repeats / sum(map(len, groups.values())))
