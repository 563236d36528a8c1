"""Reads the columns that tell the time: one or two for the start, and perhaps as many for the end."""

import re
from dataclasses import replace
from itertools import product

import numpy as np

from feira.files.meter import words
from feira.files.meter.layout import Layout, periods_per_day
from feira.files.meter.options import Inquiry
from feira.files.meter.track import Times
from feira.files.meter.words import meaning, says
from feira.files.tabular.dates import ABSENT, DateOrder, Stamps, parse_stamps
from feira.files.tabular.grid import Cells, spread
from feira.files.tabular.numbers import is_number
from feira.files.tabular.tables import Table
from feira.files.text import quoted
from feira.files.zones import DAY, Seconds, zone_named_in


def main_date_column(layout: Layout) -> int:
    def merit(index: int) -> tuple[bool, bool, bool, bool]:
        title, sample = layout.header[index], spread(layout.grid.columns[index][layout.top + 1 :])
        exact = says(words.UTC, title) or (parse_stamps(sample)[0].offset != ABSENT).any()
        return not says(words.NOT_THE_TIME, title), len(set(sample)) > 2, not _is_end(title), bool(exact)

    return max(layout.dates, key=merit) if len(layout.dates) > 1 else layout.dates[0]


def read_times(
    table: Table,
    layout: Layout,
    main: int,
    parsed: tuple[Stamps, Stamps | None],
    inquiry: Inquiry,
    *,
    daily: bool,
) -> tuple[Times, set[int]]:
    """The times and their columns. `parsed` is the main date column. With `daily`, a row is a whole day."""
    header, (stamps, ends) = layout.header, parsed
    days, order = _days(stamps, table, main, inquiry)
    times = Times(days, np.maximum(stamps.clock, 0), stamps.offset, table.lines)
    used, titles = set(layout.dates), [header[main]]
    zones = [table.cells(index)[0] for index, title in enumerate(header) if says(words.ZONE, title)]
    if daily:
        _apply_stated_zone(times, [*titles, *zones], layout, inquiry)
        return times, used
    clocks = _clock_columns(table, layout)
    used |= set(clocks)
    own = next((index for index in clocks if not _is_end(header[index])), clocks[0] if clocks else None)
    if not times.clock.any():
        if own is not None:
            titles.append(header[own])
            ends = _read_clock(table, own, times)
        elif (counter := _period_column(table, layout)) is not None:
            titles.append(header[counter])
            used |= _read_periods(table, layout, counter, times)
    if any(map(_is_end, titles[-1:])) and ends is None:
        times.stamps = times.stamps or "end"
    else:
        # An end that is the same in every row is the end of the whole download.
        varying = [
            i for i in [*clocks, *layout.dates] if len(table) == 1 or len(set(spread(table.cells(i)))) > 1
        ]
        end = next((index for index in varying if _is_end(header[index])), None)
        if end is None and not any(says(words.UTC, title) for title in header):
            start = main if len(titles) == 1 or own is None else own
            end = next((index for index in varying if _follows(table.cells(index), table.cells(start))), None)
        if ends is None and end is not None and end != main:
            ends = parse_stamps(table.cells(end))[0]
            if not ends.dated.any():  # The end's date may have a column of its own.
                dates = [i for i in varying if i in layout.dates and i != main and _is_end(header[i])]
                for index in dates[:1]:
                    ends = replace(parse_stamps(table.cells(index))[0], clock=ends.clock, offset=ends.offset)
        if ends is not None or any(says(words.START, title.replace(" de ", " ")) for title in titles):
            times.stamps = times.stamps or "start"
    times.lengths = _lengths(times, ends, order) if ends is not None else _stated_lengths(table, layout, used)
    _apply_stated_zone(times, [*titles, *zones], layout, inquiry)
    return times, used


def _is_end(title: str) -> bool:
    return says(words.END, title) and not re.search(r"\b(start|from|von|van)\b", words.words(title))


def _follows(later: Cells, earlier: Cells) -> bool:
    """In any language, a column of ends has the times that other rows start with."""
    later, earlier = later[:200], earlier[:200]
    return bool(np.mean(later == earlier) < 0.1 and len({*later} & {*earlier}) > 0.8 * len({*later}))


