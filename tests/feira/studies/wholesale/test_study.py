"""The reference answers and the examples, from case file to output."""

import csv
import json
import tomllib
from itertools import pairwise
from pathlib import Path

import pytest
from pytest import approx

from coordinator.upstream.expansion.plan import find_plan
from feira.studies.wholesale.expansion_case import read_expansion_case
from feira.studies.wholesale.study import solve_equilibrium, solve_expansion, write_study, write_tariff
from protocol.errors import InputError
from protocol.tariff import Tariff

EXAMPLES = Path(__file__).parents[4] / "examples"


def edited(folder, example, *changes):
    text = (EXAMPLES / example).read_text()
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def rows(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def test_the_ten_reference_cases(shared, tmp_path):
    folder = shared / "cases" / "equilibrium"
    cases = json.loads((folder / "expected.json").read_text())["cases"]
    assert len(cases) == 10
    for case in cases.values():
        agents, expected = case["agents"], case["expected"]
        text = f"spot = '{folder}/spot.csv'\ncap = {json.dumps(agents['hydro']['max_mw'] is not None)}\n"
        text += f"obligation = {json.dumps(agents['consumer']['min_mw'] > 0)}\n"
        for name, agent in agents.items():
            text += f"[[agent]]\nname = '{name}'\nlambda = {agent['lambda']}\n"
            if name == "consumer":
                text += f"kind = 'free'\ndemand = '{folder}/demand.csv'\n"
            else:
                text += f"kind = 'generator'\ngeneration = '{folder}/{name}.csv'\nscale = {agent['scale']}\n"
                text += f"guarantee_mw = {agent['max_mw'] or 1}\n"
        (tmp_path / "case.toml").write_text(text)
        found = solve_equilibrium(tmp_path / "case.toml").as_dict()
        assert found["welfare"] == approx(expected["welfare"], abs=100)
        for key in ("contract_price", "price_interval", "premium", "quantities_unique", "max_deviation_gain"):
            assert found[key] == approx(expected[key], abs=0.001)
        for name, agent in found["agents"].items():
            assert agent["contracted_mw"] == approx(expected["contracted_mw"][name], abs=0.001)
            assert agent["value"] == approx(expected["agent_value"][name], abs=2000)


@pytest.mark.parametrize("free_may_return", ["false", "true"])
def test_the_nine_regimes(shared, tmp_path, free_may_return):
    reference = json.loads((shared / "cases" / "equilibrium" / "legacy-regimes.json").read_text())
    change = ("may_migrate = false", f"may_migrate = {free_may_return}")
    found = solve_equilibrium(edited(tmp_path, "equilibrium/brazil-regimes.toml", change)).as_dict()
    for ours, theirs in zip(found["regimes"], reference["regimes"], strict=True):
        assert ours["converged"] and ours["history"][0]["migration_mw"] == 0
        assert (ours["regime"], ours["regime_name"]) == (theirs["number"], theirs["name"])
        for source, tolerances in reference["tolerances"].items():
            for key, value in theirs[source].items():
                assert ours[key] == approx(value, abs=tolerances["mw" if key.endswith("_mw") else "price"])


def test_migration_that_stops_at_a_jump_takes_the_price_that_leaves_the_migrant_indifferent():
    found = solve_equilibrium(Path(__file__).parent / "legacy/jump/case.toml").equilibrium
    assert found.verified and found.converged and len(found.history) <= 100
    # With 10 MW gone, the tariff is (60 * 170 - 10 * 150) / 50. Hydro would sell from 200.
    assert (found.contract_price, found.tariff, found.migration_mw) == approx((174, 174, 10), abs=1e-4)
    assert found.price_interval == approx((150, 200))


def test_consumers_who_nearly_agree_do_not_drift():
    found = solve_equilibrium(Path(__file__).parent / "legacy/drift/case.toml").equilibrium
    assert found.verified and found.converged and len(found.history) <= 100


def test_the_legacy_example_writes_its_tables(tmp_path):
    study = solve_equilibrium(EXAMPLES / "equilibrium/legacy.toml", regimes=[2, 9])
    assert all(one.converged and one.verified for one in study.regimes)
    (tmp_path / "sweep.csv").write_text("lambda,generated\n")
    names = write_study(study, tmp_path)
    assert sorted(names) == sorted(path.name for path in tmp_path.iterdir())
    first = rows(tmp_path / "equilibria.csv")[0]
    assert (first["regime"], first["migration_mw"], first["generated"]) == ("2", "10.0", "True")
    assert len(rows(tmp_path / "iterations.csv")) == sum(len(one.history) for one in study.regimes)
    assert "These scenarios are generated" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_sweep_runs_from_most_averse_to_neutral(tmp_path):
    case = edited(tmp_path, "equilibrium/one-price.toml", ("[sweep]", "[sweep]\nstep = 0.4"))
    sweep = solve_equilibrium(case).sweep
    assert list(sweep) == [0, 0.4, 0.8, 1]
    assert all(before.premium > after.premium for before, after in pairwise(sweep.values()))
    assert sweep[1].premium == approx(0, abs=1e-6)


def test_commerce_migrates_once_it_is_the_least_averse_buyer(tmp_path):
    case = edited(tmp_path, "equilibrium/distributor.toml", ("[sweep]", "[sweep]\nstep = 0.7"))
    study = solve_equilibrium(case)
    averse, bold = study.sweep[0.7], study.equilibrium
    assert averse.migration_mw == approx(0, abs=1e-6) and bold.migration_mw > 1
    assert bold.premium < averse.premium


def test_the_tariff_is_one_that_a_community_takes(tmp_path):
    case, path = EXAMPLES / "equilibrium/brazil-regimes.toml", tmp_path / "tariff.toml"
    for regime in (1, 5):
        write_tariff(solve_equilibrium(case, regimes=[regime]), path)
    tariff = Tariff.model_validate(tomllib.loads(path.read_text())["tariff"])
    assert (tariff.buy, tariff.sell) == approx((0.1235 + 0.0616897, 0.1235), abs=1e-6)
    with pytest.raises(InputError, match="each regime has its own tariff"):
        write_tariff(solve_equilibrium(case), path)
    path.write_text(community := 'name = "ours"\n' + path.read_text())
    with pytest.raises(InputError, match="holds more than a tariff"):
        write_tariff(solve_equilibrium(case, regimes=[1]), path)
    assert path.read_text() == community


def test_the_expansion_example_shows_the_directions_that_the_docs_claim(tmp_path):
    study = solve_expansion(edited(tmp_path, "expansion/case.toml", ("[sweep]", "[sweep]\nstep = 0.5")))
    bundled, energy, capacity = study.designs.values()
    assert study.warnings == []

    def built(outcome, name):
        return outcome.projects[f"new {name}"].built_mw

    assert energy.firm_energy_price > 10 and energy.mean_spot < energy.marginal_cost
    assert bundled.passes[0].projects == energy.projects
    assert built(bundled, "wind") < built(energy, "wind")
    assert all(
        getattr(bundled, k) > getattr(energy, k) for k in ("marginal_cost", "mean_spot", "contract_price")
    )
    assert energy.total_cost < bundled.total_cost < capacity.total_cost
    assert built(capacity, "open cycle") > 0
    assert capacity.firm_capacity_mw == approx(capacity.firm_capacity_required_mw)

    low, high = study.sweep.values()
    assert built(high, "wind") > built(low, "wind") and built(high, "open cycle") < built(low, "open cycle")
    assert high.contract_price < low.contract_price and high.total_cost < low.total_cost
    assert high.capacity_price_per_kw_year < low.capacity_price_per_kw_year
    assert high.firm_energy_price > low.firm_energy_price
    assert built(low, "combined cycle") == 0

    write_study(study, tmp_path / "out")
    assert [row["design"] for row in rows(tmp_path / "out" / "designs.csv")] == list(study.designs)
    assert float(rows(tmp_path / "out" / "sweep.csv")[1]["built_mw.new wind"]) == approx(built(high, "wind"))


def test_with_more_thermal_reserve_investors_lack_nothing(tmp_path):
    changes = (
        ("existing_mw = 6000\n", "existing_mw = 12000\n"),
        ("existing_mw = 4000\n", "existing_mw = 7000\n"),
    )
    study = solve_expansion(edited(tmp_path, "expansion/case.toml", *changes), designs=["firm-energy"])
    assert study.designs["firm_energy"].firm_energy_price == 0 and not study.sweep


FEW = ("scenarios = 100", "scenarios = 12")
HYDRO, WIND = 'availability = "generated:hydro"', "fixed_cost_per_kw_year = 708"


def least_cost(folder, *changes):
    return solve_expansion(edited(folder, "expansion/case.toml", FEW, *changes), designs=["firm_energy"])


def test_a_reservoir_lowers_the_cost_and_the_report_calls_that_a_bound(tmp_path):
    plain = least_cost(tmp_path)
    none, large = (
        least_cost(tmp_path, (HYDRO, f'inflow = "generated:hydro"\nreservoir_mwh = {mwh}'))
        for mwh in (0, 1e8)
    )
    assert none.as_dict() == plain.as_dict()
    assert large.designs["firm_energy"].total_cost < 0.9 * plain.designs["firm_energy"].total_cost
    assert "lower bound" in large.warnings[0]
    write_study(large, tmp_path / "out", language="pt-BR")
    assert "limite inferior" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    paid = float(rows(tmp_path / "out/designs.csv")[0]["consumers_pay.total"])
    assert paid == approx(large.designs["firm_energy"].consumers_pay.total)


@pytest.mark.parametrize(("rate", "per_kw_year"), [(0.08, 526), (0, 4330 / 20 + 85)])
def test_capital_cost_life_and_rate_give_the_annual_cost(tmp_path, rate, per_kw_year):
    parts = f"capital_cost_per_kw = 4330\nlife_years = 20\ninterest_rate = {rate}\nupkeep_per_kw_year = 85"
    case = read_expansion_case(edited(tmp_path, "expansion/case.toml", FEW, (WIND, parts)))
    assert case.expansion.system.candidates["new wind"].fixed_cost == approx(1000 * per_kw_year, abs=100)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (WIND, WIND + "\nlife_years = 20", "has both fixed_cost_per_kw_year and life_years"),
        (WIND, "capital_cost_per_kw = 4330\nlife_years = 20", "but no interest_rate"),
        (WIND, "capital_cost_per_kw = 4330\nlife_years = 20\ninterest_rate = 8", "interest_rate"),
        (WIND, WIND + "\ninflow = 0.5", "Only existing plants store water"),
        (HYDRO, HYDRO + "\nreservoir_mwh = 5", "has a reservoir, but no inflow"),
        (HYDRO, "inflow = 60000", "not in MW"),
        (HYDRO, 'availability = "gh.out"', "NEWAVE listing, which only an equilibrium reads"),
    ],
)
def test_a_plant_that_makes_no_sense_is_refused(tmp_path, old, new, message):
    (tmp_path / "gh.out").write_text("  PMO\n  GERACAO\n\n     ANO: 2024\n")
    with pytest.raises(InputError, match=message):
        least_cost(tmp_path, (old, new))


def test_with_dearer_gas_the_studys_other_two_directions_appear(tmp_path):
    change = "running_cost = 280", "running_cost = 450"
    case = read_expansion_case(edited(tmp_path, "expansion/case.toml", change)).expansion
    low, high = (
        find_plan(
            case.with_credit("new wind", credit).system, {}, firm_capacity_mw=case.firm_capacity_required_mw
        )
        for credit in (0, 0.2)
    )
    assert low.built_mw["new combined cycle"] > 2000 and high.built_mw["new combined cycle"] < 200
    assert low.capacity_price < high.capacity_price < 807_000
