"""The one reader of tables: finds the header under any titles, and gives columns as typed values."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from feira.files.tabular.dates import ABSENT, parse_stamps
from feira.files.tabular.grid import Cells, Grid, spread
from feira.files.tabular.header import body_rows, find_header, match_names, missing_column, without_units_row
from feira.files.tabular.numbers import MISSING, canonical, is_number, marks_proved, shapes, to_floats
from feira.files.tabular.sources import read_grids
from feira.files.tabular.units import Unit, factor, is_unit, split_unit, unit_in
from feira.files.text import fold, quoted
from feira.files.zones import DAY, Seconds, find_zone, to_utc
from protocol.errors import InputError

_YES = {"yes", "y", "true", "t", "1", "x", "sim", "s", "verdadeiro", "v"}
_NO = {"no", "n", "false", "f", "0", "", "nao", "falso"}
_TOTALS = {"total", "totals", "totais", "grandtotal", "totalgeral", "sum", "soma"}
_BATCH = 100_000

Column = str | int


def read_table(
    path: str | Path,
    columns: Mapping[str, Sequence[str]] | None = None,
    *,
    required: Collection[str] = (),
    sheet: str | None = None,
) -> "Table":
    """Reads CSV or xlsx. `columns` maps each of our names to the other spellings that a header may use.

    Of a workbook, it reads the sheet named, or else the first that has the required columns.
    """
    path = Path(path)
    spellings = {
        name: [name, *others] for name, others in (dict.fromkeys(required, ()) | {**(columns or {})}).items()
    }
    complaints = []
    for grid in read_grids(path, sheet):
        if not len(grid):
            continue
        top = find_header(grid, spellings)
        grid, units = without_units_row(grid, top, spellings)
        names = match_names(grid, top, spellings)
        if missing := [name for name in required if name not in names]:
            complaints.append((len(missing), missing_column(grid, top, missing, names)))
            continue
        table = Table(grid, top, names=names, units=units)
        table.refuse_overflow()
        if _ends_in_total(table):
            return Table(grid, top, names=names, units=units, rows=body_rows(grid, top)[:-1])
        return table
    if complaints:
        raise min(complaints, key=lambda complaint: complaint[0])[1]
    wanted = f" with the columns {', '.join(required)}" if required else ""
    raise InputError("the file is empty", file=path, remedy=f"Give a table{wanted}.")


class Table:
    """The rows under a header. Address a column by our name for it, by its header, or by its position."""

    def __init__(
        self,
        grid: Grid,
        top: int,
        *,
        names: Mapping[str, int] | None = None,
        rows: NDArray[np.int64] | None = None,
        decimal_mark: str | None = None,
        units: Sequence[str] = (),
    ) -> None:
        self.path = grid.path
        self.header = [_unescape(cell) for cell in grid.row(top)] if top >= 0 else []
        self.header_line = int(grid.lines[max(top, 0)])
        self._grid, self._names, self._decimal_mark = grid, dict(names or {}), decimal_mark
        self._marks: dict[int, set[str]] = {}
        self._units = units  # As a row under the header gives them.
        self._wanted: dict[int, Unit] = {}
        self._apart: dict[int, tuple[Cells, Cells | None]] = {}
        rows = body_rows(grid, top) if rows is None else rows
        self._rows: NDArray[np.int64] | slice = rows
        self._count = len(rows)
        if len(rows) and rows[-1] - rows[0] == len(rows) - 1:  # A slice saves copying millions of cells.
            self._rows = slice(rows[0], rows[-1] + 1)
        self.lines = grid.lines[self._rows]

    def __len__(self) -> int:
        return self._count

    def __contains__(self, name: str) -> bool:
        return name in self._names or any(fold(name) == fold(title) for title in self.header if title)

    def error(self, row: int, cause: str, remedy: str | None = None) -> InputError:
        """An error at the line of a row, counted from 0."""
        return InputError(cause, file=self.path, line=int(self.lines[row]), remedy=remedy)

    def cells(self, name: Column) -> Cells:
        return self._grid.columns[self._index(name)][self._rows]

    def text(self, name: Column) -> list[str]:
        return [_unescape(cell) if cell[:1] in "'=" else cell for cell in self.cells(name).tolist()]

    def numbers(
        self, name: Column, *, blank: float | None = None, hundred_percent: float | None = None
    ) -> NDArray[np.float64]:
        """Empty cells become `blank`, if given. "60%" is 0.6 with `hundred_percent=1`, and 60 with 100."""
        values = self.numbers_or_nan(name, hundred_percent=hundred_percent)
        wrong = np.isnan(values)
        if blank is not None:
            empty = self.cells(name) == ""
            values[empty] = blank
            wrong &= ~empty
        if wrong.any():
            raise self.not_a_number(name, int(wrong.argmax()))
        return values

    def numbers_or_nan(self, name: Column, *, hundred_percent: float | None = None) -> NDArray[np.float64]:
        index = self._index(name)
        cells, mark, stored = self._bare(index)[0], self._mark(index), self._stored_as_numbers(index)
        values = np.empty(len(self))
        for first in range(0, len(self), _BATCH):
            batch = slice(first, first + _BATCH)
            values[batch] = to_floats(cells[batch].tolist(), mark, hundred_percent)
        if mark != "." and stored.any():
            values[stored] = to_floats(cells[stored].tolist(), ".", hundred_percent)
        values[np.isinf(values)] = np.nan
        return values if (factors := self._factors(index)) is None else (values * factors).round(12)

    def is_numeric(self, column: int) -> bool:
        """Whether most of the cells that hold anything are numbers, by a sample."""
        cells = self.cells(column)
        sample = [cell for cell in spread(cells, 30) if cell.lower() not in MISSING]
        sample = sample or [cell for cell in spread(cells[cells != ""], 30) if cell.lower() not in MISSING]
        return bool(sample) and sum(is_number(split_unit(cell)[0]) for cell in sample) >= len(sample) / 2

    def adopt_unit(self, column: int) -> str:
        """The unit typed in the first cell that has one. The column's numbers are then given in that unit."""
        units = self._bare(column)[1] if self.is_numeric(column) else None
        if units is None:
            return ""
        first = str(units[(units != "").argmax()])
        self._wanted[column] = unit_in(first)
        return first

    def energy_unit(self, name: Column) -> str | None:
        """The one that the column's header names, and that its numbers are then given in."""
        return unit_in(self.header[self._index(name)]).energy

    def decimals(self, name: Column) -> list[Decimal]:
        """The numbers exactly as written."""
        self.numbers(name)
        index = self._index(name)
        mark, stored = self._mark(index), self._stored_as_numbers(index).tolist()
        cells = list(zip(self._bare(index)[0].tolist(), stored, strict=True))
        known = {key: Decimal(canonical(key[0], "." if key[1] else mark) or key[0]) for key in set(cells)}
        if (factors := self._factors(index)) is None:
            return [known[key] for key in cells]
        return [known[key] * Decimal(f"{k:.9g}") for key, k in zip(cells, factors.tolist(), strict=True)]

    def flags(self, name: Column) -> NDArray[np.bool_]:
        """Yes and no, in English or Portuguese. An empty cell is no."""
        cells = self.text(name)
        words = {cell: fold(cell) if cell[:1].isalpha() else cell for cell in set(cells)}
        for row, cell in enumerate(cells):
            if words[cell] not in _YES and words[cell] not in _NO:
                raise self.error(
                    row, f"{self.title(name)} is {quoted(cell)}", "Write yes or no (sim or não)."
                )
        return np.array([words[cell] in _YES for cell in cells], dtype=bool)

    def times(self, name: Column, timezone: str | None, *, series: Sequence[str] = ()) -> Seconds:
        """Seconds since 1970. Times that carry no offset are local times in `timezone`.

        The hour that the clocks repeat is told by the rows' order, within each row's `series` if given.
        """
        cells, title = self.cells(name), self.title(name)
        stamps, _ = parse_stamps(cells)
        orders = stamps.orders()
        days = stamps.days(orders[0])
        iso = "Write times as in 2025-01-31 18:00."
        if (wrong := days == ABSENT).any():
            row = int(wrong.argmax())
            raise self.error(row, f"{title} is {quoted(cells[row])}, which is not a date and time", iso)
        if len(orders) > 1:
            row = int((days != stamps.days(orders[1])).argmax())
            raise self.error(row, f"{quoted(cells[row])} may have the day or the month first", iso)
        wall = days * DAY + np.maximum(stamps.clock, 0)
        moments, local = wall - stamps.offset, np.flatnonzero(stamps.offset == ABSENT)
        if len(local):
            if timezone is None:
                raise self.error(
                    local[0],
                    f"{quoted(cells[local[0]])} has no time zone",
                    "Add its offset, as in 18:00-03:00.",
                )
            labels = np.unique(series, return_inverse=True)[1][local] if series else np.zeros(len(local))
            skipped = np.zeros(len(self), dtype=bool)
            for rows in (local[labels == label] for label in np.unique(labels)):
                moments[rows], skipped[rows] = to_utc(wall[rows], find_zone(timezone))
            if skipped.any():
                row = int(skipped.argmax())
                raise self.error(
                    row,
                    f"{quoted(cells[row])} never happened in {timezone}, because the clocks went forward",
                    "Check the time zone, or write the times with their offsets.",
                )
        return moments

    def not_a_number(self, name: Column, row: int) -> InputError:
        cell, title = self.cells(name)[row], self.title(name)
        if not cell:
            return self.error(row, f"{title} is empty", "Fill in a number.")
        if is_number(cell) and "%" not in cell and "e" not in cell.lower():
            cause = f"{title} is {quoted(cell)}, but other numbers have another decimal mark"
            return self.error(row, cause, "Use the same one throughout.")
        return self.error(row, f"{title} is {quoted(cell)}, which is not a number", "Write a plain number.")

    def refuse_overflow(self) -> None:
        """A row that is longer than the header has had a value split in two, and the rest moved along."""
        for index in range(len(self.header), len(self._grid.columns)):
            if (filled := self.cells(index) != "").any():
                raise self.too_long(int(filled.argmax()), len(self.header))

    def too_long(self, row: int, named: int) -> InputError:
        remedy = "Name every column, and put quotation marks around values with a decimal comma."
        return self.error(row, f"this row has more cells than the {named} of the header", remedy)

    def _index(self, name: Column) -> int:
        if isinstance(name, int):
            return name
        if name in self._names:
            return self._names[name]
        found = [index for index, title in enumerate(self.header) if title == name]
        found = found or [index for index, title in enumerate(self.header) if fold(title) == fold(name)]
        if len(found) != 1:
            cause = f"{'more than one' if found else 'no'} column is called {quoted(name)}"
            raise InputError(cause, file=self.path, line=self.header_line, remedy="Mend the header.")
        return found[0]

    def title(self, name: Column) -> str:
        index = self._index(name)
        title = self.header[index] if index < len(self.header) else ""
        return quoted(title) if title else f"column {index + 1}"

    def _stored_as_numbers(self, index: int) -> NDArray[np.bool_]:
        return (
            self._grid.numeric[index][self._rows] if self._grid.numeric else np.zeros(len(self), dtype=bool)
        )

    def _written(self, index: int) -> Cells:
        cells = self._bare(index)[0]
        return cells[~self._stored_as_numbers(index)] if self._grid.numeric else cells

    def _bare(self, index: int) -> tuple[Cells, Cells | None]:
        """The cells without the units typed in them, as in "1.5 kWh"; and those units, if there are any."""
        if index not in self._apart:
            cells = self.cells(index)
            self._apart[index] = cells, None
            typed = np.zeros(len(cells), dtype=bool)
            for first in range(0, len(cells), _BATCH):
                batch = cells[first : first + _BATCH].tolist()
                if any(split_unit(shape)[1] for shape in shapes(batch)):
                    known = {cell: bool(split_unit(cell)[1]) for cell in set(batch)}
                    typed[first : first + _BATCH] = [known[cell] for cell in batch]
            if typed.any():
                bare, units = cells.copy(), np.zeros(len(cells), dtype=cells.dtype)
                bare[typed], units[typed] = zip(*map(split_unit, cells[typed].tolist()), strict=True)
                self._apart[index] = bare, units
        return self._apart[index]

    def _factors(self, index: int) -> NDArray[np.float64] | None:
        """From the unit in each cell, or else in the row of units, to the one that the column is read in."""
        typed, under = self._bare(index)[1], self._units[index] if index < len(self._units) else ""
        if typed is None and not is_unit(under):
            return None
        units = [under if is_unit(under) else ""] * len(self)
        units = units if typed is None else [own or units[0] for own in typed.tolist()]
        factors = {"": 1.0}
        for text in filter(None, dict.fromkeys(units)):
            written = unit_in(text)
            found = factor(written, self._wanted.get(index) or self._unit_of(index, written))
            if found is None:
                cause = f"{self.title(index)} cannot be in {quoted(text)}"
                raise self.error(units.index(text), cause, "Convert the numbers, or mend the unit.")
            factors[text] = found
        return np.array([factors[text] for text in units])

    def _unit_of(self, index: int, written: Unit) -> Unit:
        """By its header, or by our name for it. Failing that, kWh beside a column of kWh, and else MWh."""
        own = [*self.header[index : index + 1], *(name for name, at in self._names.items() if at == index)]
        unit = reduce(or_, map(unit_in, own), Unit())
        if unit.energy:
            return unit | Unit(money=1.0 if re.search("pric|prec|tarif", fold(own[-1])) else None)
        small = any(unit_in(name).energy in ("kWh", "kW") for name in self._names)
        return Unit(written.energy and "Mk"[small] + written.energy.lstrip("mkMG"), written.money and 1.0)

    def _proved(self, index: int) -> set[str]:
        if index not in self._marks:
            cells = self._written(index)
            batches = (cells[first : first + _BATCH].tolist() for first in range(0, len(cells), _BATCH))
            # A column that starts with no number is text or dates: its many shapes are not worth a look.
            numeric = any(not cell or is_number(cell) for cell in cells[:50].tolist())
            self._marks[index] = set().union(*map(marks_proved, batches)) if numeric else set()
        return self._marks[index]

    def _passes_a_thousand(self, index: int, sign: str) -> bool:
        """Many values such as 406 and 873 beside 3,171 show whole numbers, grouped in thousands."""
        cells = set(self._written(index)[:_BATCH].tolist())
        hundreds = sum(len(cell) == 3 and cell.isdecimal() for cell in cells)
        return hundreds >= 10 and any(cell[-4:-3] == sign for cell in cells)

    def _mark(self, index: int) -> str:
        """The decimal mark, by the column's own evidence, then the other columns', then the delimiter."""
        if self._decimal_mark:
            return self._decimal_mark
        proved = self._proved(index)
        if len(proved) == 1:
            return min(proved)
        cells = (
            list(dict.fromkeys(self._written(index))) if not proved else self._written(index)[:5000].tolist()
        )
        if proved:  # Both: the rarer mark is then reported as the mistake.
            votes = Counter(mark for cell in cells for mark in marks_proved([cell]))
            return max(".,", key=lambda mark: votes[mark])
        doubtful = next((cell for cell in cells if ("." in cell or "," in cell) and is_number(cell)), None)
        if doubtful is None:
            return "."
        sign = "." if "." in doubtful else ","
        if any(re.fullmatch(r"-?\d{4,}", cell) for cell in cells):  # This column does not group thousands.
            return sign
        elsewhere = set().union(*map(self._proved, range(len(self._grid.columns))))
        if len(elsewhere) == 1:
            return min(elsewhere)
        hundreds = any(self._passes_a_thousand(other, sign) for other in range(len(self._grid.columns)))
        usual = (self._grid.delimiter, sign) in ((",", "."), (";", ","))
        if usual != hundreds:
            return sign if usual else ".,".replace(sign, "")
        raise UnclearDecimalMark(
            f"{self.title(index)} is {quoted(doubtful)}, where {sign!r} may mark decimals or thousands",
            file=self.path,
            line=int(self.lines[np.argmax(self.cells(index) == doubtful)]),
            remedy=f"Write {doubtful.replace(sign, '')} or {doubtful}0.",
        )


class UnclearDecimalMark(InputError):
    """Nothing in the file says whether 1.234 is about one or about a thousand."""


def _unescape(cell: str) -> str:
    """Undoes the two ways of keeping text from being read as a formula or a number."""
    if re.match(r"'\s*[=+\-@]", cell):
        return cell[1:]
    return cell[2:-1] if re.fullmatch(r'="[^"]*"', cell) else cell


def _ends_in_total(table: Table) -> bool:
    """Whether the last row is called "Total" and does add up a column: a firm may be called Total too."""
    last = [table.cells(index)[-1] for index in range(len(table.header))] if len(table) > 1 else []
    if not _TOTALS & set(map(fold, last)):
        return False
    for index in (index for index, cell in enumerate(last) if is_number(cell)):
        values = table.numbers_or_nan(index, hundred_percent=1)
        adds_up = values[-1] and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3)
        if adds_up and (len(table) > 2 or "" in last):
            return True
    return False
