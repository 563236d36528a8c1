import json

import pytest


@pytest.fixture
def download(tmp_path):
    rows = [f"13/06/2024 {hour:02}:00;{hour % 3 * 200};{500 * (10 <= hour < 14)}" for hour in range(24)]
    (tmp_path / "download.csv").write_text("\n".join(["Data;Um;Dois", *rows]))
    return tmp_path / "download.csv"


OPTIONS = ["--timezone", "Europe/Lisbon", "--unit", "wh", "--column", "Um=import", "--column", "Dois=export"]


def test_inspect_prints_one_json_object(run_feira, download):
    done = run_feira("meter", "inspect", download, *OPTIONS, "--json")
    expected = {
        "format": "table",
        "interval_minutes": 60,
        "intervals": 24,
        "start": "2024-06-13T00:00:00+01:00",
    }
    expected |= {
        "import_kwh": 4.8,
        "export_kwh": 2,
        "load_kwh": None,
        "pv_kwh": None,
        "gaps": 0,
        "warnings": [],
    }
    assert expected.items() <= json.loads(done.stdout).items()


def test_inspect_draws_the_average_day(run_feira, download):
    lines = run_feira("meter", "inspect", download, *OPTIONS).stdout.splitlines()
    peak = next(line for line in lines if line.startswith("Export")).partition("|")[2]
    assert [hour for hour, bar in enumerate(peak[::2]) if bar != " "] == [10, 11, 12, 13]


@pytest.mark.parametrize(
    ("options", "words"),
    [([], "--column"), (["--timezone", "Lisboa"], "Europe/Lisbon"), (["--column", "Um"], "NAME=")],
)
def test_bad_input_exits_with_one_message(run_feira, download, options, words):
    done = run_feira("meter", "inspect", download, *options)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr
