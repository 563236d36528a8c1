from dataclasses import replace
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

from coordinator.upstream.contracts.market import Agent
from coordinator.upstream.contracts.regimes import Legacy, Tranche
from coordinator.upstream.expansion.loop import DESIGNS, Expansion, find_expansion
from coordinator.upstream.expansion.plan import Plant, System, find_plan
from coordinator.upstream.expansion.reservoir import Reservoir
from protocol.errors import InputError


def random_case(seed, **settings):
    random = np.random.default_rng(seed)
    shape = (15, 4)
    plants = (
        Plant("hydro", random.uniform(0.3, 0.7, shape), 120, 0, 0.5, 0.6, 0.8),
        Plant("coal", np.full(shape, 0.9), 15, 150, 0.8, 0.9, 0.8),
        Plant("wind", random.uniform(0.3, 0.8, shape), 5, 0, 0.5, 0.1, 0.7, random.uniform(5e5, 8e5)),
        Plant("gas", np.full(shape, 0.95), 0, 300, 0.8, 0.95, 0.9, random.uniform(4e5, 9e5), 40),
    )
    load, hours = random.uniform(80, 130, 4), random.dirichlet([5] * 4) * 8760
    system = System(plants, load, hours, random.dirichlet([5] * 15), 2000)
    buyers = (Agent("consumer", "free", 0.8, load),)
    return Expansion(system=system, buyers=buyers, spot_floor=40, spot_cap=560, alpha=0.8, **settings)


def one_candidate(**settings):
    """100 MW of flat load, and a plant that costs 100 per MWh to have and 20 to run."""
    plant = Plant("new", np.ones((1, 1)), running_cost=20, guarantee=0.8, credit=0.5, fixed_cost=876_000)
    load = np.array([100.0])
    system = System((plant,), load, np.array([8760.0]), np.ones(1), 1000)
    settings = {"spot_floor": 0, "spot_cap": 90} | settings
    return Expansion(system=system, buyers=(Agent("consumer", "free", 1, load),), **settings)


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_matches_the_textbook_programme(seed):
    system, premiums, firm_mw = random_case(seed).system, {"wind": 5e4 * seed}, 140 + 5 * seed
    plan = find_plan(system, premiums, firm_capacity_mw=firm_mw if seed % 2 else None)

    built = {name: cp.Variable(nonneg=True) for name in system.candidates}
    size = {plant.name: plant.existing_mw + built.get(plant.name, 0) for plant in system.plants}
    weights = np.outer(system.probabilities, system.hours)
    served = cp.Variable(weights.shape, nonneg=True)
    cost = system.deficit_cost * cp.sum(cp.multiply(weights, served))
    rules = [built["gas"] <= 40]
    for plant in system.plants:
        output = cp.Variable(weights.shape, nonneg=True)
        rules.append(output <= plant.availability * size[plant.name])
        served = served + output
        cost += plant.running_cost * cp.sum(cp.multiply(weights, output))
        cost += (plant.fixed_cost or 0) * built.get(plant.name, 0)
    balance = served == np.tile(system.load_mw, (15, 1))
    firm = sum(plant.credit * size[plant.name] for plant in system.plants) >= firm_mw * (seed % 2)
    cp.Problem(cp.Minimize(cost + premiums["wind"] * built["wind"]), [*rules, balance, firm]).solve(cp.HIGHS)

    assert plan.built_mw == approx({name: float(mw.value) for name, mw in built.items()}, abs=1e-5)
    assert plan.investment + plan.operation + plan.deficit == approx(cost.value)
    assert plan.marginal_cost == approx(-balance.dual_value / weights, abs=1e-4)
    assert plan.capacity_price == approx(float(firm.dual_value), abs=0.01)


def test_firm_energy_pays_what_the_spot_cap_takes_away():
    found = find_expansion(one_candidate(), "firm_energy")
    assert (found.marginal_cost, found.mean_spot, found.projects["new"].built_mw) == approx((120, 90, 100))
    assert found.firm_energy_price == approx(30 / 0.8)
    assert found.total_cost == approx(120 * 100 * 8760)


def test_the_capacity_price_pays_for_a_plant_that_never_sets_the_spot_price():
    found = find_expansion(one_candidate(), "firm_capacity")
    assert (found.projects["new"].built_mw, found.firm_capacity_mw) == approx((210, 105))
    assert (found.capacity_price_per_kw_year, found.firm_energy_price) == approx((876 / 0.5, 0), abs=1e-6)


