"""A table's rows as a series in equal steps of time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from feira.files.tabular.numbers import MISSING
from feira.files.tabular.tables import Table

MOST_INTERVALS = 2_000_000


class Series(NamedTuple):
    start: int
    seconds: int
    values: NDArray[np.float64]  # NaN where a row is empty or absent.


def numbers_with_gaps(table: Table, column: str | int) -> NDArray[np.float64]:
    values = table.numbers_or_nan(column)
    absent = np.flatnonzero(np.isnan(values))
    for row, cell in zip(absent.tolist(), table.cells(column)[absent].tolist(), strict=True):
        if cell.lower() not in MISSING:
            raise table.not_a_number(column, row)
    return values


def in_equal_steps(table: Table, values: NDArray[np.float64], timezone: str, longest_seconds: int) -> Series:
    """By its column `timestamp`. Rows may come in any order, and may be repeated."""
    times = table.times("timestamp", timezone)
    order = np.argsort(times, kind="stable")
    gaps, same = np.diff(times[order]), np.isclose(values[order][1:], values[order][:-1], equal_nan=True)
    if (twice := (gaps == 0) & ~same).any():
        row = int(order[twice.argmax() + 1])
        raise table.error(row, "this time has two different figures", "Keep one row for each time.")
    lengths, counts = np.unique(gaps[gaps > 0], return_counts=True)
    if not len(lengths):
        raise table.error(0, "the table has only one time", "Give a row for each interval.")
    seconds, start = int(lengths[counts.argmax()]), int(times.min())
    if seconds > longest_seconds:
        raise table.error(1, f"the rows are {seconds / 3600:g} hours apart", "Give a row for each hour.")
    places, apart = np.divmod(times - start, seconds)
    if apart.any():
        cause = f"this row is out of step with the others, which are {seconds / 60:g} minutes apart"
        raise table.error(int((apart != np.median(apart)).argmax()), cause, "Give equal intervals.")
    if places.max() >= MOST_INTERVALS:
        cause = f"the table spans more than {MOST_INTERVALS:,} intervals"
        raise table.error(int(np.abs(times - np.median(times)).argmax()), cause, "Check this row's year.")
    series = np.full(places.max() + 1, np.nan)
    series[places] = values
    return Series(start, seconds, series)
