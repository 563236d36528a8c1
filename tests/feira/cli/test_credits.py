import json
from pathlib import Path

from pytest import approx

import feira

EXAMPLES = Path(__file__).parents[3] / "examples/credits"
STREET = """\
name = "street"
timezone = "America/Sao_Paulo"
currency = "BRL"
tariff = { buy = 1.0, sell = 0.3 }
member = [{ id = "roof", data = "roof.csv" }, { id = "shop", data = "shop.csv" }]
"""


def test_the_percentages_written_can_be_given_back_as_the_present_ones(run_feira, tmp_path):
    bills = EXAMPLES / "bills.csv"
    done = run_feira("credits", bills, "--present", EXAMPLES / "present.csv", "--out", tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())
    assert f"{found['gain']:,.2f} less than with the present percentages" in done.stdout
    assert found["total"] == approx(found["baseline"]["total"] - found["gain"]) and found["gain"] > 1000
    assert sum(row["bill"] for row in found["book"]) == approx(found["total"], abs=0.1)
    dearer = {unit for unit, bill in found["bills"].items() if bill > found["baseline"]["bills"][unit]}
    assert set(found["worse_off"]) == dearer and "These units pay more: beach-house, house-2" in done.stdout
    again = feira.summarise_credits(feira.solve_credits(bills, present=tmp_path / "percentages.csv"))
    assert (again["total"], again["gain"], again["worse_off"]) == (found["total"], 0, {})


def test_a_street_under_net_metering_the_market_and_no_scheme(run_feira, tmp_path):
    # On the last day of April and the first of May, the roof sells 12 kWh at noon. The shop takes 1 an hour.
    hours = [(f"2026-{day} {hour:02}:00", hour) for day in ("04-30", "05-01") for hour in range(24)]
    for name, row in {"roof": lambda hour: f"0,{12 * (hour == 12)}", "shop": lambda hour: "1,0"}.items():
        lines = "".join(f"{when},{row(hour)}\n" for when, hour in hours)
        (tmp_path / f"{name}.csv").write_text("timestamp,load_kwh,pv_kwh\n" + lines)
    (tmp_path / "c.toml").write_text(STREET)
    done = run_feira("credits", "c.toml", "--credit-charge", 0.25, "--json", "--out", "out", cwd=tmp_path)
    found, minimum = json.loads(done.stdout), 30 / 30 + 30 / 31
    schemes = {name: one["members"] for name, one in found["schemes"].items()}
    assert found["months"] == ["2026-04", "2026-05"]
    assert schemes["no_scheme"] == approx({"roof": minimum, "shop": 48}, abs=0.005)
    assert schemes["net_metering"] == approx({"roof": minimum, "shop": 48 - 24 * 0.75}, abs=0.005)
    assert schemes["alone"] == approx({"roof": -24 * 0.3, "shop": 48})
    assert found["schemes"]["market"]["total"] == approx(46 - 22 * 0.3, abs=0.01)
    assert "payable only behind one connection" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert feira.summarise_credits(feira.solve_credits(tmp_path / "out/table.csv"))["total"] == found["total"]


def test_bad_input_writes_nothing(run_feira, tmp_path):
    done = run_feira("credits", EXAMPLES / "bills.csv", "--days", 3, "--out", tmp_path / "out")
    assert done.returncode == 2 and "for a community file only" in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_query_stands_first_in_the_report_and_any_terminal_takes_any_name(run_feira, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    for name, row in {"roof": "0,1", "shop": "1,0"}.items():
        lines = "".join(f"2026-04-0{1 + hour // 24} {hour % 24:02}:00,{row}\n" for hour in range(48))
        (tmp_path / f"{name}.csv").write_text("timestamp,load_kwh,pv_kwh\n" + lines)
    (tmp_path / "c.toml").write_text(STREET.replace('"shop"', '"joão"'), encoding="utf-8")
    done = run_feira("credits", "c.toml", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "jo\\xe3o" in done.stdout
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.index("at night") < page.index('class="tiles"')
