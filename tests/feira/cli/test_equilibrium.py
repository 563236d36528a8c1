import json
from pathlib import Path

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_json_is_all_that_is_printed(run_feira, tmp_path):
    case = EXAMPLES / "equilibrium/tables/case.toml"
    done = run_feira("equilibrium", case, "--json", "--out", tmp_path, "--tariff-out", tmp_path / "t.toml")
    printed = json.loads(done.stdout)
    assert printed == json.loads((tmp_path / "summary.json").read_text())
    assert printed["verified"] and printed["price_interval"] == [printed["contract_price"]] * 2
    assert f"buy = {printed['contract_price'] / 1000:.6f}" in (tmp_path / "t.toml").read_text()


def test_the_summary_of_an_expansion(run_feira):
    done = run_feira("expand", EXAMPLES / "expansion/case.toml", "--design", "firm_energy")
    assert (done.returncode, done.stderr) == (0, "")
    assert all(text in done.stdout for text in ("scenarios are generated", "new wind", "gain from deviating"))


def test_a_shortfall_is_one_message_and_writes_nothing(run_feira, tmp_path):
    text = (EXAMPLES / "equilibrium/one-price.toml").read_text()
    (tmp_path / "case.toml").write_text(text.replace("guarantee_mw = 52", "guarantee_mw = 45"))
    done = run_feira("equilibrium", "case.toml", "--out", "out", cwd=tmp_path)
    assert (done.returncode, done.stdout, (tmp_path / "out").exists()) == (2, "", False)
    assert done.stderr.startswith("feira: case.toml: the guarantees fall 10 MW short")
