import csv
import json
from decimal import Decimal
from pathlib import Path

import openpyxl
from pytest import approx

from feira.allocation import Month, Plant, Unit, allocate_months, write_allocation

EXAMPLES = Path(__file__).parents[3] / "examples" / "allocation"


def tables(folder):
    return "--plants", folder / "plants.csv", "--units", folder / "units.csv"


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_published_case(run_feira, tmp_path):
    summary = json.loads(run_feira("allocate", *tables(EXAMPLES), "--json", "--out", tmp_path).stdout)
    assert (summary["saving"], summary["pro_rata_saving"]) == (24_078_516.07, 20_477_867.05)
    assert summary["allocatable_mwh"] == approx(452_938.97, abs=0.005)
    assert (summary["gain_percent"], summary["worth_per_mwh"]) == (17.58, 52.09)
    empty = [int(unit["unit"]) for unit in summary["units"] if not unit["allocated_mwh"]]
    assert empty == [5, 10, 11, 16, 17, 19, 21, 22, 23, 24, 25, 28]
    declared = rows(tmp_path / "declaration.csv")
    assert sum(Decimal(row["percent"]) for row in declared) == 100
    sheet = openpyxl.load_workbook(tmp_path / "declaration.xlsx")["declaration"]
    assert [row[:2] for row in sheet.values][1:] == [(row["unit"], float(row["percent"])) for row in declared]
    assert "R$3,600,649.02 more than pro rata" in (tmp_path / "report.html").read_text()


def test_a_year_with_a_budget_and_a_proposed_plant(run_feira, tmp_path):
    options = "--draws", 20, "--proposed", EXAMPLES / "proposed.csv", "--out", tmp_path, "--language", "pt-BR"
    printed = run_feira("allocate", *tables(EXAMPLES / "year"), *options).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert f"BRL {summary['saving']:,.2f}" in printed and "median of 20 draws" in printed
    assert summary["months"][11]["saving"] == 24_078_516.07
    assert summary["saving"] == approx(sum(month["saving"] for month in summary["months"]), abs=0.06)
    assert summary["budget"]["saving"]["min"] < summary["saving"] < summary["budget"]["saving"]["max"]
    # In December, 29,487.14 MWh fill the units that save 52.09, and the rest goes to one that saves 50.78.
    assert summary["proposed"]["months"][11]["worth"] == approx(
        29_487.14 * 52.09 + 10_512.86 * 50.78, abs=0.1
    )
    assert len(rows(tmp_path / "declaration.csv")) == 360
    assert "Orçamento sob incerteza" in (tmp_path / "report.html").read_text()


def test_bad_input_leaves_nothing_behind(run_feira, tmp_path):
    result = run_feira("allocate", *tables(EXAMPLES), "--out", tmp_path / "out", "--language", "xx")
    assert (result.returncode, result.stdout) == (2, "")
    assert "no language 'xx'" in result.stderr and not (tmp_path / "out").exists()


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<img src=x onerror=alert(1)>"]
    write_allocation(
        allocate_months([Month([Plant("p", 5)], [Unit(name, 5, 2, 1) for name in names])]), tmp_path
    )
    assert rows(tmp_path / "declaration.csv")[0]["unit"] == "'=1+1"
    assert openpyxl.load_workbook(tmp_path / "declaration.xlsx")["declaration"]["A2"].data_type == "s"
    assert names[1] not in (tmp_path / "report.html").read_text()