def test_equal_candidates_are_given_as_ranges():
    case = one_candidate()
    twins = (*case.system.plants, replace(case.system.plants[0], name="twin"))
    project = find_expansion(
        replace(case, system=replace(case.system, plants=twins)), "firm_energy"
    ).projects["twin"]
    assert (project.built_mw, project.built_interval) == (approx(50), approx((0, 100)))


@pytest.mark.parametrize("seed", range(5))
def test_the_designs_keep_their_promises(seed):
    case = random_case(seed, max_passes=200)
    bundled, energy, capacity = (find_expansion(case, design) for design in DESIGNS)
    assert bundled.converged and bundled.contracts.verified
    assert all((one.missing_money or 0) <= case.tolerance for one in bundled.projects.values())
    for before, after in pairwise(bundled.passes):
        assert all(after.projects[name].premium >= one.premium for name, one in before.projects.items())
    for outcome in (energy, capacity):
        for name, project in outcome.projects.items():
            paid = outcome.firm_energy_price * case.system.candidates[name].guarantee * 8.76
            assert not project.built_mw or project.value_per_kw_year + paid >= -1e-6
    assert energy.total_cost <= min(bundled.total_cost, capacity.total_cost) + 1


@pytest.mark.parametrize("seed", range(5))
def test_more_credit_never_costs_more_and_a_slack_requirement_is_free(seed):
    case, costs = random_case(seed), []
    for credit in (0, 0.2, 0.4, 1):
        plan = find_plan(case.with_credit("wind", credit).system, {}, firm_capacity_mw=120)
        costs.append(plan.investment + plan.operation + plan.deficit)
    assert all(after <= before + 1 for before, after in pairwise(costs))
    assert 72 + 13.5 + 5 + plan.built_mw["wind"] > 121 and plan.capacity_price == 0


def test_a_loop_that_does_not_converge_says_so():
    found = find_expansion(one_candidate(max_passes=3), "bundled")
    assert not found.converged and "After 3 passes an investor still lacks 37.50" in found.warnings[0]
    assert [one.projects["new"].premium for one in found.passes] == approx([0, 37.5, 75])


def test_too_little_guarantee_is_reported_or_built():
    case = one_candidate(cap=True, obligation=True)
    with pytest.raises(InputError, match=r"fall 20 MW short.*require_guarantee"):
        find_expansion(case, "firm_energy")
    found = find_expansion(replace(case, require_guarantee=True), "firm_energy")
    assert found.projects["new"].built_mw == approx(125)


def test_a_requirement_out_of_reach_is_given_in_mw():
    with pytest.raises(InputError, match=r"firm capacity falls 76\.5 MW short"):
        find_plan(random_case(0).with_credit("wind", 0).system, {}, firm_capacity_mw=200)


def with_reservoir(system, capacity_mwh, name="hydro", turbines=0.75):
    """What was the plant's availability becomes its inflow."""

    def stored(plant):
        store = Reservoir(capacity_mwh, plant.availability * plant.existing_mw, 0.4)
        return replace(plant, availability=np.full_like(plant.availability, turbines), reservoir=store)

    return replace(system, plants=tuple(stored(p) if p.name == name else p for p in system.plants))


def cost_of(plan):
    return plan.investment + plan.operation + plan.deficit


