"""Numbers as people write them: either decimal mark, thousands separators, currency signs."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

# What programs and people write in place of a value that they do not have.
MISSING = {
    "", "-", "--", "---", "–", "—", "?", "na", "n/a", "#n/a", "n/d", "#n/d", "n.a.", "n.v.t.", "nan", "null",
    "n/e", "none", "unknown", "unavailable",
}  # fmt: skip

_SHAPE = str.maketrans("23456789", "11111111")
_CURRENCY = r"(?:R\$|US\$|[$€£])"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−–]?)\s*{_CURRENCY}?\s*(?P<late_sign>[-−–]?)"
    r"(?P<digits>[0-9.,][0-9.,'’\s]*?)(?P<exponent>[eE][-+]?[0-9]{1,3})?"
    rf"\s*(?P<percent>%?){_CURRENCY}?"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:\d+|[1-9]\d{{0,2}}([{other}'’\s])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+",
    )
    for mark, other in (".,", ",.")
}


def shapes(cells: Iterable[str]) -> set[str]:
    """The cells with 1 for each digit but 0. A million numbers have a few hundred shapes at most."""
    return set("\0".join(cells).translate(_SHAPE).split("\0"))


def canonical(cell: str, mark: str) -> str | None:
    """The number as Python writes it, with any % kept; None if it is not one.

    >>> canonical("R$ 1.234,5", ","), canonical("1,5", ".")
    ('1234.5', None)
    """
    if len(cell) > 1 and (cell[0] + cell[-1] == "()" or cell[-1] == "-"):  # As accountants write a minus.
        cell = "-" + (cell[1:-1] if cell[0] == "(" else cell[:-1])
    match = _NUMBER.fullmatch(cell) if len(cell) < 60 else None
    if not match or (match["sign"] and match["late_sign"]) or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    sign = "" if match["sign"] + match["late_sign"] in ("", "+") else "-"
    digits = re.sub(rf"[^0-9{mark}]", "", match["digits"]).replace(",", ".")
    return sign + digits + (match["exponent"] or "") + match["percent"]


def is_number(cell: str) -> bool:
    return canonical(cell, ".") is not None or canonical(cell, ",") is not None


def marks_proved(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs. 1,5 needs the comma; 1,500 and 15 do with either."""
    proved = set()
    for shape in shapes(cells):
        fitting = [mark for mark in ".," if canonical(shape, mark) is not None]
        if len(fitting) == 1:
            proved.add(fitting[0])
    return proved


def to_floats(cells: list[str], mark: str, hundred_percent: float | None = None) -> NDArray[np.float64]:
    """NaN stands for each cell that is no number."""
    joined = "\0".join(cells)
    if not re.search(rf"[^-0-9{mark}\0]", joined):
        bare = cells if mark == "." else joined.replace(",", ".").split("\0")
        try:
            return np.array([cell or "nan" for cell in bare[: len(cells)]], dtype=np.float64)
        except ValueError:
            pass

    def convert(cell: str) -> float:
        text = canonical(cell, mark)
        if text is None or not text.endswith("%"):
            return float(text or "nan")
        return np.nan if hundred_percent is None else float(text[:-1]) * hundred_percent / 100

    known = {cell: convert(cell) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], dtype=np.float64)
