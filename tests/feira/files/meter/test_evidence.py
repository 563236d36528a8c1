"""What the numbers prove, where headers mislead. test_round_trip.py draws these faults at random."""

import pytest

from feira.files.meter import MeterOptions, OpenQuestion, read_meter, reader
from feira.files.meter.words import meaning
from protocol.errors import InputError

USE = [1 + hour * 7 % 5 for hour in range(72)]


@pytest.fixture
def read(tmp_path):
    def read(header, cells, *more, **options):
        rows = [f"2024-06-{13 + n // 24} {n % 24:02}:00,{cell}" for n, cell in enumerate(cells)]
        (tmp_path / "meter.csv").write_text("\n".join([header, *rows, *more]), encoding="utf-8")
        return read_meter(tmp_path / "meter.csv", MeterOptions(timezone="UTC", **options))

    return read


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("Mains (kWatts)", "kW"), ("totalKWatts", "kW"), ("MWatt", "MW"), ("energy mWh", "mWh"),
        ("GWh", "GWh"), ("kW-hrs", "kWh"), ("usagekwh", "kWh"), ("EnergyWh", "Wh"), ("power_w", "W"),
        ("quilowatt-hora", "kWh"), ("Flow", None), ("kWp", None), ("Wert", None),
    ],
)  # fmt: skip
def test_a_unit_keeps_its_prefix(title, unit):
    assert meaning(title).unit == unit


@pytest.mark.parametrize(
    "title", ["Stromvertrag", "Übertragung", "Product", "Produto", "PVPC", "Bezugszeitraum"]
)
def test_a_stem_within_another_word_is_no_direction(title):
    assert meaning(title).role is None


def test_a_count_proves_that_times_are_starts_and_fills_a_blank(read):
    cells = [f"{900 + sum(USE[:n])},{'' if n in (0, 9) else USE[n]}" for n in range(72)]
    data = read("time,Index 1.8.0 (kWh),Consumption (kWh)", cells)
    assert (list(data.channels), data.total("import"), data.gaps) == (["import"], sum(USE), 0)


@pytest.mark.parametrize("total", [f"2024-06-13,{sum(USE[:24])}", f"2024-06-15 23:00,{sum(USE)}"])
def test_a_total_under_a_time_of_its_period_is_left_out(read, total):
    assert read("time,import_kwh", USE, total).total("import") == sum(USE)


def test_a_long_row_that_spans_no_other_is_energy(read):
    cells = [f"2024-06-13 {hour + 1:02}:00,{USE[hour]}" for hour in range(23)]
    data = read("from,to,import_kwh", cells, "2024-06-13 23:00,2024-06-15 23:00,96")
    assert data.series(data.end - 3600, 3600, 1)[0].tolist() == [2]


def test_blank_days_of_import_are_a_gap_but_blank_sunny_hours_are_not(read):
    sunny = [10 < n % 24 < 15 for n in range(72)]
    cells = [f"{'' if sunny[n] or 24 <= n < 48 else USE[n]},{int(sunny[n])}" for n in range(72)]
    data = read("time,import_kwh,export_kwh", cells)
    assert (data.gaps, data.missing_intervals) == (1, 24)


def test_an_export_that_is_only_zero_or_blank_has_no_gap(read):
    data = read("time,import_kwh,export_kwh", [f"{use},{0 if n < 5 else ''}" for n, use in enumerate(USE)])
    assert (data.gaps, data.total("export")) == (0, 0)


def test_columns_with_equal_names_are_told_apart(read):
    cells = [f"{use},{use % 3}" for use in USE]
    with pytest.raises(OpenQuestion, match="'kWh #1=import'"):
        read("time,kWh,kWh", cells, columns={"kWh": "import"})
    assert read("time,kWh,kWh", cells, columns={"kWh #2": "import"}).total("import") == sum(
        u % 3 for u in USE
    )


def test_a_sum_that_is_asked_for_beside_its_parts_counts_once(read):
    data = read("time,a,b,c", [f"{use},2,{use + 2}" for use in USE], columns=dict.fromkeys("abc", "import"))
    assert data.total("import") == sum(USE) + 2 * 72


