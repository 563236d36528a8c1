"""Random series, written in random layouts, read back as they were."""

import csv
import io
import random
import re
import shlex
import tomllib
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from openpyxl import Workbook

from feira.cli.meter import meter_options
from feira.files.meter import MeterOptions, OpenQuestion, read_meter

# Days on which the clocks go forward or back, and one on which they do not.
DAYS = [
    ("Europe/Lisbon", "2024-03-31"),
    ("Europe/Berlin", "2024-10-27"),
    ("America/New_York", "2023-03-12"),
    ("America/Los_Angeles", "2023-11-05"),
    ("Australia/Sydney", "2022-10-02"),
    ("Australia/Adelaide", "2022-04-03"),
    ("America/Sao_Paulo", "2018-02-17"),
    ("America/Sao_Paulo", "2017-10-15"),
    ("Asia/Kolkata", "2024-02-29"),
]
LANGUAGES = [
    ("Date", "Time", "Import", "Export"), ("Data", "Hora", "Consumo da rede", "Injeção"),
    ("Fecha", "Hora", "Energía importada", "Excedentes"), ("Date", "Heure", "Soutirage", "Injection"),
    ("Datum", "Uhrzeit", "Bezug", "Einspeisung"), ("Datum", "Tijd", "Afname", "Teruglevering"),
    ("Data", "Ora", "Prelievo", "Immissione"),
]  # fmt: skip


def invent(choose):
    name, day = choose.choice(DAYS)
    zone, step = ZoneInfo(name), 60 * choose.choice([5, 10, 15, 30, 60])
    first = datetime.fromisoformat(day).date() - timedelta(days=1)
    start, end = (int(datetime.combine(first + timedelta(days=n), time(), zone).timestamp()) for n in (0, 3))
    watt_hours = np.array([[choose.randrange(1500) for _ in range(start, end, step)] for _ in range(2)])
    return zone, start, step, watt_hours


