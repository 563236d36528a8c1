import json

import pytest


@pytest.fixture
def download(tmp_path):
    rows = [f"2025-06-13 {hour:02}:00;{80 + hour},5;{90 + hour},5" for hour in range(24)]
    (tmp_path / "p.csv").write_text("\n".join(["Time;DK1;DK2", *rows]))
    return tmp_path / "p.csv"


def test_inspect_prints_prices_per_kwh(run_feira, download):
    options = ["--timezone", "Europe/Copenhagen", "--column", "dk2", "--unit", "mwh"]
    found = json.loads(run_feira("prices", "inspect", download, *options, "--json").stdout)
    expected = {"interval_minutes": 60, "intervals": 24, "start": "2025-06-13T00:00:00+02:00", "warnings": []}
    assert (expected | {"first_buy": [0.0905, 0.0915, 0.0925]}).items() <= found.items()
    assert "0.11350" in run_feira("prices", "inspect", download, *options).stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [([], "--column DK1"), (["--unit", "kW"], "not a unit of price"), (["--timezone", "Lisboa"], "Lisbon")],
)
def test_bad_input_exits_with_one_message(run_feira, download, options, words):
    done = run_feira("prices", "inspect", download, *options)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr
