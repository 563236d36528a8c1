"""Dates and times as people write them, a column at a time.

Cells with the same shape (the text with its digits masked) have their fields in the same places. So each
shape is parsed once, and the digits of all its cells are read with array arithmetic.
"""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from feira.files.text import plain
from feira.files.zones import DAY, Seconds

DateOrder = Literal["dmy", "mdy", "ymd"]
ABSENT = -(2**31)
FIRST_YEAR, LAST_YEAR = 1970, 2199

_MONTHS = [
    "jan ene gen", "feb fev", "mar mrt maa mrz maer", "apr abr avr", "may mai mei mag", "jun juin giu",
    "jul juil lug", "aug ago aou", "sep set", "oct out okt ott", "nov", "dec dez dic",
]  # fmt: skip
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "brt": -3, "brst": -2, "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6,
    "mst": -7, "pdt": -7, "pst": -8, "awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11,
    "nzst": 12, "nzdt": 13,
}  # fmt: skip

_MASK = str.maketrans("123456789", "000000000")
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DATES = [
    r"(?P<year>0000)[-/. ] ?(?P<month>00?)[-/. ] ?(?P<day>00?)\.?",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    r"(?P<year>0000)(?P<month>00)-(?P<day>00?)",
    rf"(?P<day>00?)(?:st|nd|rd|th|er|\.)?[-/ ]?(?:de )?{_NAME}[-/, ]*(?:de )?(?P<year>0000|00)",
    rf"{_NAME}[- ](?P<day>00?)(?:st|nd|rd|th)?[-, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
]
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)?"
_CLOCK = (
    r"(?P<hour>00?)"
    r"(?:[:h.]?(?P<minute>00)(?:[:.]?(?P<seconds>00)(?:[.,](?P<tenths>0)0*)?)?|(?=h| ?[ap]\.? ?m))"
    rf"(?: ?(?:h|uhr|uur))?{_HALF}"
)
_OFFSET = (
    rf"(?: ?\(?(?P<zone>{'|'.join(_ZONES)})?"
    r"(?:(?P<sign>[-+−])(?P<offset_hour>00?)(?::?(?P<offset_minute>00))?)?\)?"
    r"(?: ?\[[\w/+-]+\]| [a-z]{3,4}| \([a-z ]{8,}\))?)"
)
_WEEKDAY = r"(?:[^\W\d_]{2,15}(?:-feira)?\.?,? )??"
_PATTERNS = [
    *(
        re.compile(rf"'?{_WEEKDAY}{date}(?:(?:t|_|:|,? +(?:- |at |as |um )?){_CLOCK}{_OFFSET})?")
        for date in _DATES
    ),
    re.compile(r"(?P<year>0000)(?P<month>00)(?P<day>00)(?P<hour>00)(?P<minute>00)(?P<seconds>00)?"),
    *(re.compile(rf"(?=00?:00){_CLOCK},? +{date}") for date in _DATES[:2]),
    *(re.compile(rf"{date}[t ](?P<hour>00?)\*?") for date in _DATES[:2]),  # A star marks a repeated hour.
    re.compile(r"(?P<unix>0{9,10})(?:000|\.0+)?"),
    re.compile(r"(?P<serial>00000)(?:[.,](?P<fraction>0{1,12})0*)?"),
    re.compile(rf"'?(?=00?(?:[:h]| ?[ap]\.? ?m|\.00(?!0))){_CLOCK}{_OFFSET}"),
]
_RANGE = re.compile(r" ?(?:[-–—/~]|to|bis|tot|ate|a[usl]?|alle) ?| ")
_BATCH = 50_000
_MOST_SHAPES = 5000  # A column with more holds no dates, and matching each would take long.
_FIELDS = ("year", "month", "day", "first", "second", "clock", "offset")