def _days(stamps: Stamps, table: Table, column: int, inquiry: Inquiry) -> tuple[Seconds, DateOrder]:
    given = inquiry.options.date_order
    orders = [given] if given else stamps.orders()
    if len(orders) > 1:  # The header may spell it out: [dd.MM.yyyy].
        said = re.search(r"\b(dd|tt|jj|gg|mm) (mm|dd)\b", words.words(" ".join(table.header)))
        orders = ["mdy" if said[1] == "mm" else "dmy"] if said else orders
    days = stamps.days(orders[0])
    if (wrong := days == ABSENT).any():
        row = int(wrong.argmax())
        order = f" in the order {orders[0]}" if stamps.first[row] != ABSENT else ""
        raise table.error(row, f"{quoted(table.cells(column)[row])} is not a date{order}", "Mend this line.")
    if len(orders) > 1:
        row = int((days != stamps.days(orders[1])).argmax())
        cell = table.cells(column)[row]
        if not re.match(r"\d\d?\.\d", cell):  # Nobody writes the month first with dots.
            cause = f"dates such as {quoted(cell)} may have the day first (dmy) or the month first (mdy)"
            raise inquiry.ask(cause, "date_order", "dmy", line=int(table.lines[row]))
    return days, orders[0]


def _clock_columns(table: Table, layout: Layout) -> list[int]:
    found = []
    for index, title in enumerate(layout.header):
        sample = [cell for cell in spread(table.cells(index), 20) if cell]
        if index in layout.dates or not sample or says(words.DURATION, title):
            continue
        if not _names_time(title):  # Then 0.15 is no clock.
            sample = [cell if re.search(r"[:hHmM]", cell) else "" for cell in sample]
        stamps = parse_stamps(sample)[0]
        if np.mean((stamps.clock != ABSENT) & ~stamps.dated) > 0.8:
            found.append(index)
    return found


def _names_time(title: str) -> bool:
    said = meaning(title)
    timely = says(words.TIME, title) or says(words.START, title) or says(words.END, title)
    return timely and not (said.unit or said.role or said.other or says(words.DURATION, title))


def _read_clock(table: Table, column: int, times: Times) -> Stamps | None:
    stamps, ends = parse_stamps(table.cells(column))
    if (wrong := stamps.clock == ABSENT).any():
        row = int(wrong.argmax())
        raise table.error(row, f"{quoted(table.cells(column)[row])} is not a time of day", "Mend this line.")
    times.clock, times.offset = stamps.clock, stamps.offset
    return ends


def _period_column(table: Table, layout: Layout) -> int | None:
    """By its name, or in any language by counting through a day's intervals."""
    found, one_date = [], len(set(table.cells(layout.dates[0])[:20].tolist())) == 1
    for index, title in enumerate(layout.header):
        sample, first = set(spread(table.cells(index))), set(table.cells(index)[:5000].tolist())
        counts = periods_per_day(len(first)) and first <= set(map(str, range(len(first) + 1)))
        counts = counts and one_date and not meaning(title).energy
        if index not in layout.dates and (_names_time(title) or counts):
            numbers = sum(is_number(cell.partition("-")[0].strip()) or is_number(cell) for cell in sample)
            if numbers > max(1, len(sample) / 2):
                whole = not any(re.search(r"\d[.,]\d*[1-9]", cell) for cell in sample)
                found.append((_names_time(title), whole, says(words.HOUR, title), numbers, index))
    return max(found)[-1] if found else None