def test_advice_on_one_direction_keeps_the_other(read):
    cells = [f"{use},{use % 2},{use % 3}" for use in USE]
    (warning,) = read("time,Import (kWh),Export (kWh),Sold (kWh)", cells).warnings
    assert "--column 'Import (kWh)=import' --column 'Sold (kWh)=export'" in warning


def test_cells_in_different_units_are_converted(read):
    assert read("time,Import", ["", "900 Wh", "1.2 kWh", "400 Wh"]).total("import") == 2.5


def test_running_out_of_memory_names_the_file(read, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(reader, "assign", exhausted)
    with pytest.raises(InputError, match=r"meter\.csv: there is not enough memory"):
        read("time,import_kwh", USE)


def test_a_count_that_is_read_once_a_day_is_no_direction_of_its_own(read):
    cells = [f"{use},{900 + sum(USE[: n + 1]) if n % 24 == 23 else '-'}" for n, use in enumerate(USE)]
    data = read("time,Usage (kWh),At midnight (kWh)", cells)
    assert (data.total("import"), data.warnings) == (sum(USE), [])


def test_a_column_of_zeros_gives_way_to_one_with_values(read):
    data = read("time,Register import (kWh),Profile import (kWh)", [f"0,{use}" for use in USE])
    assert (data.total("import"), data.warnings) == (sum(USE), [])


def test_rows_that_rest_at_night_are_export_in_any_language(read):
    sent = [3 * (9 < n % 24 < 16) for n in range(72)]
    taken = [use * (not 7 < n % 24 < 18) for n, use in enumerate(USE)]
    more = [f"2024-06-{13 + n // 24} {n % 24:02}:00,{use},osto" for n, use in enumerate(taken)]
    table = "time,kWh,Suunta", [f"{value},myynti" for value in sent], *more
    with pytest.raises(OpenQuestion, match="--column 'kWh / osto=import' --column 'kWh / myynti=export'"):
        read(*table)
    data = read(*table, columns={"kWh / osto": "import", "kWh / myynti": "export"})
    assert (data.total("import"), data.total("export")) == (sum(taken), sum(sent))


@pytest.mark.parametrize(("night", "direction"), [(0, "export"), (1, "import")])
def test_a_lone_supply_is_queried_with_the_direction_that_its_nights_suggest(read, night, direction):
    (warning,) = read("time,Lieferung (kWh)", [2 if 7 < n % 24 < 18 else night for n in range(72)]).warnings
    assert f"--direction {direction}" in warning


def test_power_without_a_unit_gives_way_to_the_energy_that_it_matches(read):
    rows = [f"2024-06-13 {n // 4:02}:{n % 4 * 15:02},{use},{use / 4}" for n, use in enumerate(USE)]
    data = read("time,P+,A+", [], *rows)
    assert data.total("import") == sum(USE) / 4 and "--column" not in "".join(data.warnings)


@pytest.mark.parametrize("title", ["Import phase {} kWh", "Active energy kWh ({})", "import_{}_kwh"])
def test_phase_c_is_no_price_in_cents(read, title):
    header = ",".join(["time", *map(title.format, "ABC"), "Import (c/kWh)"])
    data = read(header, [f"{use},{use % 2},{use % 3 + 7},{20 + use}" for use in USE])
    assert data.total("import") == sum(use + use % 2 + use % 3 + 7 for use in USE)


@pytest.mark.parametrize(
    "names", ["load_kwh,pv_kwh", "import_kwh,export_kwh", "Consumption (kWh),Solar (kWh)"]
)
@pytest.mark.parametrize(
    "pairs",
    [
        [(n % 24 / 10, 0.5) for n in range(72)],
        [(0.5, n % 24 / 10) for n in range(72)],
        [(0.5, 12 * (n % 24 == 0)) for n in range(72)],
    ],
    ids=["a ramp beside a constant", "the other way round", "a day's solar equal to its use"],
)
def test_two_named_quantities_stay_two_although_their_numbers_agree(read, names, pairs):
    data = read(f"timestamp,{names}", [f"{a},{b}" for a, b in pairs], readings="interval")
    totals = sorted(data.total(name) for name in data.channels)
    assert totals == pytest.approx(sorted(map(sum, zip(*pairs, strict=True))))
