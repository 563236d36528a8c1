import csv
from decimal import Decimal
from pathlib import Path

import pytest
from fastapi.testclient import TestClient
from playwright.sync_api import sync_playwright

from feira.dashboard.app import create_app
from feira.studies.allocation import page as allocation
from feira.web.access import operator_token
from feira.web.server import serve
from tests.coordinator.ledger.street import Street, march

EXAMPLES = Path(__file__).parents[4] / "examples" / "allocation"
SECRET = b"s" * 32
TABLES = {name: (f"{name}.csv", (EXAMPLES / f"{name}.csv").read_bytes()) for name in ("plants", "units")}


@pytest.fixture
def client():
    return TestClient(create_app(SECRET), headers={"Authorization": f"Bearer {operator_token(SECRET)}"})


def test_an_analyst_uploads_the_tables_and_downloads_the_declaration(chromium_path):
    with serve(create_app(SECRET)) as address, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium_path).new_page(locale="en")
        page.set_default_timeout(120_000)
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(f"{address}/allocation?token={operator_token(SECRET)}")
        page.set_input_files("[name=plants]", EXAMPLES / "plants.csv")
        page.set_input_files("[name=units]", EXAMPLES / "units.csv")
        page.get_by_label("Monte Carlo").check()
        page.get_by_role("button", name="Allocate").click()
        page.wait_for_selector("body[data-drawn]")
        assert "R$3,600,649.02" in page.inner_text("h1")
        assert page.locator(".js-plotly-plot").count() == 4 and page.locator("path.box").count() == 2
        with page.expect_download() as download:
            page.get_by_text("Declaration (CSV)").click()
        declared = list(csv.DictReader(download.value.path().read_text().splitlines()))
        page.get_by_text("Português").click()
        page.get_by_text("Percentuais a declarar").wait_for()
    assert len(declared) == 30 and sum(Decimal(row["percent"]) for row in declared) == 100
    assert not errors


def test_a_community_takes_consumption_from_its_ledger(client, tmp_path):
    assert "from_ledger" not in client.get("/allocation").text
    street = Street(tmp_path)
    street.settle_days(march(1), march(1))
    client.app.state.ledger = street.path
    assert "from_ledger" in client.get("/allocation").text
    files = {
        "plants": ("plants.csv", b"month,plant,generation_kwh\n2025-03,roof,96\n"),
        "units": ("units.csv", b"unit,tariff,self_producer_tariff\nana,90,10\nbia,60,10\n"),
    }
    page = client.post("/allocation", files=files, data={"from_ledger": "true"})
    assert client.get(f"{page.url}/declaration.csv").text.splitlines()[1:] == [
        "2025-03,ana,0.0000,0.000000",
        "2025-03,bia,50.0000,0.048000",
    ]


def test_a_bad_table_is_named_as_the_analyst_knows_it(client):
    bad = ("../my plants.csv", b"plant,generation,sold\np,10,11\n")
    response = client.post("/allocation", files=TABLES | {"plants": bad})
    assert response.status_code == 400
    assert ">_my plants.csv, line 2: plant p sold 11.000 MWh" in response.text


def test_the_computation_has_a_time_limit(client, monkeypatch):
    monkeypatch.setattr(allocation, "SECONDS", 0.001)
    response = client.post("/allocation", files=TABLES)
    assert response.status_code == 400 and "was stopped after" in response.text


def test_the_template_downloads_and_a_lost_result_says_so(client):
    assert client.get("/allocation/template.xlsx").content.startswith(b"PK")
    assert "no longer kept" in client.get("/allocation/results/0123/declaration.csv").text
