from pathlib import Path

import pytest
from pytest import approx

import feira
from feira.testbed.comparing import standings
from feira.testbed.comparing.standings import rank_runs
from feira.web.language import get_language

SCHERTEL = Path(__file__).parents[4] / "examples/schertel"


def run(end="2026-01-08", **changes):
    """Each member is given as its cost alone, and with the market."""
    costs = {name: changes.pop(name) for name in ("ana", "bia") if name in changes}
    bills = {name: {"alone": alone, "market": market} for name, (alone, market) in costs.items()}
    period = {"start": "2026-01-01T00:00:00-03:00", "end": f"{end}T00:00:00-03:00"}
    return {"currency": "BRL", "bills": bills, **period} | changes


RUNS = {"dear": run(ana=(70, 50), bia=(50, 40)), "cheap": run(ana=(30, 29), bia=(54, 52))}


@pytest.mark.parametrize(
    ("baseline", "savings", "losses"),
    [
        (None, [30, 39], {"bia": 2}),
        ("alone", [30, 39], {"bia": 2}),
        ("dear", [0, 9], {"bia": 12}),
        ("cheap:alone", [-6, 3], {}),
    ],
)
def test_the_baseline_moves_the_savings_and_never_the_order(baseline, savings, losses):
    found = rank_runs(RUNS, baseline)
    assert [one.saving for one in found.runs.values()] == savings
    assert (found.order, found.runs["cheap"].losses, found.notes) == (["cheap", "dear"], losses, [])


def test_equal_costs_share_a_rank():
    found = rank_runs(RUNS | {"same": RUNS["cheap"]})
    assert [found.rank(label) for label in found.runs] == [3, 1, 1]


@pytest.mark.parametrize(
    ("end", "years", "extrapolated"), [("2026-03-15", 10, True), ("2027-01-01", 50, False)]
)
def test_payback_is_the_investment_beyond_the_baselines_over_a_years_saving(end, years, extrapolated):
    runs = {
        "small": run(end, ana=(110, 100), investment=200),
        "large": run(end, ana=(90, 80), investment=1200),
        "idle": run(end, ana=(110, 100), investment=900),
    }
    small, large, idle = rank_runs(runs, "small").runs.values()
    assert (large.payback_years, large.extrapolated) == (approx(years), extrapolated)
    assert (small.investment, idle.investment, idle.payback_years) == (None, 700, None)
    alone = rank_runs(runs)
    assert (alone.runs["small"].investment, alone.notes) == (200, [standings.OWN_DEVICES])


def test_a_run_does_not_win_by_leaving_a_member_out():
    found = rank_runs(RUNS | {"few": run(ana=(70, 60))})
    assert (found.order, found.notes) == (["cheap", "dear", "few"], [standings.SOME_MEMBERS])


@pytest.mark.parametrize(
    ("other", "note"),
    [
        (run("2026-01-02", ana=(9, 8)), standings.OTHER_PERIODS),
        (run(ana=(9, 8), currency="EUR"), standings.OTHER_CURRENCIES),
        (run(bia=(9, 8)), standings.OTHER_MEMBERS),
    ],
)
def test_what_cannot_be_compared_has_no_winner(other, note):
    found = rank_runs({"one": run(ana=(70, 50)), "other": other})
    assert (found.winner, found.notes, found.runs["other"].saving) == (None, [note], 1)


def test_every_note_has_a_translation():
    notes = {text for name, text in vars(standings).items() if name.isupper() and str(text).endswith(".")}
    assert len(notes) == 5 and notes <= set(get_language("pt-BR").translations)


def test_the_schertel_example_names_those_who_lose_against_its_scenario_0():
    results = {
        name: feira.simulate(feira.load_community(SCHERTEL / f"{name}.toml"), yardsticks=False)
        for name in ("1-flat", "4-white-battery")
    }
    found = feira.comparison_summary(results)
    flat, white = found["runs"]
    assert found["baseline"] == {"label": "1-flat", "alone": True, "cost": approx(flat["cost"]["alone"])}
    assert (found["winner"], white["worse_off"]) == ("4-white-battery", [])
    assert white["against_baseline"]["worse_off"] == ["UC2", "UC3"]
    assert white["against_baseline"]["extrapolated"]
