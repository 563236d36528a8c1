import secrets
from pathlib import Path

import pytest
from fastapi.testclient import TestClient

from feira.dashboard.app import create_app
from feira.studies.wholesale import page as equilibrium
from feira.studies.wholesale.study import solve_equilibrium, write_study
from feira.web.access import operator_token
from tests.feira.web.browser import browser, tab  # noqa: F401

EXAMPLES = Path(__file__).parents[4] / "examples" / "equilibrium"
TABLES = [("tables", (path.name, path.read_bytes())) for path in (EXAMPLES / "tables").glob("*.csv")]
CASE = (EXAMPLES / "tables" / "case.toml").read_text()


@pytest.fixture
def client():
    secret = secrets.token_bytes(32)
    return TestClient(create_app(secret), headers={"Authorization": f"Bearer {operator_token(secret)}"})


@pytest.fixture
def without_worker(monkeypatch):
    async def run_here(function, *arguments, seconds):
        return function(*arguments)

    monkeypatch.setattr(equilibrium, "run_job", run_here)


def test_an_uploaded_case_runs_in_a_worker(client):
    page = client.post("/equilibrium", files=[("case", ("mine.toml", CASE)), *TABLES])
    price = solve_equilibrium(EXAMPLES / "tables" / "case.toml").equilibrium.contract_price
    assert f"Contracts clear at {price:.2f}" in page.text
    assert client.get(f"{page.url}/summary.json").json()["contract_price"] == price
    assert "[tariff]" in client.get(f"{page.url}/tariff.toml").text
    assert "Os contratos fecham" in client.get(page.url, params={"language": "pt-BR"}).text
    assert client.get(f"{page.url}/case.toml").status_code == 404


def test_the_forms_own_case_runs(client, without_worker):
    assert "generated:hydro" in client.get("/equilibrium").text
    assert (
        "Premium against risk aversion"
        in client.post("/equilibrium", data={"text": equilibrium.STARTER}).text
    )


@pytest.mark.parametrize("name", [EXAMPLES / "tables" / "spot.csv", "../0/spot.csv", "case.toml"])
def test_a_case_reads_nothing_but_its_uploads(client, without_worker, name):
    others = [table for table in TABLES if table[1][0] != "spot.csv"]
    page = client.post("/equilibrium", data={"text": CASE.replace('"spot.csv"', f"'{name}'")}, files=others)
    assert page.status_code == 400 and "is not among the files given" in page.text


def test_a_mistake_returns_the_form_with_the_case_still_in_it(client, without_worker):
    page = client.post(
        "/equilibrium", data={"text": CASE.replace("0.8", "8"), "study": "equilibrium"}, files=TABLES
    )
    assert page.status_code == 400
    assert ">case.toml, line 8: agent.lambda cannot be 8" in page.text and "lambda = 8" in page.text


def test_the_report_draws_its_charts_and_names_stay_text(tab, tmp_path):  # noqa: F811
    name = "=<b>R&D</b>"
    text = (EXAMPLES / "brazil-regimes.toml").read_text().replace('"eligible"', f'"{name}"')
    (tmp_path / "case.toml").write_text(text + f'[sweep]\nagents = ["{name}"]\nstep = 1\n')
    write_study(solve_equilibrium(tmp_path / "case.toml"), tmp_path)
    tab.open(tmp_path / "report.html")
    assert tab.charts_drawn() == 6
    assert f"Risk aversion of {name}" in tab.page.locator("h2").all_inner_texts()
    assert name in tab.page.locator(".legendtext").all_text_contents()
    assert f",'{name}," in (tmp_path / "agents.csv").read_text()