@dataclass
class Stamps:
    """Each field has one entry for a cell, which is ABSENT where the cell does not give it."""

    year: Seconds
    month: Seconds
    day: Seconds
    first: Seconds  # Of 01/02/2024, until the order is known.
    second: Seconds
    clock: Seconds  # Since midnight; 24:00 is a whole day.
    offset: Seconds

    @property
    def dated(self) -> NDArray[np.bool_]:
        return np.asarray(self.year != ABSENT)

    def only(self, rows: NDArray[np.bool_]) -> "Stamps":
        return self if rows.all() else Stamps(*(getattr(self, name)[rows] for name in _FIELDS))

    def days(self, order: DateOrder) -> Seconds:
        """Days since 1970, or ABSENT where there is no such date."""
        firsts, dates = self._dates()
        return np.repeat(dates._days(order), np.diff(firsts, append=len(self.year)))

    def _dates(self) -> tuple[Seconds, "Stamps"]:
        """The first cell of each run with one date. These may be a thousand times fewer than the cells."""
        new = np.zeros(len(self.year), dtype=bool)
        new[:1] = True
        for field in (self.year, self.month, self.day, self.first, self.second):
            new[1:] |= field[1:] != field[:-1]
        firsts = np.flatnonzero(new)
        return firsts, Stamps(*(getattr(self, name)[firsts].astype(np.int64) for name in _FIELDS))

    def _days(self, order: DateOrder) -> Seconds:
        year, month, day = self.year, self.month, self.day
        if (is_open := self.first != ABSENT).any():
            month = np.where(is_open, self.first if order == "mdy" else self.second, month)
            day = np.where(is_open, self.second if order == "mdy" else self.first, day)
            if order == "ymd":
                year, day = np.where(is_open, self.first, year), np.where(is_open, year, day)
        year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
        real = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
        months = np.where(real, (year - 1970) * 12 + month - 1, 0)
        days = _MONTH_STARTS[months] + day - 1
        return np.where(real & (days < _MONTH_STARTS[months + 1]), days, ABSENT)

    def orders(self) -> list[DateOrder]:
        """The orders that the whole column allows: more than one if it does not settle the question."""
        is_open = self.first != ABSENT
        if not is_open.any():
            return ["dmy"]
        orders: list[DateOrder] = ["dmy", "mdy", "ymd"]
        firsts, dates = self._dates()
        cells = np.diff(firsts, append=len(is_open))[is_open[firsts]]
        days = {order: dates._days(order)[is_open[firsts]] for order in orders}
        wrong = {order: cells[days[order] == ABSENT].sum() for order in orders}
        orders = [order for order in orders if wrong[order] == min(wrong.values())]
        if wrong[orders[0]]:
            return orders[:1]
        # Days that follow each other in one order lie a month or a year apart in the others.
        steps = {order: np.diff(np.unique(days[order])) for order in orders}
        runs = {order: np.count_nonzero(steps[order] == 1) for order in orders}
        # With one row for each date, 01/01, 01/02 and 01/03 may as well be the firsts of three months.
        monthly = len(steps[orders[0]]) + 1 == np.count_nonzero(is_open) and any(
            (part[is_open] == 1).all() for part in (self.first, self.second)
        )
        orders = [order for order in orders if monthly or runs[order] == max(runs.values())]
        if len(orders) > 1 and "ymd" in orders:
            orders.remove("ymd")  # Rare with two-digit years, so taken only on evidence.
        return orders[:1] if all((days[order] == days[orders[0]]).all() for order in orders) else orders


_MONTH_STARTS = (
    np.arange((LAST_YEAR - 1969) * 12 + 1).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
)


def parse_stamps(cells: NDArray[np.str_] | list[str]) -> tuple[Stamps, Stamps | None]:
    """The stamps; and, if cells are ranges such as "00:00-00:15", their ends."""
    starts, ends = _absent(len(cells)), None
    known: dict[str, list[re.Match[str]]] = {}
    for base in range(0, len(cells), _BATCH):
        part = cells[base : base + _BATCH]
        texts = [text[:100] for text in (part if isinstance(part, list) else part.tolist())]
        codes: dict[str, int] = {}
        shapes = "\0".join(texts).translate(_MASK).split("\0")
        kinds = np.array([codes.setdefault(shape, len(codes)) for shape in shapes])
        letters = np.array(texts, dtype=np.str_).view(np.uint32).reshape(len(texts), -1)
        groups = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        for shape, rows in zip(codes, groups, strict=True):
            if shape not in known:
                known[shape] = _match(shape) if len(known) < _MOST_SHAPES else []
            if matches := known[shape]:
                _fill(starts, base + rows, matches[0], letters[rows])
            if len(matches) == 2:
                ends = ends or _absent(len(cells))
                _fill(ends, base + rows, matches[1], letters[rows])
    return starts, ends


