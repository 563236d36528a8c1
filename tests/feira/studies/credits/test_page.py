import csv
from decimal import Decimal
from pathlib import Path

from fastapi.testclient import TestClient

from feira.dashboard.app import create_app
from feira.studies.credits import outputs
from feira.web.access import operator_token
from feira.web.language import get_language
from feira.web.server import serve
from tests.feira.web.browser import PHONE, browser, tab  # noqa: F401

BILLS = Path(__file__).parents[4] / "examples/credits/bills.csv"
SECRET = b"s" * 32
HOSTILE = "=</script><img src=x onerror=alert(1)>"


def test_a_treasurer_uploads_the_bills_and_downloads_the_percentages(tab, tmp_path):  # noqa: F811
    (tmp_path / "bills.csv").write_text(BILLS.read_text().replace("bakery", HOSTILE))
    with serve(create_app(SECRET)) as address:
        tab.page.goto(f"{address}/?token={operator_token(SECRET)}")
        tab.page.click("main >> text=Credits")
        tab.page.set_input_files("[name=table]", tmp_path / "bills.csv")
        tab.page.click("button")
        tab.page.wait_for_url("**/results/*")
        assert tab.charts_drawn() == 3 and "more than pro rata" in tab.page.inner_text("h1")
        assert HOSTILE in tab.page.inner_text("table") and tab.page.locator("main img").count() == 0
        assert "some units pay more" in tab.page.inner_text("#losers")
        with tab.page.expect_download() as download:
            tab.page.click("text=Percentages (CSV)")
        filed = {
            row["unit"]: row["percent"]
            for row in csv.DictReader(download.value.path().read_text().splitlines())
        }
        tab.page.set_viewport_size(PHONE)
        tab.page.click("text=Português")
        tab.page.get_by_text("Percentuais a informar").wait_for()
        tab.wait_for_charts()
        assert not tab.scrolls_sideways()
    assert sum(map(Decimal, filed.values())) == 100 and f"'{HOSTILE}" in filed


def test_the_table_to_start_from_is_read_and_a_bad_one_is_named():
    client = TestClient(create_app(SECRET), headers={"Authorization": f"Bearer {operator_token(SECRET)}"})
    table = "bills.csv", client.get("/credits/example.csv").content
    response = client.post(
        "/credits", files={"table": table, "present": ("now.csv", b"unit,percent\nhouse,90\n")}
    )
    assert response.status_code == 400 and "now.csv, line 2: the percentages add up to 90.00" in response.text


def test_every_note_has_a_translation():
    notes = [note for name, note in vars(outputs).items() if name.isupper() and isinstance(note, str)]
    assert len(notes) == 8 and set(notes) <= set(get_language("pt-BR").translations)
