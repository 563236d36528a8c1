"""NEWAVE's listings by series and month, as NWLISTOP writes them: marginal costs, and generation.

The columns' widths changed between versions, and the file does not say which version wrote it. Reading by
position would cut digits off without a sign, so this splits on spaces and counts the values.

Generation comes in MWmes, with a row for each load block. The blocks add up to the month's average MW.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from feira.files.text import plain, quoted
from protocol.errors import InputError
from protocol.model import Vector

Quantity = Literal["marginal costs", "generation"]
Line = tuple[int, list[str]]

_YEAR = re.compile(r"^[ \t\xa0]*ANO:[ \t\xa0]*(\S+)[ \t\xa0]*$", re.MULTILINE)
_NUMBER = re.compile(r"-?\d{0,9}\.\d+")
_COLUMNS = [*map(str, range(1, 13)), "MEDIA"]
# Limits on generation, and breaches of them, are listed in the same layout and unit.
_TITLES: dict[Quantity, str] = {
    "marginal costs": r"custo marginal",
    "generation": r"^\s*geracao (?!.*\b(max|min)).*\(mwmes\)",
}
_RIGHT_FILE: dict[Quantity, str] = {
    "marginal costs": "Give the marginal costs averaged over load blocks, such as cmarg001-med.out.",
    "generation": "Give a listing of generation in MWmes, such as ghtotm001.out or ghiduh001.out.",
}
_AS_WRITTEN = "Give the file as NWLISTOP wrote it."


@dataclass(frozen=True)
class Listing:
    study: str
    """The title of the run that it comes from."""
    series: list[str]
    months: list[tuple[int, int]]
    """Year and month, from January of the first year."""
    before: int
    """How many of those months seem to precede the study."""
    values: Vector
    """By series and month."""


def is_listing(text: str) -> bool:
    return _YEAR.search(text, 0, 5000) is not None


def parse_listing(text: str, path: Path, quantity: Quantity) -> Listing:
    heading, *parts = _YEAR.split(text.replace("\xa0", " "))
    titles = [" ".join(title.split()) for title in heading.split("\n") if title.strip()]
    if not any(re.search(_TITLES[quantity], plain(title)) for title in titles[1:] or titles):
        raise InputError(f"this NEWAVE listing is not of {quantity}", file=path, remedy=_RIGHT_FILE[quantity])
    line = heading.count("\n") + 1
    series: list[str] = []
    years: dict[int, Vector] = {}
    for year, body in zip(parts[::2], parts[1::2], strict=True):
        # The years before and after the study are headed PRE and POS.
        if year not in ("PRE", "POS"):
            if not re.fullmatch(r"[12]\d{3}", year) or (years and int(year) != max(years) + 1):
                cause = f"the year {quoted(year)} is out of place"
                raise InputError(cause, file=path, line=line, remedy="Give the listing of one submarket.")
            names, years[int(year)] = _year(body, line, path, quantity)
            if series and names != series:
                cause = f"{year} has other series than the year before"
                raise InputError(cause, file=path, line=line, remedy=_AS_WRITTEN)
            series = names
        line += body.count("\n")
    if not any(values.any() for values in years.values()):
        raise InputError("every value in this listing is zero", file=path, remedy=_RIGHT_FILE[quantity])
    return Listing(
        study=titles[0] if len(titles) > 1 else "",
        series=series,
        months=[(year, month) for year in years for month in range(1, 13)],
        before=_months_before_start(years[min(years)]),
        values=np.hstack([values[:, :12] for values in years.values()]),
    )


def _year(body: str, first_line: int, path: Path, quantity: Quantity) -> tuple[list[str], Vector]:
    """The series, and for each its twelve months and their mean."""
    lines = [(at, text.split()) for at, text in enumerate(body.split("\n"), first_line) if text.strip()]
    by_block = bool(lines) and quantity == "generation" and lines[0][1] == ["PAT", *_COLUMNS]
    if lines and not by_block and lines[0][1] != _COLUMNS:
        cause = "the columns are not the twelve months and MEDIA"
        raise InputError(cause, file=path, line=lines[0][0], remedy=_RIGHT_FILE[quantity])
    end = next((at for at, (_, cells) in enumerate(lines) if cells[0] == "MEDIA" and at > 1), None)
    groups: list[list[Line]] = []
    for line, cells in lines[1:end]:
        # Only a series' first block carries its number.
        if by_block and groups and len(cells) > 1 and not cells[1].isdecimal():
            groups[-1].append((line, [groups[-1][0][1][0], *cells]))
        else:
            groups.append([(line, cells)])
    what = "a cost" if quantity == "marginal costs" else "an energy"
    rows = [_sum_of_blocks(g, groups[0], path) if by_block else _values(*g[0], path, what) for g in groups]
    if end is None:
        line = lines[-1][0] if lines else first_line
        raise InputError(
            "the listing is cut short", file=path, line=line, remedy="Copy the whole file again."
        )
    return [group[0][1][0] for group in groups], np.array(rows)


def _values(line: int, cells: list[str], path: Path, what: str) -> list[float]:
    wrong = next((cell for cell in cells[1:] if not _NUMBER.fullmatch(cell)), None)
    if wrong or len(cells) != 14 or not cells[0].isdecimal():
        cause = f"{quoted(wrong)} is not {what}" if wrong else "this is not a series with 13 values"
        raise InputError(cause, file=path, line=line, remedy=_AS_WRITTEN)
    return list(map(float, cells[1:]))


def _sum_of_blocks(group: list[Line], first: list[Line], path: Path) -> list[float]:
    """Some listings add the blocks up in a row called TOTAL, and some do not."""
    rows = np.array([_values(line, [cells[0], *cells[2:]], path, "an energy") for line, cells in group])
    blocks, totalled = [cells[1] for _, cells in group], group[-1][1][1] == "TOTAL"
    counted = [*map(str, range(1, len(group) + 1 - totalled)), *["TOTAL"] * totalled]
    if blocks != counted or len(group) != len(first):
        cause = (
            f"series {group[0][1][0]} has the load blocks {', '.join(blocks)}, so a row is missing or added"
        )
        raise InputError(cause, file=path, line=group[0][0], remedy=_AS_WRITTEN)
    if totalled and not np.allclose(
        rows[:-1, :12].sum(axis=0), rows[-1, :12], rtol=1e-5, atol=0.1 * len(rows)
    ):
        cause = "the load blocks do not add up to their TOTAL"
        raise InputError(cause, file=path, line=group[-1][0], remedy=_AS_WRITTEN)
    return list(rows[-1] if totalled else rows.sum(axis=0))


def _months_before_start(values: Vector) -> int:
    """A wet month can cost zero in every series too. The means tell: they cover the study's months only."""
    zeros = next((month for month in range(12) if values[:, month].any()), 12)
    total, means = values[:, :12].sum(), values[:, 12].sum()
    if means > 0:
        covered = float(total / means)
        if abs(covered - round(covered)) < 0.2 and 0 <= 12 - round(covered) <= zeros:
            return 12 - round(covered)
    return zeros
