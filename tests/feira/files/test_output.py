import csv
import json

import pandas as pd
import pytest
from openpyxl import load_workbook

from feira.files.output import write_csv, write_frame, write_json, write_text, write_xlsx
from feira.files.tabular.tables import read_table

NAMES = ["=1+1", "+a", "-a", "@a", "a;=b", 'say "hi", twice', "São"]
ROWS = [[name, -1.5] for name in NAMES]


@pytest.mark.parametrize("writer", ["rows", "frame"])
def test_text_in_csv_is_never_a_formula_and_reads_back(tmp_path, writer):
    path = tmp_path / "new" / "out.csv"
    if writer == "rows":
        write_csv(path, ["name", "=amount"], ROWS)
    else:
        write_frame(path, pd.DataFrame(ROWS, columns=["name", "=amount"]))
    rows = list(csv.reader(path.read_text(encoding="utf-8").splitlines()))
    assert rows[:5] == [["name", "'=amount"], *([f"'{name}", "-1.5"] for name in NAMES[:4])]
    assert '"a;=b"' in path.read_text(encoding="utf-8")
    assert read_table(path).text("name") == NAMES


def test_a_frame_keeps_its_values(tmp_path):
    times = pd.to_datetime(["2025-01-31T18:00-03:00"] * 3)
    write_frame(tmp_path / "out.csv", pd.DataFrame({"t": times, "x": [0.1, None, -0.0], "n": [1, 2, 3]}))
    rows = (tmp_path / "out.csv").read_text().replace("2025-01-31T18:00:00-03:00", "T").split()
    assert rows == ["t,x,n", "T,0.1,1", "T,,2", "T,0.0,3"]


def test_text_in_a_workbook_is_never_a_formula(tmp_path):
    write_xlsx(tmp_path / "out.xlsx", {"a/b": (["name", "amount"], [*ROWS, ["bell\a", float("nan")]])})
    cells = list(load_workbook(tmp_path / "out.xlsx")["a b"].rows)[1:]
    assert [[cell.value for cell in row] for row in cells] == [*ROWS, ["bell ", None]]
    assert {row[0].data_type for row in cells} == {"s"}


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def rows():
        yield [1]
        raise RuntimeError

    write_json(tmp_path / "out", {"a": 1})
    with pytest.raises(RuntimeError):
        write_csv(tmp_path / "out", ["a"], rows())
    assert json.loads((tmp_path / "out").read_text()) == {"a": 1}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_secret_is_private_even_where_it_replaces_a_public_file(tmp_path):
    write_text(tmp_path / "key", "public")
    write_text(tmp_path / "key", "secret", mode=0o600)
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
