"""Reads the table of monthly bills, and the percentages that are filed at present."""

import unicodedata
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from feira.files.tabular.tables import Table, read_table
from feira.files.text import fold, quoted
from feira.studies.columns import TOTALS, WHEN, Heading, read_months
from feira.studies.credits.book import WHOLE, Filing, Integers, Readings
from protocol.errors import InputError
from protocol.model import Vector

Flags = NDArray[np.bool_]

MOST_UNITS, MOST_MONTHS, MOST_ROWS = 10_000, 360, 120_000
MOST_KWH, MOST_PRICE = 1e9, 100.0

_KWH = {"kwh": 1.0, "": 1.0}
_PER_KWH = {"": 1.0} | {
    f"{money} {per} kwh": 1.0 for money in ("brl", "r$", "") for per in ("", "per", "por")
}
_UNIT = Heading("unit, unidade, unidade consumidora, UC, instalação, member, membro, name, nome, id")
_FIGURES = {
    "import_kwh": Heading("import, imported, consumo, energia consumida, consumption", _KWH),
    "export_kwh": Heading("export, exported, injeção, injetada, injetado, energia injetada", _KWH),
    "minimum_kwh": Heading("minimum, mínimo, custo de disponibilidade, disponibilidade", _KWH),
    "price": Heading("price, preço, tarifa, tariff", _PER_KWH),
    "credit_charge": Heading("credit charge, fio B, encargo do crédito", _PER_KWH),
}
_PRESENT = {
    "unit": _UNIT,
    "percent": Heading("percent, percentage, percentual, porcentagem, rateio", {"": 1.0, "pct": 1.0}),
    "plant": Heading("plant, usina, unidade geradora"),
}


def read_readings(path: str | Path) -> Readings:
    table = _read(path, {"unit": _UNIT, **WHEN, **_FIGURES}, "unit", "month", *_FIGURES)
    names, (months, month_of) = _names(table, "unit"), _months(table)
    units = list(dict.fromkeys(names))
    for what, count, most in (("units", units, MOST_UNITS), ("months", months, MOST_MONTHS)):
        if len(count) > most:
            cause = f"the table has {len(count):,} {what}, and the limit is {most:,}"
            raise InputError(cause, file=path, remedy="Study fewer at a time.")
    rows, column = np.full((len(months), len(units)), -1), {unit: at for at, unit in enumerate(units)}
    for row, (name, month) in enumerate(zip(names, month_of, strict=True)):
        if (first := rows[month, column[name]]) >= 0:
            cause = f"{quoted(name)} already has a row for {months[month]}, on line {table.lines[first]}"
            raise table.error(row, cause, "Keep one row for each unit and month.")
        rows[month, column[name]] = row
    for month, unit in np.argwhere(rows < 0)[:1]:
        cause = f"{quoted(units[unit])} has no row for {months[month]}"
        remedy = "Check the name's spelling in every row. For a month with no bill, add a row with 0 kWh."
        raise table.error(int(rows[:, unit].max()), cause, remedy)

    figures = {name: _figure(table, name)[rows] for name in _FIGURES}
    price, charge = figures["price"], figures["credit_charge"]
    exports = figures["export_kwh"].any(axis=0)
    _check_blanks(table, rows, exports, charged=charge.any(axis=0))
    figures["credit_charge"] = charge = charge * exports
    for row in rows[price == 0][:1]:
        raise table.error(row, "the price is 0", "Give the price of a kWh, as the bill shows it.")
    for month, unit in np.argwhere(charge >= price.min(axis=1, keepdims=True))[:1]:
        cause = f"credit_charge is {charge[month, unit]:g}, but a kWh costs only {price[month].min():g}"
        raise table.error(rows[month, unit], cause, "Give it as money for each kWh, not as a percentage.")
    return Readings(units, months, **figures)


def read_present(path: str | Path, readings: Readings) -> Filing:
    """Without a column of plants, one list holds for them all. A unit that is not listed gets nothing."""
    table = _read(path, _PRESENT, "unit", "percent")
    column = {unit: at for at, unit in enumerate(readings.units)}
    hundredths = 100 * table.numbers("percent", hundred_percent=100)
    holders = _names(table, "plant") if "plant" in table else [""] * len(table)
    lists: dict[str, dict[str, int]] = {}
    for row, (holder, name, part) in enumerate(zip(holders, _names(table, "unit"), hundredths, strict=True)):
        for unknown in {holder or name, name} - column.keys():
            raise table.error(row, f"{quoted(unknown)} is not among the units", "Use the same names in both.")
        if name in lists.setdefault(holder, {}):
            raise table.error(row, f"{quoted(name)} is listed twice", "Keep one row, or add a plant column.")
        if not 0 <= part <= WHOLE or abs(part - round(part)) > 1e-6:
            cause = f"the percentage is {quoted(table.cells('percent')[row])}"
            raise table.error(row, cause, "Give 0 to 100, with at most two decimals.")
        lists[holder][name] = round(part)
    for holder, parts in lists.items():
        if (total := sum(parts.values())) != WHOLE:
            whose = f" of {quoted(holder)}" if holder else ""
            cause = f"the percentages{whose} add up to {total / 100:.2f}"
            raise table.error(holders.index(holder), cause, "Make them add up to 100.")
    plants = ["" if "" in lists else readings.units[plant] for plant in readings.plants]
    for plant in (plant for plant in plants if plant not in lists):
        cause = f"{quoted(plant)} has a surplus, but no percentages"
        raise InputError(cause, file=path, remedy="Add its list. Give it 100 itself if it shares nothing.")
    places = {holder: at for at, holder in enumerate(lists)}
    return Filing(
        np.array([[parts.get(unit, 0) for unit in readings.units] for parts in lists.values()]),
        np.array([places[plant] for plant in plants], dtype=np.int64),
    )


