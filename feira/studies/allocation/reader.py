"""Reads an analyst's tables of plants and units, and joins them month by month."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from coordinator.upstream.allocation.month import Floats, Month, Plant, Unit
from coordinator.upstream.allocation.study import Note
from feira.files.tabular.numbers import is_number
from feira.files.tabular.tables import read_table
from feira.files.text import fold, quoted
from feira.studies.allocation.columns import PLANT_COLUMNS, UNIT_COLUMNS
from feira.studies.allocation.ledger import read_consumption, some_of
from feira.studies.columns import TOTALS, Heading, read_months
from protocol.errors import InputError
from protocol.model import without_emoji

MOST_ROWS = 250_000
_TARIFFS = ("tariff_brl_mwh", "self_producer_tariff_brl_mwh")
_YES_OR_NO = {"yes", "no", "true", "false", "sim", "nao", "verdadeiro", "falso", "s", "n", "y", "x"}

Row = TypeVar("Row", Plant, Unit)


class _Sheet:
    """A table of plants or of units."""

    def __init__(self, path: str | Path, kind: str, headings: Mapping[str, Heading], *required: str) -> None:
        spellings = {name: list(heading.spellings) for name, heading in headings.items()}
        table = read_table(path, spellings, required=(kind, *required))
        if len(table) > MOST_ROWS:
            raise InputError(
                f"the table has {len(table):,} rows, and the limit is {MOST_ROWS:,}",
                file=path,
                remedy="Study fewer months at a time.",
            )
        self.kind, self.notes = kind, list[Note]()
        self.found = {name: found for name, heading in headings.items() if (found := heading.find(table))}
        # The table reader leaves out a last row that adds up. Any other total would count twice.
        for row, name in enumerate(table.text(kind)):
            if fold(name) in TOTALS:
                raise table.error(
                    row, f"{quoted(name)} looks like a sum", f"Remove the row, or rename the {kind}."
                )
        self.table = table
        if not len(self.table):
            raise InputError(f"there are no {kind}s under the header", file=path, remedy="Fill in the table.")
        self.names, self.months = self.table.text(kind), read_months(self.table)

    def note(self, wording: str, **values: str) -> None:
        self.notes.append(Note(wording, {"file": self.table.path.name, **values}))

    def numbers(self, name: str, blank: float | None = None) -> Floats:
        if name not in self.found and blank is not None:
            return np.full(len(self.table), blank)
        column, factor = self.found[name]
        values = self.table.numbers(column, blank=blank)
        if (values < 0).any():
            row = int((values < 0).argmax())
            cause = f"{quoted(self.table.header[column])} is {self.table.cells(column)[row]}"
            raise self.table.error(row, cause, "It cannot be negative.")
        # Dividing keeps 3,000 kW at exactly 3 MW.
        return values / round(1 / factor) if factor < 1 else values * factor

    def rows(self, build: Callable[..., Row], *columns: Sequence[Any]) -> dict[str | None, dict[int, Row]]:
        """By month, then by row."""
        by_month: dict[str | None, dict[int, Row]] = {}
        seen: dict[tuple[str | None, str], int] = {}
        for row, (name, *values) in enumerate(zip(self.names, *columns, strict=True)):
            month = self.months[row] if self.months else None
            if not name or not without_emoji(name).isprintable():
                raise self.table.error(row, f"the {self.kind}'s name is {quoted(name)}", "Give it a name.")
            first = seen.setdefault((month, name.casefold()), row)
            if first != row:
                raise self.table.error(
                    row,
                    f"{self.kind} {quoted(name)} already stands on line {self.table.lines[first]}",
                    "Keep one row a month." if month else "Keep one row, or add a month column.",
                )
            try:
                by_month.setdefault(month, {})[row] = build(name, *values)
            except InputError as error:
                raise self.table.error(row, error.cause, error.remedy) from None
        return by_month


def read_case(plants: str | Path, units: str | Path) -> tuple[list[Month], list[Note]]:
    """Both paths may name one workbook that has a sheet for each."""
    plant_sheet, plant_rows = _read_plants(plants)
    unit_sheet = _Sheet(units, "unit", UNIT_COLUMNS, "consumption_mwh", *_TARIFFS)
    unit_rows = _read_units(unit_sheet, unit_sheet.numbers("consumption_mwh"), plant_rows)
    _match_months(plant_sheet, plant_rows, unit_sheet, unit_rows)
    _match_months(unit_sheet, unit_rows, plant_sheet, plant_rows)
    months = [
        Month(list(plant_rows[name].values()), list(unit_rows[name].values()), name)
        for name in sorted(plant_rows, key=str)
    ]
    return months, plant_sheet.notes + unit_sheet.notes


def read_metered_case(
    plants: str | Path, units: str | Path, ledger: str | Path
) -> tuple[list[Month], list[Note]]:
    """A unit with no consumption is a member of the ledger. Units with no month hold for every month."""
    plant_sheet, plant_rows = _read_plants(plants)
    for name, found in plant_rows.items():
        if "-" not in (name or ""):
            cause = "taking consumption from the ledger needs each plant's month and year"
            raise plant_sheet.table.error(min(found), cause, "Give a month column, with values like 2026-03.")
    sheet = _Sheet(units, "unit", UNIT_COLUMNS, *_TARIFFS)
    given = sheet.numbers("consumption_mwh", blank=np.inf)
    unit_rows = _read_units(sheet, np.where(np.isinf(given), 0.0, given), plant_rows)
    if sheet.months is None:
        unit_rows = dict.fromkeys(plant_rows, unit_rows[None])
    _match_months(plant_sheet, plant_rows, sheet, unit_rows)
    _match_months(sheet, unit_rows, plant_sheet, plant_rows)

    metered, notes = read_consumption(Path(ledger), map(str, plant_rows))
    months, unlisted = [], set[str]()
    for name in sorted(map(str, plant_rows)):
        if name not in metered:
            cause = f"the ledger has no readings in {name}"
            raise plant_sheet.table.error(min(plant_rows[name]), cause, "Remove that month.")
        filled = dict(unit_rows[name])
        for row, unit in filled.items():
            if np.isinf(given[row]):
                if unit.name not in metered[name]:
                    cause = f"{quoted(unit.name)} is no member in the ledger"
                    raise sheet.table.error(row, cause, "Use the member's id, or give its consumption.")
                filled[row] = replace(unit, consumption_mwh=metered[name][unit.name])
        unlisted |= {member for member, mwh in metered[name].items() if mwh} - {
            u.name for u in filled.values()
        }
        months.append(Month(list(plant_rows[name].values()), list(filled.values()), name))
    if unlisted:
        sheet.note(
            "{file} does not list these members, so they get nothing: {members}", members=some_of(unlisted)
        )
    return months, plant_sheet.notes + sheet.notes + notes


def read_proposed(
    path: str | Path, months: Sequence[Month]
) -> tuple[dict[str | None, list[Plant]], list[Note]]:
    """A table of plants. Without a month column, each row holds for every month."""
    sheet, rows = _read_plants(path)
    if sheet.months is None:
        rows = {month.name: rows[None] for month in months}
    by_name = {month.name: month for month in months}
    for name, plants in rows.items():
        if name not in by_name:
            raise sheet.table.error(min(plants), f"{name} is not a month of the study", "Remove the row.")
        taken = {plant.name.casefold() for plant in by_name[name].plants}
        for row, plant in plants.items():
            if plant.name.casefold() in taken:
                raise sheet.table.error(row, f"plant {quoted(plant.name)} exists already", "Rename it.")
            if plant.spe and not any(unit.demand_mw for unit in by_name[name].units):
                raise sheet.table.error(row, "an SPE's plant needs the units' demand", "Add demand_mw there.")
    return {name: list(plants.values()) for name, plants in rows.items()}, sheet.notes


def _read_plants(path: str | Path) -> tuple[_Sheet, dict[str | None, dict[int, Plant]]]:
    sheet = _Sheet(path, "plant", PLANT_COLUMNS, "generation_mwh")
    in_parts = "total_generation_mwh" not in sheet.found
    _mind_absent(sheet, ["share", "sold_mwh", "spe", *(["secondary_mwh", "test_mwh"] if in_parts else [])])
    spe = (
        sheet.table.flags(sheet.found["spe"][0]) if "spe" in sheet.found else np.zeros(len(sheet.table), bool)
    )
    columns = (_generation(sheet), _shares(sheet), sheet.numbers("sold_mwh", blank=0), spe)
    return sheet, sheet.rows(Plant, *(column.tolist() for column in columns))


def _read_units(
    sheet: _Sheet, consumption: Floats, plants: Mapping[str | None, Mapping[int, Plant]]
) -> dict[str | None, dict[int, Unit]]:
    needs_demand = any(plant.spe for month in plants.values() for plant in month.values())
    if needs_demand and "demand_mw" not in sheet.found:
        raise InputError(
            "there is no column 'demand_mw', and an SPE's energy may go only to units above 3 MW",
            file=sheet.table.path,
            line=sheet.table.header_line,
            remedy="Add each unit's demand.",
        )
    demand = sheet.numbers("demand_mw", blank=None if needs_demand else 0)
    columns = (consumption, *map(sheet.numbers, _TARIFFS), demand)
    return sheet.rows(Unit, *(column.tolist() for column in columns))


def _mind_absent(sheet: _Sheet, optional: Sequence[str]) -> None:
    """A column that seems absent may be there under a name that we do not know. Its default would mislead."""
    absent = ", ".join(name for name in optional if name not in sheet.found)
    known = {column for column, _ in sheet.found.values()}
    for column, title in enumerate(sheet.table.header if absent else ()):
        cells = set() if column in known else set(sheet.table.text(column)) - {""}
        if cells and all(is_number(cell) or fold(cell) in _YES_OR_NO for cell in cells):
            raise InputError(
                f"the column {quoted(title)} is unknown, and may stand for one that is absent: {absent}",
                file=sheet.table.path,
                line=sheet.table.header_line,
                remedy="Rename it, remove it, or add the absent columns.",
            )


def _generation(sheet: _Sheet) -> Floats:
    names = [name for name in ("firm_mwh", "secondary_mwh", "test_mwh") if name in sheet.found]
    parts: Floats = sum((sheet.numbers(name, blank=0) for name in names), np.zeros(len(sheet.table)))
    if "total_generation_mwh" not in sheet.found:
        return parts
    total = sheet.numbers("total_generation_mwh")
    # The tolerance lets three parts and their total each be rounded to two decimals.
    if names and (differs := np.abs(total - parts) > 0.021).any():
        row = int(differs.argmax())
        raise sheet.table.error(
            row,
            f"generation is {total[row]:,.3f} MWh, but firm, secondary and test add up to {parts[row]:,.3f}",
            "Keep either the total or the parts.",
        )
    return total


def _shares(sheet: _Sheet) -> Floats:
    """0.6 and 60% say what they are. A bare 60 is a percentage only where the whole column agrees."""
    table = sheet.table
    if "share" not in sheet.found:
        return np.ones(len(table))
    column = sheet.found["share"][0]
    values, cells = table.numbers(column, hundred_percent=1), table.text(column)
    bare = np.array(["%" not in cell for cell in cells]) & (values > 0)
    if not bare.any():
        return values
    title, low, high = table.header[column], values[bare].min(), values[bare].max()
    headed_percent = "%" in title or "pct" in fold(title) or "percent" in fold(title)
    if high <= 1 and not headed_percent:
        return values
    if high > 1 and headed_percent:
        return np.where(bare, values / 100, values)
    # Where no share reaches 10, a 1.5 is as likely a slip as a percentage.
    if low > 1 and high >= 10:
        sheet.note("{file}: the shares are read as percentages.")
        return np.where(bare, values / 100, values)
    row = int((bare & (values == high)).argmax())
    raise table.error(
        row,
        f"cannot tell whether the shares are fractions or percentages: {quoted(title)} is {cells[row]}",
        "Write them all with the sign, as in 60%, or all as in 0.6 under the heading 'share'.",
    )


def _match_months(
    sheet: _Sheet,
    rows: Mapping[str | None, Mapping[int, object]],
    other: _Sheet,
    other_rows: Mapping[str | None, object],
) -> None:
    for month, found in rows.items():
        if month is not None and month not in other_rows:
            raise sheet.table.error(
                min(found),
                f"the month {month} has {sheet.kind}s, but no {other.kind}s in {other.table.path.name}",
                "Give both tables the same months." if other.months else "Add a month column there too.",
            )
