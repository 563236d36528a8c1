import numpy as np
import pytest

import feira
from feira.testbed.homes.tables import read_draws, read_sessions
from node.devices import Car, WaterHeater
from protocol.errors import InputError

CAR, HEATER = Car(power_kw=7), WaterHeater(capacity_kwh=9, power_kw=3)
EVENING = 1_772_654_400  # 2026-03-04 20:00 UTC
FIRST = "2026-03-04 20:00,2026-03-05 07:00,12.5\n"


def sessions(tmp_path, rows, header="plug_in,plug_out,energy_kwh", **options):
    (tmp_path / "car.csv").write_text(f"{header}\n{rows}")
    return read_sessions(tmp_path / "car.csv", CAR, "UTC", **options)


def draws(tmp_path, text, **options):
    (tmp_path / "draws.csv").write_text(text)
    return read_draws(tmp_path / "draws.csv", HEATER, "UTC", **options)


def test_sessions_read_in_any_order_and_as_a_spreadsheet_saves_them(tmp_path):
    rows = "25/03/2026 20:00;26/03/2026 07:00;3,5\n04/03/2026 20:00;05/03/2026 07:00;12,5\n"
    read = sessions(tmp_path, rows, "Plug in;Plug out;Energy (kWh)")
    assert read.stays[0] == (EVENING, EVENING + 11 * 3600, 12.5)
    assert (len(read.stays), read.warnings) == (2, ())


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2026-03-05 06:00,2026-03-05 09:00,1", "overlaps"),
        ("2026-03-06 09:00,2026-03-06 08:00,1", "ends before it begins"),
        ("2026-03-06 09:00,2026-03-06 18:00,-1", "cannot need"),
        ("2026-03-06 09:00,2026-03-06 18:00,12500", "not Wh"),
    ],
)
def test_a_bad_session_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(InputError, match=cause) as refused:
        sessions(tmp_path, f"{FIRST}{row}\n")
    assert refused.value.line == 3


def test_a_session_that_needs_too_much_is_a_warning(tmp_path):
    (warning,) = sessions(tmp_path, f"{FIRST}2026-03-06 09:00,2026-03-06 10:00,10\n").warnings
    assert "line 3" in warning and "3.0 kWh less" in warning


def test_a_charge_in_percent_is_not_taken_for_energy(tmp_path):
    with pytest.raises(InputError, match="not in kWh"):
        sessions(tmp_path, FIRST, "plug_in,plug_out,Energy (%)")


def test_one_car_of_several_must_be_chosen(tmp_path):
    rows, header = f"a,{FIRST}b,{FIRST.replace('12.5', '4')}", "car,plug_in,plug_out,energy_kwh"
    assert sessions(tmp_path, rows, header, select="b").stays[0].energy_kwh == 4
    with pytest.raises(InputError, match="2 cars"):
        sessions(tmp_path, rows, header)


def test_a_missing_draw_is_none_and_is_said(tmp_path):
    rows = "".join(f"2026-03-04 {at},{kwh}\n" for at, kwh in [("20:00", 1), ("20:15", 2), ("20:45", 0.5)])
    read = draws(tmp_path, f"timestamp,tank\n{rows}")
    assert (read.start, read.seconds, read.kwh.tolist()) == (EVENING, 900, [1, 2, 0, 0.5])
    assert "lacks 1 " in read.warnings[0]
    np.testing.assert_allclose(read.over(EVENING + np.array([0.0, 450, 3600])), [0.5, 3])


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("a,b", "1,2", "which column"),
        ("heat_kwh", "-1", "negative"),
        ("heat_kwh", "900", "not Wh or litres"),
        *((header, "1", "not in kWh") for header in ("litres", "Water (L)", "heat_kw", "tank_wh")),
    ],
)
def test_doubtful_draws_are_refused(tmp_path, header, cells, cause):
    with pytest.raises(InputError, match=cause):
        draws(tmp_path, f"timestamp,{header}\n2026-03-04 20:00,{cells}\n2026-03-04 21:00,{cells}\n")


def test_a_community_file_runs_its_tables_and_names_one_that_is_missing(tmp_path):
    sessions(tmp_path, f"{FIRST}2026-03-05 09:00,2026-03-05 10:00,10\n")
    hours = [f"2026-03-0{4 + hour // 24} {hour % 24:02}:00" for hour in range(48)]
    draws(tmp_path, "timestamp,heat_kwh\n" + "".join(f"{at},0.25\n" for at in hours))
    (tmp_path / "ana.csv").write_text(
        "timestamp,load_kwh,pv_kwh\n" + "".join(f"{at},0.5,0\n" for at in hours)
    )
    text = """name = "s"
timezone = "UTC"
currency = "EUR"
tariff = { buy = 0.3, sell = 0.1 }
[[member]]
id = "ana"
data = "ana.csv"
car = { power_kw = 7, sessions = "car.csv" }
water_heater = { capacity_kwh = 9, power_kw = 3, draws = "draws.csv" }
"""
    (tmp_path / "c.toml").write_text(text)
    summary = feira.simulate(feira.load_community(tmp_path / "c.toml"), broker="memory").summary
    assert summary["energy"]["car_kwh"] == pytest.approx(12.5 + 7)
    assert summary["needs"]["water_heater"] == {"wanted_kwh": 12, "missing_kwh": 0, "missing_alone_kwh": 0}
    assert any("ana: " in warning and "line 3" in warning for warning in summary["warnings"])
    (tmp_path / "c.toml").write_text(text.replace(', sessions = "car.csv"', ""))
    with pytest.raises(InputError, match="the car of ana has no sessions"):
        feira.load_community(tmp_path / "c.toml")
