"""Tables of the upstream studies: values by scenario and period, demand by period, and probabilities."""

import calendar
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from feira.files.tabular.numbers import is_number
from feira.files.tabular.sources import read_content
from feira.files.tabular.tables import Table, read_table
from feira.files.text import fold, quoted
from feira.studies.wholesale.newave import Quantity, is_listing, parse_listing
from protocol.errors import InputError
from protocol.model import Vector

MAX_SCENARIOS, MAX_PERIODS = 50_000, 600

_SCENARIO = {"scenario": ["scenarios", "cenario", "cenarios", "serie", "series", "id"]}
_PROBABILITY = {"probability": ["probabilities", "prob", "probabilidade"]}
_DEMAND = {
    "period": ["month", "mes", "periodo", "block", "patamar"],
    "hours": ["horas"],
    "demand_mw": ["demand", "load_mw", "load", "demanda_mw", "demanda", "carga_mw", "carga"],
}
_SUMMARIES = {"total", "sum", "soma", "mean", "average", "media", "min", "max", "dpadrao"}


@dataclass(frozen=True)
class Series:
    """Values by scenario and period; or, without `scenarios`, by period alone."""

    source: str
    values: Vector
    periods: list[str]
    scenarios: list[str] | None = None
    hours: Vector | None = None
    probabilities: Vector | None = None
    first_month: int | None = None
    study: str = ""
    """These two are a NEWAVE listing's."""
    warnings: list[str] = field(default_factory=list)


def read_scenarios(path: Path, sheet: str | None, low: float, high: float) -> Series:
    """A row for each scenario and a column for each period, with every value from `low` to `high`."""
    table = read_table(path, _SCENARIO | _PROBABILITY, sheet=sheet)
    titles = [fold(title) for title in table.header]
    names_at = _find(titles, _SCENARIO)
    if names_at is None:
        names_at = 0 if _starts_with_names(table) else None
        _require_header(table, names_at)
    probability_at = _find(titles, _PROBABILITY)
    columns = [at for at in range(len(titles)) if at not in (names_at, probability_at)]
    warnings = [_left_out(path, table.header[at]) for at in columns if titles[at] in _SUMMARIES]
    columns = [at for at in columns if titles[at] not in _SUMMARIES and (titles[at] or any(table.text(at)))]
    _check_size(table, len(columns), MAX_PERIODS, "periods")
    _check_size(table, len(table), MAX_SCENARIOS, "scenarios")

    names = [str(row + 1) for row in range(len(table))] if names_at is None else table.text(names_at)
    rows = _data_rows(table, names, "scenario", warnings)
    return Series(
        source=str(path),
        values=np.column_stack([_numbers(table, at, rows, low, high) for at in columns]),
        periods=[table.header[at] for at in columns],
        scenarios=[names[row] for row in rows],
        probabilities=None if probability_at is None else _probabilities(table, probability_at, rows),
        warnings=warnings,
    )


def read_newave(
    path: Path, quantity: Quantity | None, year: int | None = None, prices: Series | None = None
) -> Series | None:
    """None if the file is no NEWAVE listing. Given the listing of `prices`, it covers the same months."""
    text = read_content(path)
    if not isinstance(text, str) or not is_listing(text):
        return None
    if quantity is None:
        remedy = "Give a table of shares of installed capacity, with a row for each series."
        raise InputError(
            "this is a NEWAVE listing, which only an equilibrium reads", file=path, remedy=remedy
        )
    listing = parse_listing(text, path, quantity)
    periods = [f"{year}-{month:02}" for year, month in listing.months]
    own = range(listing.before, len(periods))
    kept = [at for at in own if year in (None, listing.months[at][0])]
    span, warnings = f"the listing runs from {periods[0][:4]} to {periods[-1][:4]}", []
    if prices:
        remedy, other = "Give the listings of one run of NEWAVE.", Path(prices.source).name
        kept = [at for at in own if periods[at] in prices.periods]
        if missing := sorted(set(prices.periods) - {periods[at] for at in kept}):
            raise InputError(f"this listing lacks {missing[0]}, which {other} has", file=path, remedy=remedy)
        if sorted(listing.series) != sorted(prices.scenarios or []):
            cause = f"its {len(listing.series):,} series are not the {len(prices.values):,} of {other}"
            raise InputError(cause, file=path, remedy=remedy)
        if listing.study != prices.study:
            warnings.append(
                f"{path.name} and {other} have different titles. Series match only within one run."
            )
    if not kept:
        raise InputError(span, file=path, remedy="Mend spot_year.")
    if quantity == "generation" and listing.values.min() < 0:
        raise InputError(
            "this listing has negative generation", file=path, remedy="Check that it is the right one."
        )
    return Series(
        source=str(path),
        values=listing.values[:, kept],
        periods=[periods[at] for at in kept],
        scenarios=listing.series,
        hours=np.array([24.0 * calendar.monthrange(*listing.months[at])[1] for at in kept]),
        first_month=listing.months[kept[0]][1],
        study=listing.study,
        warnings=warnings,
    )