def _read_periods(table: Table, layout: Layout, column: int, times: Times) -> set[int]:
    """Hours 1 to 24 or 0 to 23, periods 1 to 96, clocks such as 1730, and fractions of a day."""
    cells = table.cells(column)
    times.stamps = "start"
    if "-" in cells[0] and all(re.fullmatch(r"[0-9]{1,2}\s?-.*", cell) for cell in cells.tolist()):
        times.clock = np.array([int(cell.partition("-")[0]) * 3600 for cell in cells.tolist()])
        return {column}
    values = table.numbers(column).clip(-1, 9999)
    numbers = values.astype(np.int64)
    quarters = [
        i for i, t in enumerate(layout.header) if _names_time(t) and {*spread(table.cells(i))} == {*"1234"}
    ]
    finer = [i for i, t in enumerate(layout.header) if says(words.MINUTE, t) or says(words.QUARTER, t)]
    finer = [index for index in finer + quarters if index != column]
    if (values != numbers).any():  # Fractions of a day, or hours such as 17.5.
        minutes_each = 1440 if values.max() <= 1 else 60
        times.clock, times.stamps = np.rint(values * minutes_each).astype(np.int64) * 60, None
    elif numbers.max() >= 100 and (numbers % 100 < 60).all():
        times.clock, times.stamps = numbers // 100 * 3600 + numbers % 100 * 60, None
    else:
        first = min(int(numbers.min()), 1)
        count = int(numbers.max()) - first + 1
        hourly = count <= 25 and says(words.HOUR, layout.header[column])
        per_day = 24 if hourly else periods_per_day(count)
        if per_day is None or first < 0:
            cause = f"{quoted(layout.header[column])} runs from {numbers.min()} to {numbers.max()}"
            cause += ", which does not number a day's intervals"
            raise table.error(int(numbers.argmax()), cause, "Give whole days, or write times such as 17:30.")
        times.clock = (numbers - first) * (DAY // per_day)
        if finer:
            within = table.numbers(finer[0]).astype(np.int64)
            minutes = says(words.MINUTE, layout.header[finer[0]])
            times.clock = numbers * 3600 + within * 60 if minutes else times.clock + (within - 1) * 900
            times.stamps = None if minutes else "start"
    return {column, *finer[:1]}


def _lengths(times: Times, ends: Stamps, order: DateOrder) -> Seconds | None:
    """Of intervals that are mostly within a day. Whole days are told by their spacing."""
    if ((ends.clock == ABSENT) & ~ends.dated).any():
        return None
    lengths = np.maximum(ends.clock, 0) - times.clock
    both = (ends.offset != ABSENT) & (times.offset != ABSENT)
    lengths -= np.where(both, ends.offset - times.offset, 0)
    whole = lengths + (ends.days(order) - times.days) * DAY
    lengths = np.where(ends.dated & (whole > DAY / 2), whole, lengths % DAY)
    lengths += lengths % 60 == 59  # 00:14:59
    lengths += 60 * (lengths % 300 == 240)  # 00:14
    if not both.all():
        # Across a change of the clocks, a length by the wall clock is out by an hour.
        counts = dict(zip(*np.unique(lengths[lengths < DAY], return_counts=True), strict=True))
        for length, usual in product(counts, sorted(counts, key=counts.__getitem__)[-3:]):
            if usual and (length - usual) % DAY in (3600, DAY - 3600) and 2 * counts[length] < counts[usual]:
                lengths[lengths == length] = usual
    return lengths if 0 < np.median(lengths) < DAY / 2 and lengths.all() else None


def _stated_lengths(table: Table, layout: Layout, used: set[int]) -> Seconds | None:
    """A duration's unit is seldom given, so its column only stays out of the values, unless it is one row."""
    columns = [index for index, title in enumerate(layout.header) if says(words.DURATION, title)]
    used.update(columns)
    minutes = table.numbers_or_nan(columns[0])[0] if columns and len(table) == 1 else 0
    return np.array([int(minutes) * 60]) if minutes in (5, 10, 15, 30, 60) else None


def _apply_stated_zone(times: Times, titles: list[str], layout: Layout, inquiry: Inquiry) -> None:
    zone_lines = [
        f"{label} {value}"
        for label, value in zip(layout.titles, (*layout.titles[1:], ""), strict=True)
        if says(words.ZONE, label)
    ]
    for text in (*titles, *zone_lines):
        if zone := zone_named_in(text):
            inquiry.own_zone = zone
            return
        if stated := re.search(r"(?:utc|gmt)(?![a-z]) ?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?", text.lower()):
            offset = (int(stated[2] or 0) * 3600 + int(stated[3] or 0) * 60) * (-1 if stated[1] == "-" else 1)
            if text in titles or not offset:  # "(GMT+01:00) Amsterdam" in a title still has summer time.
                times.offset = np.where(times.offset == ABSENT, offset, times.offset)
            return