def _absent(count: int) -> Stamps:
    """A field takes no memory until `_fill` has something to put in it."""
    nothing: NDArray[Any] = np.broadcast_to(np.int32(ABSENT), count)
    return Stamps(*(nothing for _ in _FIELDS))


def _match(shape: str) -> list[re.Match[str]]:
    if "0" not in shape:
        return []
    shape = "".join(" " if c.isspace() else (plain(c) or c)[0] for c in shape)  # Keeps every position.

    def between(start: int, end: int) -> re.Match[str] | None:
        found = (pattern.fullmatch(shape, start, end) for pattern in _PATTERNS)
        return next((m for m in found if m and ("name" not in m.groupdict() or _month(m["name"]))), None)

    whole = between(0, len(shape))
    # 00:00-00:15 is a range, but 2024-01-01 00:00-03:00 is a time with its offset.
    if whole and (whole.groupdict().get("year") or not whole.groupdict().get("sign")):
        return [whole]
    for mark in _RANGE.finditer(shape):
        if (start := between(0, mark.start())) and (end := between(mark.end(), len(shape))):
            return [start, end]
    return [whole] if whole else []


def _month(name: str) -> int:
    return next(
        (number for number, forms in enumerate(_MONTHS, 1) if name.startswith(tuple(forms.split()))), 0
    )


def _fill(stamps: Stamps, rows: Seconds, match: re.Match[str], letters: NDArray[np.uint32]) -> None:
    given = {name: text for name, text in match.groupdict().items() if text}

    fields = {*given, *(("month",) if "name" in given else ())}
    fields |= {"year", "clock"} if "hour" in given else set()
    fields |= {"offset"} if given.keys() & {"sign", "zone", "unix"} else set()
    fields |= {"year", "month", "day", "clock"} if given.keys() & {"unix", "serial"} else set()
    for name in fields.intersection(_FIELDS):
        if not getattr(stamps, name).flags.writeable:
            setattr(stamps, name, getattr(stamps, name).copy())

    def number(name: str) -> Seconds:
        value = np.zeros(len(rows), dtype=np.int64)
        for position in range(*match.span(name)) if name in given else ():
            value = value * 10 + letters[:, position] - ord("0")
        return value

    if "unix" in given or "serial" in given:
        if "unix" in given:
            moment, stamps.offset[rows] = number("unix"), 0
        else:  # Spreadsheets count days, and 25569 is 1970-01-01. Few digits of a fraction give minutes only.
            digits = len(given.get("fraction", ""))
            grain = 1 if digits > 6 else 60
            fraction = np.rint(number("fraction") / 10**digits * DAY / grain).astype(np.int64) * grain
            moment = (number("serial") - 25_569) * DAY + fraction
        months = np.searchsorted(_MONTH_STARTS, moment // DAY, side="right") - 1
        stamps.year[rows], stamps.month[rows] = 1970 + months // 12, months % 12 + 1
        stamps.day[rows], stamps.clock[rows] = moment // DAY - _MONTH_STARTS[months] + 1, moment % DAY
        return
    for name in given.keys() & _FIELDS:
        getattr(stamps, name)[rows] = number(name)
    if "name" in given:
        stamps.month[rows] = _month(given["name"])
    if "sign" in given:
        offset = number("offset_hour") * 3600 + number("offset_minute") * 60
        stamps.offset[rows] = offset if given["sign"] == "+" else -offset
    elif "zone" in given:
        stamps.offset[rows] = int(_ZONES[given["zone"]] * 3600)
    if "hour" in given:
        hour, minute, seconds = number("hour"), number("minute"), number("seconds")
        if "half" in given:
            hour = np.where(hour > 12, hour, hour % 12 + (12 if given["half"] == "p" else 0))
        clock = hour * 3600 + minute * 60 + seconds + (number("tenths") >= 5)
        stamps.clock[rows] = clock
        # A column of clocks may count on to 25:00, on the day that is an hour longer.
        unreal = (minute > 59) | (seconds > 60) | (clock > (DAY if "year" in given else DAY + 3600))
        unreal |= (stamps.offset[rows] != ABSENT) & (abs(stamps.offset[rows]) > 15 * 3600)
        stamps.year[rows[unreal]] = stamps.clock[rows[unreal]] = ABSENT
