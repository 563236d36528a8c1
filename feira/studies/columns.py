"""How a study finds a column under its several names, and how months and sums may be written."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from feira.files.tabular.tables import Table
from feira.files.text import fold, plain, quoted


@dataclass(frozen=True)
class Heading:
    """Names, best first and separated by commas, and the measures that may follow them."""

    names: str
    measures: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})

    @property
    def spellings(self) -> dict[str, float]:
        return {
            fold(name + link + measure): factor
            for name in self.names.split(",")
            for measure, factor in self.measures.items()
            for link in (("", "in", "em") if measure else ("",))
        }

    def find(self, table: Table) -> tuple[int, float] | None:
        """The column's position, and the factor for its numbers."""
        titles = [fold(title) for title in table.header]
        return next(((titles.index(key), k) for key, k in self.spellings.items() if key in titles), None)


WHEN = {
    "month": Heading("month, mês, mês/ano, mês de referência, competência, period, período, date, data"),
    "year": Heading("year, ano"),
}

TOTALS = {"total", "totals", "totais", "subtotal", "totalgeral", "grandtotal", "soma", "sum"}
_MONTH_NAMES = (
    "january janeiro", "february fevereiro", "march marco", "april abril", "may maio", "june junho",
    "july julho", "august agosto", "september setembro", "october outubro", "november novembro",
    "december dezembro",
)  # fmt: skip
_MONTH_NUMBERS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
}


def read_months(table: Table) -> list[str] | None:
    """Each row's month as "2020-01", or as "01" where no year is given. None if no row has one."""
    column, year = WHEN["month"].find(table), WHEN["year"].find(table)
    if column is None or not any(cells := table.text(column[0])):
        return None
    years = table.text(year[0]) if year else [""] * len(cells)
    # In 01/02/2020 the day is whichever field the whole column keeps at 1, or takes past 12.
    dates = [match for cell in set(cells) if (match := re.match(r"(\d\d?)\D(\d\d?)\D\d{4}\b", cell))]
    firsts, seconds = ({int(match[index]) for match in dates} for index in (1, 2))
    orders = [
        day_first
        for day_first, days in ((True, firsts), (False, seconds))
        if days == {1} or max(days, default=0) > 12
    ]
    known = {
        (cell, year): _month(cell, year, orders[0] if orders else None)
        for cell, year in set(zip(cells, years, strict=True))
    }
    months = [known[key] for key in zip(cells, years, strict=True)]
    if "" in months:
        row = months.index("")
        raise table.error(row, f"cannot tell which month {quoted(cells[row])} is", "Write it as in 2020-01.")
    return months


def _month(cell: str, year: str, day_first: bool | None) -> str:
    """Empty if the cell is no month, or could be two."""
    text = re.sub(r"[ t]00:00.*|\bde\b", "", plain(cell))
    words = re.findall(r"[0-9]{1,6}|[^\W\d]+", re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", text))
    match words:
        case [month]:
            pass
        case [first, month] | [first, month, _] if len(first) == 4 and first.isdecimal():
            year = first
        case [month, year] if len(year) == 4:
            pass
        case [month, short] if month.isalpha() and len(short) == 2:
            year = f"20{short}"
        case [first, second, year] if first.isalpha() or second.isalpha():
            month = first if first.isalpha() else second
        case [first, second, year] if day_first is not None:
            month = second if day_first else first
        case _:
            return ""
    number = int(month) if month.isdecimal() else _MONTH_NUMBERS.get(month, 0)
    if not 1 <= number <= 12 or not re.fullmatch(r"((19|20)[0-9]{2})?", year):
        return ""
    return f"{year}-{number:02}" if year else f"{number:02}"