def _read(path: str | Path, headings: Mapping[str, Heading], *required: str) -> Table:
    table = read_table(path, {name: list(one.spellings) for name, one in headings.items()}, required=required)
    if not len(table):
        raise InputError("there are no rows under the header", file=path, remedy="Fill in the table.")
    if len(table) > MOST_ROWS:
        cause = f"the table has {len(table):,} rows, and the limit is {MOST_ROWS:,}"
        raise InputError(cause, file=path, remedy="Study fewer months at a time.")
    return table


def _check_blanks(table: Table, rows: Integers, exports: Flags, *, charged: Flags) -> None:
    """An empty cell is a zero only where it cannot be a figure that was forgotten. The flags are by unit."""
    for row in rows[(table.cells("export_kwh")[rows] == "") & exports][:1]:
        cause = "export_kwh is empty, though this unit exports in other months"
        raise table.error(row, cause, "Fill it in, with 0 if it exported nothing.")
    blank = (table.cells("credit_charge")[rows] == "") & exports
    for row in rows[blank & charged][:1]:
        cause = "credit_charge is empty, though this plant has one in other months"
        raise table.error(row, cause, "Fill it in: it is paid in the month in which a credit is used.")
    for row in rows[blank & (charged & ~exports).any()][:1]:
        cause = "credit_charge is empty for this plant, and given for a unit that exports nothing"
        raise table.error(
            row, cause, "Give it on the rows of the plant whose credits bear it, or 0 for GD I."
        )


def _names(table: Table, column: str) -> list[str]:
    """Names that look the same are the same, however their accents and spaces were typed."""
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in table.text(column)]
    for name in dict.fromkeys(names):
        if not name:
            raise table.error(names.index(name), f"the {column} has no name", "Give it one.")
        if any(unicodedata.category(letter) == "Cc" for letter in name):
            cause = f"the name {quoted(name)} has a control character"
            raise table.error(names.index(name), cause, "Type it again.")
        if fold(name) in TOTALS:
            remedy = f"Remove the row, or rename the {column}."
            raise table.error(names.index(name), f"{quoted(name)} looks like a sum", remedy)
    return names


def _months(table: Table) -> tuple[list[str], list[int]]:
    """The months in order, and each row's place among them. Months with no year may be counted past 12."""
    cells = table.text("month")
    counted = "year" not in table and all(
        cell.isascii() and cell.isdecimal() and len(cell) < 4 for cell in cells
    )
    names = [str(int(cell)) for cell in cells] if counted else read_months(table)
    if names is None:
        raise table.error(0, "the month is empty", "Write it as in 2025-01.")
    dated = ["-" in name for name in names]
    if len(set(dated)) > 1:
        raise table.error(dated.index(False), "this month has no year", "Write it as in 2025-01.")
    counts = {name: 12 * int(name[:4]) + int(name[5:]) if dated[0] else int(name) for name in names}
    months = sorted(counts, key=counts.__getitem__)
    # November, December, January: sorted, they would spend credits before they are made.
    if not dated[0] and len(months) <= 12 and list(counts) != months:
        row = names.index(next(name for name, due in zip(counts, months, strict=True) if name != due))
        raise table.error(row, "the months have no year, and are out of order", "Write them as in 2025-01.")
    for before, after in pairwise(months):
        if counts[after] != counts[before] + 1:
            cause = f"the months jump from {before} to {after}"
            raise table.error(names.index(after), cause, "Give every month between them, with its year.")
    places = {name: at for at, name in enumerate(months)}
    return months, [places[name] for name in names]


def _figure(table: Table, name: str) -> Vector:
    values = table.numbers(name, blank=0 if name in ("export_kwh", "credit_charge") else None)
    most, unit = (MOST_KWH, "in kWh") if name.endswith("_kwh") else (MOST_PRICE, "for one kWh")
    for row in np.flatnonzero((values < 0) | (values > most))[:1]:
        cause = f"{name} is {quoted(table.cells(name)[row])}"
        raise table.error(row, cause, f"Give it {unit}, from 0 to {most:,.0f}.")
    return values
