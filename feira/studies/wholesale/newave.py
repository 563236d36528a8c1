"""NEWAVE's listing of marginal costs by series and month, as NWLISTOP writes it (cmarg001-med.out).

The columns' widths changed between versions, and the file does not say which version wrote it. Reading by
position would cut digits off without a sign, so this splits on spaces and counts the values.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feira.files.text import quoted
from protocol.errors import InputError
from protocol.model import Vector

_YEAR = re.compile(r"^[ \t\xa0]*ANO:[ \t\xa0]*(\S+)[ \t\xa0]*$", re.MULTILINE)
_NUMBER = re.compile(r"-?\d{0,9}\.\d+")
_RIGHT_FILE = "Give the listing of marginal costs averaged over load blocks, such as cmarg001-med.out."


@dataclass(frozen=True)
class Listing:
    series: list[str]
    months: list[tuple[int, int]]
    """Year and month, from the study's start."""
    costs: Vector
    """By series and month."""


def is_listing(text: str) -> bool:
    return _YEAR.search(text, 0, 5000) is not None


def parse_listing(text: str, path: Path) -> Listing:
    heading, *parts = _YEAR.split(text.replace("\xa0", " "))
    if "CUSTO MARGINAL" not in heading:
        raise InputError("this NEWAVE listing is not of marginal costs", file=path, remedy=_RIGHT_FILE)
    line = heading.count("\n") + 1
    series: list[str] = []
    years: dict[int, Vector] = {}
    for year, body in zip(parts[::2], parts[1::2], strict=True):
        # The years before and after the study are headed PRE and POS.
        if year not in ("PRE", "POS"):
            if not re.fullmatch(r"[12]\d{3}", year) or (years and int(year) != max(years) + 1):
                cause = f"the year {quoted(year)} is out of place"
                raise InputError(cause, file=path, line=line, remedy="Give the listing of one submarket.")
            names, years[int(year)] = _year(body, line, path)
            if series and names != series:
                raise InputError(f"{year} has other series than the year before", file=path, line=line)
            series = names
        line += body.count("\n")
    if not years or not any(costs.any() for costs in years.values()):
        raise InputError("every cost in this listing is zero", file=path, remedy=_RIGHT_FILE)
    before = _months_before_start(years[min(years)])
    months = [(year, month) for year in years for month in range(1, 13)]
    return Listing(
        series, months[before:], np.hstack([costs[:, :12] for costs in years.values()])[:, before:]
    )


def _year(body: str, first_line: int, path: Path) -> tuple[list[str], Vector]:
    """The series, and for each its twelve months and their mean."""
    lines = [(at, text.split()) for at, text in enumerate(body.split("\n"), first_line) if text.strip()]
    if lines and lines[0][1] != [*map(str, range(1, 13)), "MEDIA"]:
        cause = "the columns are not the twelve months and MEDIA"
        raise InputError(cause, file=path, line=lines[0][0], remedy=_RIGHT_FILE)
    names: list[str] = []
    rows: list[list[float]] = []
    for line, (name, *cells) in lines[1:]:
        if name == "MEDIA" and rows:
            return names, np.array(rows)
        wrong = next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)
        if wrong or len(cells) != 13 or not name.isdecimal():
            cause = f"{quoted(wrong)} is not a cost" if wrong else "this is not a series with 13 values"
            raise InputError(cause, file=path, line=line, remedy="Give the file as NWLISTOP wrote it.")
        names.append(name)
        rows.append(list(map(float, cells)))
    line = lines[-1][0] if lines else first_line
    raise InputError("the listing is cut short", file=path, line=line, remedy="Copy the whole file again.")


def _months_before_start(costs: Vector) -> int:
    """A wet month can cost zero in every series too. The means tell: they cover the study's months only."""
    zeros = next((month for month in range(12) if costs[:, month].any()), 12)
    total, means = costs[:, :12].sum(), costs[:, 12].sum()
    if means > 0:
        covered = float(total / means)
        if abs(covered - round(covered)) < 0.2 and 0 <= 12 - round(covered) <= zeros:
            return 12 - round(covered)
    return zeros