def read_demand(path: Path, sheet: str | None, high: float) -> Series:
    table = read_table(path, _DEMAND, required=["demand_mw"], sheet=sheet)
    _check_size(table, len(table), MAX_PERIODS, "periods")
    names = table.text("period") if "period" in table else [str(row + 1) for row in range(len(table))]
    warnings: list[str] = []
    # Load blocks may share their month's name.
    rows = _data_rows(table, names, None, warnings)
    return Series(
        source=str(path),
        values=_numbers(table, "demand_mw", rows, 0, high),
        periods=[names[row] for row in rows],
        hours=_numbers(table, "hours", rows, 0.01, 100_000) if "hours" in table else None,
        warnings=warnings,
    )


def read_probabilities(path: Path, sheet: str | None) -> Series:
    table = read_table(path, _SCENARIO | _PROBABILITY, required=["probability"], sheet=sheet)
    _check_size(table, len(table), MAX_SCENARIOS, "scenarios")
    names = table.text("scenario") if "scenario" in table else [str(row + 1) for row in range(len(table))]
    rows = _data_rows(table, names, "scenario", [])
    probabilities = _probabilities(table, "probability", rows)
    return Series(str(path), probabilities, [], [names[row] for row in rows], probabilities=probabilities)


def sum_fault(probabilities: Vector) -> str | None:
    """Allows for the rounding of thirds to six decimals, and no more."""
    total = float(probabilities.sum())
    if abs(total - 1) <= min(1e-4, 1e-6 * len(probabilities)):
        return None
    return f"the probabilities sum to {total:.9g}, not to 1"


def _probabilities(table: Table, column: str | int, rows: list[int]) -> Vector:
    probabilities = _numbers(table, column, rows, 0, 1, what="a probability")
    if fault := sum_fault(probabilities):
        raise InputError(fault, file=table.path, remedy="Mend them, or leave them out for equal ones.")
    return probabilities


def _numbers(
    table: Table, column: str | int, rows: list[int], low: float, high: float, what: str | None = None
) -> Vector:
    values = table.numbers_or_nan(column, hundred_percent=1 if high == 1 else None)[rows]
    wrong = np.flatnonzero(~((values >= low) & (values <= high)))
    if len(wrong):
        row, value = rows[wrong[0]], values[wrong[0]]
        if np.isnan(value):
            raise table.not_a_number(column, row)
        what = what or (column if isinstance(column, str) else f"column {quoted(table.header[column])}")
        raise table.error(
            row, f"{what} cannot be {value:g}", f"Give a number from {low:,.9g} to {high:,.9g}."
        )
    return values


def _data_rows(table: Table, names: list[str], unique: str | None, warnings: list[str]) -> list[int]:
    rows, seen = [], set()
    for row, name in enumerate(names):
        if fold(name) in _SUMMARIES:
            warnings.append(_left_out(table.path, name))
        elif not name or (unique and name in seen):
            cause = f"{unique} {quoted(name)} appears twice" if name else "this row has no name"
            raise table.error(row, cause, "Give each row its own name or number, or delete the row.")
        else:
            rows.append(row)
            seen.add(name)
    _check_size(table, len(rows), len(table), "rows of data")
    return rows


def _find(titles: list[str], names: dict[str, list[str]]) -> int | None:
    known = {word for name, others in names.items() for word in (name, *others)}
    return next((at for at, title in enumerate(titles) if title in known), None)


def _starts_with_names(table: Table) -> bool:
    """Whether a first column with an unknown title names the rows, rather than holding a period."""
    cells = table.text(0)
    if not table.header[0] or not any(map(is_number, cells)):
        return True
    return len(cells) > 2 and _counts_up(cells) and not _counts_up(table.header[:2])


def _require_header(table: Table, names_at: int | None) -> None:
    """A first row of data would otherwise pass for the header, and its scenario would be lost."""
    titles = table.header[0 if names_at is None else 1 :]
    if titles and all(map(is_number, titles)) and not _counts_up(titles):
        raise InputError(
            "the table has no header",
            file=table.path,
            line=table.header_line,
            remedy="Add a first row such as scenario,1,2,3, with one title for each period.",
        )


def _counts_up(cells: list[str]) -> bool:
    whole = all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in cells)
    return whole and all(int(after) == int(before) + 1 for before, after in pairwise(cells))


def _check_size(table: Table, count: int, most: int, what: str) -> None:
    if not count:
        raise InputError(f"the table has no {what}", file=table.path, remedy="Fill it in.")
    if count > most:
        cause = f"the table has {count:,} {what}, and the limit is {most:,}"
        raise InputError(cause, file=table.path, remedy="Give a row for each scenario, and fewer of them.")


def _left_out(path: Path, name: str) -> str:
    return f"{path.name}: {quoted(name)} is a summary, and was left out."