@pytest.mark.parametrize("seed", range(4))
def test_a_plan_with_reservoirs_matches_the_textbook_programme(seed):
    system = with_reservoir(random_case(seed).system, 2e4 * (seed + 1))
    system = with_reservoir(system, 5e3, "coal", 1) if seed % 2 else system
    plan = find_plan(system, {})

    built = {name: cp.Variable(nonneg=True) for name in system.candidates}
    weights, hours = np.outer(system.probabilities, system.hours), np.tile(system.hours, (15, 1))
    served = cp.Variable(weights.shape, nonneg=True)
    cost, rules = system.deficit_cost * cp.sum(cp.multiply(weights, served)), [built["gas"] <= 40]
    for plant in system.plants:
        output, spill = (cp.Variable(weights.shape, nonneg=True) for _ in range(2))
        rules.append(output <= plant.availability * (plant.existing_mw + built.get(plant.name, 0)))
        if store := plant.reservoir:
            first = store.start * store.capacity_mwh
            level = first + cp.cumsum(cp.multiply(hours, store.inflow_mw - output - spill), axis=1)
            rules += [level >= 0, level <= store.capacity_mwh, level[:, -1] >= first]
            # The dispatch reported needs no more water than there is.
            used = plan.output[plant.name] * plant.existing_mw
            left = np.full(15, first)
            for change in (hours * (store.inflow_mw - used)).T:
                left = np.minimum(left + change, store.capacity_mwh)
                assert left.min() >= -1e-3
            assert left.min() >= first - 1e-3
        served = served + output
        cost += plant.running_cost * cp.sum(cp.multiply(weights, output))
        cost += (plant.fixed_cost or 0) * built.get(plant.name, 0)
    balance = served == np.tile(system.load_mw, (15, 1))
    cp.Problem(cp.Minimize(cost), [*rules, balance]).solve(cp.HIGHS)

    assert cost_of(plan) == approx(cost.value)
    assert plan.built_mw == approx({name: float(mw.value) for name, mw in built.items()}, abs=1e-4)
    assert plan.marginal_cost == approx(-balance.dual_value / weights, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_reservoir_of_no_size_changes_nothing_and_a_larger_one_never_costs_more(seed):
    system = random_case(seed).system
    without = find_plan(system, {})
    plans = [find_plan(with_reservoir(system, mwh), {}) for mwh in (0, 1e3, 1e4, 1e5, 1e6)]
    assert plans[0].built_mw == approx(without.built_mw) and cost_of(plans[0]) == approx(cost_of(without))
    assert plans[0].marginal_cost == approx(without.marginal_cost, abs=1e-4)
    assert plans[0].output["hydro"] == approx(without.output["hydro"])
    assert all(cost_of(after) <= cost_of(before) + 1 for before, after in pairwise(plans))
    assert cost_of(plans[-1]) < 0.99 * cost_of(without)


def test_the_risk_of_deficit_counts_years_and_a_reservoir_carries_water_to_the_dry_season():
    water = np.array([[1, 1], [1, 0.6], [0.7, 0.5]])
    hydro = Plant("hydro", water, 100, guarantee=0.7)
    dear = Plant("dear", np.ones((3, 2)), guarantee=1, fixed_cost=1e9)
    load = np.array([70.0, 70])
    system = System((hydro, dear), load, np.array([4380.0, 4380]), np.array([0.5, 0.3, 0.2]), 1000)
    case = replace(one_candidate(), system=system, buyers=(Agent("consumer", "free", 1, load),))
    found = find_expansion(case, "firm_energy")
    assert (found.deficit_risk, found.deficit_mwh) == approx((0.5, 4380 * (0.3 * 10 + 0.2 * 20)))
    assert not found.perfect_foresight
    found = find_expansion(replace(case, system=with_reservoir(system, 1e6, turbines=1)), "firm_energy")
    assert (found.deficit_risk, found.deficit_mwh) == approx((0.2, 4380 * 0.2 * 20))
    assert found.perfect_foresight


def test_consumers_pay_for_capacity_and_for_firm_energy():
    paid = find_expansion(one_candidate(), "firm_energy").consumers_pay
    assert (paid.energy, paid.capacity, paid.firm_energy) == approx((90 * 876_000, 0, 30 * 876_000))
    paid = find_expansion(one_candidate(), "firm_capacity").consumers_pay
    assert (paid.capacity, paid.total) == approx((210 * 876_000, (210 + 20) * 876_000))


@pytest.mark.parametrize("regime", [1, 2, 9])
def test_what_consumers_pay_for_energy_is_what_their_own_books_show(regime):
    case = random_case(3, obligation=True)
    load = case.system.load_mw
    parts = {"distributor": 0, "captive": 0.5, "migrating": 0.2, "free": 0.3}
    buyers = tuple(Agent(kind, kind, 1, part * load) for kind, part in parts.items())
    legacy = Legacy(50, 700, {"hydro": 1.0}, (Tranche(25, 500), Tranche(25, 900)))
    case = replace(case, buyers=buyers, legacy=legacy, regime=regime)
    found = find_expansion(case, "firm_energy")
    assert found.contracts.migration_mw > 1
    # Risk-neutral buyers' values are their expected cash, in which unserved load costs the capped spot price.
    spent = -sum(found.contracts.agents[name].value for name in parts)
    assert found.consumers_pay.energy == approx(spent - found.deficit_mwh * case.spot_cap)
