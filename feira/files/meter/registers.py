"""Splits a table's rows by the columns that label them: register, direction, unit, phase or meter."""

import re

import numpy as np
from numpy.typing import NDArray

from feira.files.meter.evidence import by_day_only
from feira.files.meter.options import Inquiry
from feira.files.meter.track import Times
from feira.files.meter.words import CHANNEL, TIME, meaning, says
from feira.files.tabular.grid import spread
from feira.files.tabular.numbers import is_number
from feira.files.tabular.tables import Table
from feira.files.text import fold, quoted

MAX_LABELS = 40
MAX_PARTS = 8

Rows = NDArray[np.int64]
Registers = dict[tuple[str, ...], Rows]


def split_rows(table: Table, columns: list[int], value: int, times: Times, inquiry: Inquiry) -> Registers:
    """The rows of each series, under its labels. `value` is a column of values."""
    columns = [index for index in columns if not _is_aside(table.header[index])]
    groups: Registers = {(): _selected(table, columns, times, inquiry)}
    asked = asked_for(inquiry)
    silent = []
    for index in columns:
        sample = set(spread(table.cells(index)))
        telling = any(_tells(label, table.header[index]) or fold(label) in asked for label in sample)
        if telling and len(sample) <= MAX_LABELS:
            groups = split_by(groups, table, index, inquiry)
        else:
            silent.append(index)
    moments = times.wall
    for index in silent:
        repeats = repeated_share(groups, moments)
        if repeats < 0.2:
            break
        cells = table.cells(index)
        labels = sorted({*spread(cells[np.concatenate(list(groups.values()))])})
        title = table.header[index]
        said = meaning(title)
        numbered = all(map(is_number, labels))
        identifier = said.identifier or is_serial(table, index)
        if len(labels) < 2 or (numbered and not (identifier or says(CHANNEL, title))):
            continue
        first = {names: rows[cells[rows] == cells[rows[0]]] for names, rows in groups.items()}
        if repeated_share(first, moments) > repeats / 2 or min(map(len, first.values())) < 2:
            continue
        if says(TIME, title) and not says(CHANNEL, title) and len(labels) > MAX_PARTS:
            raise table.error(0, f"{quoted(cells[0])} is not a time of day", "Write times such as 17:30.")
        # Phases and tariffs add up, and named channels can be chosen. Anything else tells meters apart.
        parts = says(CHANNEL, title) or all(meaning(label).part for label in labels)
        if len(labels) == 2 and not (identifier or parts):  # Or two directions, in any language.
            sides, values = [cells == label for label in labels], table.numbers_or_nan(value)
            parts = sum(by_day_only(times.clock[side], values[side]) for side in sides) == 1
        if identifier or not parts or len(labels) > MAX_PARTS:
            shown = ", ".join(map(quoted, labels[:5])) + (", ..." if len(labels) > 5 else "")
            cause = f"the file holds several meters: {quoted(title)} has {shown}"
            choice = filter(None, [inquiry.options.select, next(filter(None, labels)).strip('="')])
            raise inquiry.ask(cause, "select", " / ".join(choice), line=table.header_line)
        groups = split_by(groups, table, index, inquiry)
    return groups


def asked_for(inquiry: Inquiry) -> set[str]:
    """The headers and labels that the option `columns` names."""
    names = [re.sub(r" #\d+$", "", name) for name in inquiry.options.columns or ()]
    return {fold(part) for name in names for part in (name, *name.split(" / "))} - {""}


def is_serial(table: Table, column: int) -> bool:
    """A long number that stays the same identifies something, in any language."""
    sample, said = spread(table.cells(column)), meaning(table.header[column])
    long = rf"[0-9]{{{12 if said.role or said.energy else 7},}}|[0-9][.,][0-9]+E\+[12][0-9]"
    return all(re.fullmatch(long, cell) for cell in sample) and len(set(sample)) <= max(1, len(sample) / 5)


def _is_aside(title: str) -> bool:
    said = meaning(title)
    return said.remark or said.other


def _tells(label: str, title: str) -> bool:
    said = meaning(label)
    if is_number(label) or (meaning(title).identifier and re.fullmatch(r"\S*\d{4}\S*", label)):
        return False  # A serial number may spell anything by chance.
    return bool(said.role or said.unit or (said.other and not meaning(title).identifier))


def _selected(table: Table, columns: list[int], times: Times, inquiry: Inquiry) -> Rows:
    """Labels of several columns may be joined by " / "."""
    rows, wanted = np.arange(len(table)), inquiry.options.select or ""
    whole = wanted and any((table.cells(index) == wanted).any() for index in columns)
    for label in [wanted] if whole else filter(None, wanted.split(" / ")):
        cells = (table.cells(index)[rows] for index in columns)
        found = [rows[hits] for own in cells if (hits := (own == label) | (own == f'="{label}"')).any()]
        if not found:
            raise inquiry.error(
                f"no row has {quoted(label)}", "Select a meter exactly as the file writes it."
            )
        # A label such as 1 may stand in several columns. The meter's is the one that tells rows apart.
        rows = min(found, key=lambda own: (round(repeated_share({(): own}, times.wall), 1), -len(own)))
    return rows


def split_by(groups: Registers, table: Table, column: int, inquiry: Inquiry) -> Registers:
    labels: dict[str, int] = {}
    codes = np.fromiter((labels.setdefault(cell, len(labels)) for cell in table.cells(column)), np.int64)
    names = list(labels)
    if len(np.unique(codes[np.concatenate([*groups.values()])])) * len(groups) > MAX_LABELS**2:
        cause = f"{quoted(table.header[column])} has {len(names):,} different labels"
        raise inquiry.ask(cause, "select", names[0], line=table.header_line)
    return {
        (*known, names[code]) if names[code] else known: rows[codes[rows] == code]
        for known, rows in groups.items()
        for code in np.unique(codes[rows])
    }


def repeated_share(groups: Registers, moments: Rows) -> float:
    """The share of rows whose time an earlier row of the same series has."""
    repeats = sum(np.count_nonzero(np.diff(np.sort(moments[rows])) == 0) for rows in groups.values())
    return float(repeats / sum(map(len, groups.values())))
