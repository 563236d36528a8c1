"""Random series, written in random layouts, read back as they were."""

import csv
import io
import random
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from openpyxl import Workbook

from feira.files.meter import MeterOptions, read_meter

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