def write(path, choose, zone, start, step, watt_hours):
    date_word, time_word, *directions = choose.choice(LANGUAGES)
    unit = choose.choice(["Wh", "kWh", "W", "kW"])
    values = watt_hours * (3600 // step if unit in ("W", "kW") else 1)
    first = start + step * choose.randrange(2)
    if unit.endswith("h") and choose.random() < 0.4:
        values, first = 4_321_000 + np.cumsum(np.pad(values, ((0, 0), (1, 0))), axis=1), start
    workbook, mark = choose.random() < 0.15, choose.choice(".,")
    grouping = choose.choice(["", "\xa0", *([",."[mark == ","]] if unit[0] == "k" else [])])

    def number(value):
        if workbook:
            return value / 1000 if unit[0] == "k" else int(value)
        text = f"{value / 1000:,.3f}" if unit[0] == "k" else f"{value:,}"
        return text.translate({ord(","): grouping, ord("."): mark})

    date_form = choose.choice(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%Y/%m/%d"]
    )
    clock_form = choose.choice(["%H:%M", "%H:%M:%S", "%I:%M %p"])
    forms = choose.choice([[date_form, clock_form], [f"{date_form} {clock_form}"], ["%Y-%m-%dT%H:%M:%S%z"]])
    header = [date_word, time_word][: len(forms)]
    by_register = choose.random() < 0.4
    header += ["Register", "Value", "Unit"] if by_register else [f"{word} ({unit})" for word in directions]
    rows = []
    for index, pair in enumerate(values.T):
        moment = datetime.fromtimestamp(first + index * step, UTC).astimezone(zone)
        stamp = [moment.strftime(form) for form in forms]
        if by_register:
            rows += [
                [*stamp, word, number(value), unit] for word, value in zip(directions, pair, strict=True)
            ]
        else:
            rows.append([*stamp, *map(number, pair)])
    if by_register and choose.random() < 0.5:
        rows = rows[::2] + rows[1::2]
    rows = rows[:: choose.choice([1, -1])]
    rows.insert(choose.randrange(len(rows)), [])
    header = [choose.choice([str, str.upper, str.lower, " {} ".format])(title) for title in header]
    rows = [*choose.choice([[], [["Meter data, as of 2025-01-31"], ["Customer", "77"], []]]), header, *rows]
    if workbook:
        book = Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        text = io.StringIO()
        csv.writer(
            text, delimiter=choose.choice(",;\t"), lineterminator=choose.choice(["\n", "\r\n"])
        ).writerows(rows)
        path.write_bytes(text.getvalue().encode(choose.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@pytest.mark.parametrize("seed", range(150))
def test_random_series_in_random_layouts_read_back(tmp_path, seed):
    choose = random.Random(seed)
    zone, start, step, watt_hours = invent(choose)
    write(tmp_path / "meter", choose, zone, start, step, watt_hours)

    data = read_meter(tmp_path / "meter", MeterOptions(timezone=zone.key))

    count = watt_hours.shape[1]
    assert (data.start, data.interval_seconds, data.intervals) == (start, step, count)
    assert (data.gaps, data.duplicates, data.resets) == (0, 0, 0)
    np.testing.assert_allclose(data.series(start, step, count), watt_hours / 1000, atol=1e-6)
    slot = 60 * choose.choice([5, 10, 15, 30, 60])
    resampled = data.series(start, slot, count * step // slot)
    np.testing.assert_allclose(np.sum(resampled, axis=1), watt_hours.sum(axis=1) / 1000, atol=1e-5)


SPELLINGS = {
    "kWh": ["kWh", "kWhr", "kilowatt-hours", "kW hours", "kWatt-hours", "Kilowattstunden"],
    "Wh": ["Wh", "Watt-hours", "Whrs"],
    "kW": ["kW", "kWatts", "kilowatts", "KiloWatt"],
    "W": ["W", "Watts"],
}
WEEKDAYS = ["maanantai", "tiistai", "keskiviikko", "torstai", "perjantai", "lauantai", "sunnuntai"]
# What stands beside import and export, or in their place; and what is wrong with the rows.
COLUMNS = ["plain", "sum", "day totals", "day table", "count", "equal names", "unknown words", "share"]
ROWS = ["plain", "total row", "old time", "both times", "two meters"]


def write_treacherous(path, choose, zone, start, step, watt_hours, columns, rows):
    unit = choose.choice(
        ["Wh", "kWh"] if columns in ("day totals", "day table") or rows == "total row" else [*SPELLINGS]
    )
    scale = (3600 // step if unit in ("W", "kW") else 1) / (1000 if unit[0] == "k" else 1)
    spelt, weekday = choose.choice(SPELLINGS[unit]), choose.random() < 0.3
    taken = watt_hours[0]
    moments = start + step * np.arange(len(taken))
    local = [datetime.fromtimestamp(moment, zone) for moment in moments]
    days = np.array([(moment.date() - local[0].date()).days for moment in local])

    def stamp(moment, old=False):
        shown = datetime.fromtimestamp(moment - old, zone).replace(tzinfo=None) + timedelta(seconds=old)
        return f"{WEEKDAYS[shown.weekday()]} " * weekday + f"{shown:%d.%m.%Y %H:%M}"

    def numbers(values):
        return [f"{value * scale:.4f}".replace(".", ",") for value in values]

    names = {"equal names": ["Value", "Value"], "unknown words": ["Kulutus", "Tuotanto"]}
    names = names.get(columns, choose.choice(LANGUAGES)[2:])
    table = [(f"{name} ({spelt})", numbers(values)) for name, values in zip(names, watt_hours, strict=True)]
    if columns == "sum":
        part = taken * choose.random() // 1
        table[:1] = [
            (f"{names[0]} {n} ({spelt})", numbers(v)) for n, v in enumerate([part, taken - part, taken], 1)
        ]
        choose.shuffle(table)
    elif columns == "day totals":
        totals, sparse = numbers(np.bincount(days, taken)[days]), choose.random() < 0.5
        firsts = np.diff(days, prepend=-1) > 0
        table.append(
            (
                table[0][0],
                [total * int(first or not sparse) for total, first in zip(totals, firsts, strict=True)],
            )
        )
    elif columns == "count":
        table[0] = (table[0][0], [cell * bool(wh) for cell, wh in zip(table[0][1], taken, strict=True)])
        table.append(
            ("Lukema (kWh)", [f"{5000 + wh / 1000:.3f}".replace(".", ",") for wh in np.cumsum(taken)])
        )
        moments = moments + step
    elif columns == "share":
        own = taken * choose.random() // 1
        late = [
            [cell * int(day < 1) for cell, day in zip(numbers(v), days, strict=True)]
            for v in (taken - own, own)
        ]
        table = [
            (f"Verbrauch ({spelt})", numbers(taken)),
            (f"Restnetzbezug ({spelt})", late[0]),
            (f"Anteil ({spelt})", late[1]),
        ]
    header = ["Aika", *(name for name, _ in table)]
    lines = [
        [stamp(moment, rows == "old time"), *cells]
        for moment, *cells in zip(moments.tolist(), *(c for _, c in table), strict=True)
    ]
    if rows == "both times":
        for index, moment in enumerate(moments.tolist()):
            if stamp(moment) != stamp(moment, True):
                other = lines[index][1:] if choose.random() < 0.5 else [""] * len(table)
                lines.insert(index, [stamp(moment, True), *other])
    elif rows == "total row":
        header.insert(1, "Loppu")
        lines = [
            [line[0], stamp(int(moment) + step), *line[1:]]
            for line, moment in zip(lines, moments, strict=True)
        ]
        total = [stamp(start), stamp(start + 90 * 86_400), *numbers([taken.sum() * 30] * len(table))]
        lines.insert(choose.choice([0, len(lines)]), total)
    if rows == "two meters" or choose.random() < 0.4:
        meters = ["643000000000000017", "643000000000000024"][: 1 + (rows == "two meters")]
        header, lines = ["Tunnus", *header], [[meter, *line] for meter in meters for line in lines]
    lines = lines[:: choose.choice([1, -1])]
    if columns == "day table":
        header += ["Aika", table[0][0]]
        for day, total in enumerate(numbers(np.bincount(days, taken))):
            lines[day] += [f"{local[0].date() + timedelta(days=day):%d.%m.%Y}", total]
    title = choose.choice([[], [["Vertragskonto", "200000000001"]], [["Produkt", "Basis"]]])
    path.write_text("\n".join(";".join(line) for line in [*title, header, *lines]), encoding="utf-8")


def advice_in(message):
    """The option that a message suggests. Its flags and its key in the community file must say the same."""
    flags, key = re.search(r"example,? (--.*), or (meter = .*) in the community file", message).groups()
    words = shlex.split(flags)
    given = {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}
    options = meter_options(columns=words[1::2]) if "column" in given else meter_options(**given)
    assert options == MeterOptions(**tomllib.loads(key)["meter"])
    return options.model_dump(exclude_none=True)


@pytest.mark.parametrize("seed", range(160))
def test_treacherous_layouts_read_back_and_their_advice_works(tmp_path, seed):
    choose, path = random.Random(seed), tmp_path / "meter"
    columns, rows = COLUMNS[seed % len(COLUMNS)], ROWS[seed // len(COLUMNS) % len(ROWS)]
    if (columns, rows) in (("count", "total row"), ("day table", "two meters")):
        rows = "plain"  # These would say two things of one time.
    zone, start, step, watt_hours = invent(choose)
    hours = np.arange(watt_hours.shape[1]) * step // 3600 % 24
    watt_hours *= np.array(
        [(hours != 12) | (columns != "count"), (hours > 8) & (hours < 17) & (columns != "share")]
    )
    write_treacherous(path, choose, zone, start, step, watt_hours, columns, rows)

    options = {"timezone": zone.key}
    while True:
        try:
            data = read_meter(path, MeterOptions(**options))
            break
        except OpenQuestion as question:
            assert question.option not in options, "the advice led to the same question"
            options |= advice_in(str(question))

    count = watt_hours.shape[1]
    assert (data.start, data.interval_seconds, data.intervals, data.gaps) == (start, step, count, 0)
    np.testing.assert_allclose(data.series(start, step, count), watt_hours / 1000, atol=1e-4)
    for warning in (warning for warning in data.warnings if "--column" in warning):
        told = read_meter(path, MeterOptions(**options | advice_in(warning)))
        np.testing.assert_allclose(told.series(start, step, count), watt_hours / 1000, atol=1e-4)
