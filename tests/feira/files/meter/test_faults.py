"""Gaps, duplicates, resets, changes of the clocks, and the questions that a file may leave open."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from feira.files.meter import MeterOptions, OpenQuestion, read_meter
from protocol.errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "meter.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_meter(tmp_path / "meter.csv", MeterOptions(**{"timezone": "UTC", **options}))

    return read


def rows(values, start="2024-06-01", minutes=60, form="%F %R"):
    first = datetime.fromisoformat(start)
    return [f"{first + timedelta(minutes=minutes * n):{form}},{value}" for n, value in enumerate(values)]


def hourly(data):
    return data.series(data.start, 3600, (data.end - data.start) // 3600)


def warned(data, words):
    return any(words in warning for warning in data.warnings)


PATTERN = [1 + hour * 7 % 5 for hour in range(24)]


def test_two_plain_rows_are_enough(read):
    data = read(["timestamp,pv_kwh", "2024-06-01T01:00:00Z,0.500", "2024-06-01T02:00:00Z,0.501"])
    assert (data.summary()["start"], data.warnings) == ("2024-06-01T01:00:00+00:00", [])
    np.testing.assert_array_equal(hourly(data), [[0, 0], [0.5, 0.501]])


def test_gaps_are_counted_left_out_of_totals_and_filled_like_nearby_days(read):
    lines = rows([*PATTERN, *PATTERN, *PATTERN[:5], "n/a", *PATTERN[6:]])
    del lines[30:36]
    data = read(["timestamp,load_kwh", *lines])
    assert (data.gaps, data.missing_intervals) == (2, 7)
    assert data.total("load") == 3 * sum(PATTERN) - sum(PATTERN[5:12])
    assert warned(data, "the longest lasts 6 hours from 2024-06-02 06:00")
    assert data.longest_gap(data.start, data.end) == (data.start + 30 * 3600, 6 * 3600)
    np.testing.assert_allclose(hourly(data)[0], PATTERN * 3)


def test_solar_that_is_blank_at_night_is_zero(read):
    data = read(["timestamp,load_kwh,pv_kwh", *rows(f"1,{2 if 6 < hour < 18 else ''}" for hour in range(24))])
    assert (data.gaps, hourly(data)[1].sum()) == (0, 22)
    assert warned(data, "count as zero")


def test_no_export_is_invented_for_the_time_before_the_panels(read):
    exports = [""] * 24 + [int(hour == 12) for hour in range(24)]
    data = read(["time,import_kwh,export_kwh", *rows(f"1,{value}" for value in exports)])
    assert (data.gaps, hourly(data)[1].sum()) == (0, 1)


def test_a_hole_in_one_column_is_a_gap(read):
    data = read(["timestamp,load_kwh,pv_kwh", *rows(f"{1 if hour < 18 else ''},0" for hour in range(24))])
    assert data.longest_gap(data.start, data.end) == (data.start + 18 * 3600, 6 * 3600)


def test_the_firsts_of_months_are_not_taken_for_days(read):
    with pytest.raises(OpenQuestion, match="--date-order"):
        read(["date,import_kwh", "01/01/2024,300", "01/02/2024,280", "01/03/2024,290"])


def test_duplicates_count_once_and_the_later_value_wins(read):
    lines = rows(PATTERN)
    data = read(["time,import_kwh", *lines, lines[3], lines[4].partition(",")[0] + ",9"])
    assert (data.duplicates, data.intervals, data.total("import")) == (2, 24, sum(PATTERN) - PATTERN[4] + 9)
    assert warned(data, "2 duplicate rows") and warned(data, "first at line 27")


@pytest.mark.parametrize(
    ("after", "resets", "total", "words"),
    [
        ([1, 2, 3], 1, 22, "1 counted from zero"),
        ([700, 701, 702], 1, 21, "1 left as a gap"),
        ([90_000, 90_001, 90_002], 1, 21, "1 left as a gap"),
        ([0, 0, 5022], 0, 22, "2 stray readings"),
        ([999_999, 5021, 5022], 0, 22, "1 stray reading"),
    ],
)
def test_resets_and_stray_readings_add_no_false_energy(read, after, resets, total, words):
    data = read(["time,Meter reading import (kWh)", *rows([*range(5000, 5020), *after])])
    assert (data.resets, data.total("import")) == (resets, total)
    assert warned(data, words)


def test_a_count_that_restarts_every_day(read):
    counts = [hour % 24 for hour in range(49)]
    assert read(["time,Yield today (kWh)", *rows(counts)]).total("pv") == 46
    assert "readings" in read(["time,Yield (kWh)", *rows(counts)]).assumed
    assert read(["time,Yield (kWh)", *rows(counts)], readings="cumulative").total("pv") == 46


def test_falling_values_are_no_running_count(read):
    with pytest.raises(OpenQuestion, match="--readings interval"):
        read(["time,import_kwh", *rows([5, 4])], readings="cumulative")


def test_a_count_goes_on_through_missing_readings(read):
    lines = rows(range(5000, 5025))
    data = read(["time,Index (kWh)", *lines[:5], *lines[8:]])
    assert (data.gaps, data.missing_intervals, hourly(data)[0].tolist()) == (1, 3, [1] * 24)


def test_power_follows_a_change_of_interval(read):
    data = read(["time,Import (W)", *rows([1000] * 24), *rows([1000] * 96, "2024-06-02", 15)])
    assert (data.gaps, hourly(data)[0].tolist()) == (0, [1] * 48)
    assert warned(data, "varies from 15 minutes to 60 minutes")


def test_a_loggers_jitter_is_no_gap(read):
    lines = [f"2024-06-01 {n // 4:02}:{n % 4 * 15:02}:0{n * n % 7},400" for n in range(96)]
    data = read(["time,Import (W)", *lines])
    assert (data.interval_seconds, data.gaps, data.total("import")) == (900, 0, 9.6)


def test_days_follow_local_midnight(read):
    data = read(["date,import_kwh", *rows([24, 23, 24], "2024-03-30", 1440, "%F")], timezone="Europe/Rome")
    assert (data.interval_seconds, data.gaps, hourly(data)[0].tolist()) == (86_400, 0, [1] * 71)


@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("31/03/2024", range(1, 24)),
        ("31/03/2024", [1, 2, *range(4, 25)]),
        ("27/10/2024", range(1, 26)),
        ("27/10/2024", [1, 2, 3, *range(3, 25)]),
        ("31/03/2024", [f"{hour:02}:00" for hour in [1, 2, *range(4, 25)]]),
        ("31/03/2024", [f"{hour:02}:00" for hour in [1, *range(3, 25)]]),
        ("27/10/2024", [f"{hour:02}:00" for hour in range(1, 26)]),
        ("27/10/2024", [f"{hour:02}:00" for hour in [1, 2, *range(2, 24), 0]]),
    ],
)
def test_each_way_of_numbering_a_short_or_long_day(read, day, labels):
    values = (PATTERN * 2)[: len(labels)]
    lines = [f"{day};{label};{value}" for label, value in zip(labels, values, strict=True)]
    data = read(["Fecha;Hora;Consumo kWh", *lines], timezone="Europe/Madrid")
    assert data.summary()["start"][11:16] == data.summary()["end"][11:16] == "00:00"
    assert (data.gaps, data.duplicates, hourly(data)[0].tolist()) == (0, 0, values)


@pytest.mark.parametrize("skipped", ["", "0"])
def test_a_row_for_each_day_has_a_column_for_the_hour_that_never_was(read, skipped):
    days = {"30/03/2024": PATTERN, "31/03/2024": [*PATTERN[:2], skipped, *PATTERN[3:]], "01/04/2024": PATTERN}
    header = ",".join(["Giorno", *(f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24))])
    lines = [",".join([day, *map(str, values)]) for day, values in days.items()]
    data = read([header, *lines], timezone="Europe/Rome")
    assert (data.gaps, hourly(data)[0].tolist()) == (0, PATTERN + PATTERN[:2] + PATTERN[3:] + PATTERN)


def test_times_that_cover_no_whole_day_are_said_to_be_taken_as_starts(read):
    assert read(["time,import_kwh", *rows(PATTERN, "2024-06-01 09:00")]).assumed == {"stamps"}


def test_a_file_without_summer_time_keeps_load_and_solar_together(read):
    lines = rows((f"{1 + (n % 24 == 12)},{int(n % 24 == 12)}" for n in range(72)), "2024-03-30")
    data = read(["timestamp,load_kwh,pv_kwh", *lines], timezone="Europe/Berlin")
    load, pv = hourly(data)
    assert (len(load), (load - pv).tolist()) == (72, [1] * 72)
    assert warned(data, "read as UTC+01:00")


def test_a_zone_that_does_not_fit_is_queried_and_none_is_needed_to_inspect(read):
    lines = ["time,import_kwh", *rows(PATTERN[:3], "2024-10-27"), *rows(PATTERN[3:], "2024-10-27 02:00")]
    assert warned(read(lines, timezone="Asia/Tokyo"), "--timezone Europe/Berlin")
    summary = read(lines, timezone=None).summary()
    assert (summary["start"], summary["import_kwh"]) == ("2024-10-27T00:00:00", sum(PATTERN))


TWO_METERS = [
    "time,meter id,import_kwh",
    *rows(f"A,{v}" for v in PATTERN),
    *rows(f"B,{2 * v}" for v in PATTERN),
]


@pytest.mark.parametrize(
    ("lines", "option", "value", "total"),
    [
        (["time,import", *rows(v * 100 for v in PATTERN)], "unit", "Wh", sum(PATTERN) / 10),
        (["time,import_kwh", *rows(PATTERN, form="%m/%d/%Y %R")], "date_order", "mdy", sum(PATTERN)),
        (["time,import_kwh", *rows(['"1,250"', '"1,125"'])], "decimal", "comma", 2.375),
        (TWO_METERS, "select", "B", 2 * sum(PATTERN)),
        (["time,Ana,Rui", *rows(f"1,{v}" for v in PATTERN)], "columns", {"rui": "import"}, sum(PATTERN)),
    ],
)
def test_an_open_question_names_the_option_that_settles_it(read, lines, option, value, total):
    flag = "--" + option.replace("_", "-").removesuffix("s")
    with pytest.raises(OpenQuestion, match=f"{flag} .*meter = {{ {option} ="):
        read(lines)
    assert read(lines, **{option: value}).total("import") == pytest.approx(total)


def test_what_is_assumed_is_said_and_can_be_overruled(read):
    lines = ["Exported on 2025-01-31", "time,value", *rows(PATTERN * 2, "2024-06-01 00:30", 30)]
    data = read(lines)
    assert (data.assumed, data.total("import")) == ({"direction", "stamps", "unit"}, 2 * sum(PATTERN))
    told = read(lines, direction="pv", stamps="start", unit="kw")
    assert (told.warnings, told.total("pv"), told.start - data.start) == ([], sum(PATTERN), 1800)


@pytest.mark.parametrize(
    "title", ["Consumo_kWh", "Consumo k Wh", "CONSUMO KWH", "consumo (kW·h)", "consumoKwh"]
)
def test_kilowatt_hours_however_spelt(read, title):
    data = read([f"time,{title}", *rows(PATTERN, minutes=30)])
    assert (data.total("import"), data.warnings) == (sum(PATTERN), [])


def test_import_export_and_solar_give_the_load(read):
    data = read(["time,import_kwh,export_kwh,solar_kwh", *rows(["1,0,0", "0,2,3", "0,4,3"])])
    np.testing.assert_array_equal(hourly(data), [[1, 1, 0], [0, 3, 4]])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("2024-06-01 05:00,lots", "'lots', which is not a number"),
        ("2024-06-31 05:00,1", "not a date"),
        ("yesterday,1", "not a date"),
        (",1", "no date"),
        ("2024-06-01 05:00,1,5", "more cells"),
        ("2124-06-01 05:00,1", "limit of 50 years"),
        ("2024-06-01 05:00,1e300", "too large"),
    ],
)
@pytest.mark.parametrize("place", [0, 5, 22])
def test_a_bad_row_is_refused_by_its_line(read, row, words, place):
    lines = rows(PATTERN)
    lines[place] = row
    with pytest.raises(InputError, match=words) as caught:
        read(["timestamp,load_kwh", *lines])
    assert caught.value.line == place + 2


def test_a_footer_without_a_date_is_left_out_and_reported(read):
    data = read(["timestamp,load_kwh", *rows(PATTERN), ",73", "Printed by the portal"])
    assert data.total("load") == sum(PATTERN)
    assert data.warnings == ["Left out 1 row without a date; the first is line 26."]


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["timestamp,load_kwh"], "no rows"),
        (["name,price", "a,1"], "no column holds dates"),
        (["time,Gas (m³),Cost", *rows(["1,2"] * 3)], "no column holds electrical energy"),
        (
            ["date,time,kWh", *(f"2024-06-0{1 + n // 24},{n % 24} o'clock,{n % 5}" for n in range(48))],
            "not a time of day",
        ),
        (["timestamp,load_kwh", *rows([1])], "interval is unknown"),
    ],
)
def test_a_table_that_is_no_meter_file(read, lines, words):
    with pytest.raises(InputError, match=words):
        read(lines)
