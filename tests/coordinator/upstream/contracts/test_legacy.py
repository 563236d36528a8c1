from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from coordinator.upstream.contracts.legacy import find_legacy_equilibrium
from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.migration import GRIDS, find_migration
from coordinator.upstream.contracts.regimes import REGIMES, Legacy, Tranche
from coordinator.upstream.contracts.simplicial import mixture_at_rest
from tests.coordinator.upstream.contracts.markets import random_legacy, random_market


def flat_market(captive=45.0, eligible=15.0, free=40.0, guarantee=102.0):
    """One spot price of 100, so that every figure can be worked out by hand."""
    loads = {"distributor": 0.0, "captive": captive, "migrating": eligible, "free": free}
    agents = [Agent(kind, kind, 0.8, np.array([mw])) for kind, mw in loads.items()]
    seller = Agent("seller", "generator", 0.8, np.array([[100.0]]), guarantee)
    return Market(
        np.array([[100.0]]), np.ones(1), np.array([8760.0]), (seller, *agents), cap=True, obligation=True
    )


LEGACY = Legacy(50, 160, {"seller": 1.0}, (Tranche(10, 280), Tranche(40, 130)))


@pytest.mark.parametrize(
    ("regime", "migration_mw", "tariff", "migrant_charge"),
    [
        (1, 15, 100 + 60 * 35 / 45, 0),
        (2, 12, 100 + 60 * 50 / 48, 0),
        (3, 15, 100 + 60 * 50 / 45, 0),
        (4, 15, 100 + 60 * 50 / 45, 0),
        (5, 15, 100 + 60 * 35 / 45, 60 * 15 / 100),
        (6, 15, 100 + 60 * 35 / 45, 60 * 15 / 60),
        (7, 15, 100 + 60 * 35 / 45, 60 * 15 / 55),
        (8, 0, 100 + 60 * 50 / 60, 60),
        (9, 8, 130, 30),
    ],
)
def test_each_regime_matches_its_closed_form(regime, migration_mw, tariff, migrant_charge):
    found = find_legacy_equilibrium(flat_market(), LEGACY, regime)
    assert (found.contract_price, found.migration_mw) == approx((100, migration_mw), abs=1e-6)
    assert (found.tariff, found.charge["migrant"]) == approx((tariff, migrant_charge))
    assert found.converged and found.verified and found.max_deviation_gain < 1
    assert found.limited_by_guarantee == (regime == 2)


@pytest.mark.parametrize("seed", range(9))
def test_the_books_balance_on_random_markets(seed):
    market, regime = random_market(seed, distributor=True, obligation=True), seed + 1
    legacy = random_legacy(seed, market)
    found = find_legacy_equilibrium(market, legacy, regime)
    assert found.converged and found.verified
    assert all(0 <= share <= 1 for row in found.history for share in row.shares.values())
    assert all(row.legacy_kept_mw <= legacy.mw + 1e-9 for row in found.history)

    # Without aversion, values are expected cash, and whatever is paid to nobody shows in their sum.
    neutral = replace(market, agents=tuple(replace(agent, lambda_=1) for agent in market.agents))
    found = find_legacy_equilibrium(neutral, legacy, regime)
    at_spot = sum(
        market.probabilities @ ((market.spot - a.running_cost) * a.power_mw) @ market.weights
        * (1 if a.kind == "generator" else -1)
        for a in market.agents
    )  # fmt: skip
    assert found.welfare == approx(at_spot, abs=0.01)
    assert found.agents[market.distributor.name].value == approx(0, abs=0.01)


@pytest.mark.parametrize("regime", [number for number, regime in REGIMES.items() if regime.payers])
def test_charges_collect_exactly_the_stranded_cost(regime):
    market = random_market(regime, distributor=True, obligation=True)
    legacy = random_legacy(regime, market)
    for at, _ in find_migration(market, legacy, regime).rounds:
        collected = sum(at.charges[group] * market.shares @ load for group, load in at.loads.items())
        assert collected == approx(
            legacy.mw * legacy.price - at.kept_cost - (legacy.mw - at.kept_mw) * at.price, abs=1e-6
        )


def test_interior_migration_leaves_migrants_indifferent_and_says_that_the_split_is_open():
    found = find_legacy_equilibrium(flat_market(), LEGACY, 9)
    assert found.migrant_premium == approx(found.regulated_premium)
    assert "not unique" in found.warnings[0]


def test_shares_that_never_move_end_the_loop_after_sixteen_halvings():
    history = find_legacy_equilibrium(flat_market(), LEGACY, 8).history
    assert [row.step for row in history] == [0.4 / 2**halvings for halvings in range(16)]


def test_cheap_legacy_draws_free_consumers_back_and_never_grows():
    found = find_legacy_equilibrium(flat_market(), replace(LEGACY, price=80, tranches=()), 1)
    assert (found.migration_mw, found.legacy_kept_mw, found.tariff) == approx((-40, 50, 90))


def test_a_loop_cut_short_says_so():
    found = find_legacy_equilibrium(flat_market(), replace(LEGACY, max_iterations=2), 1)
    assert not found.converged and not found.verified and found.max_deviation_gain > 1e6
    assert "did not converge in 2 iterations" in found.warnings[0]


def test_a_distributor_left_without_load_has_no_tariff():
    found = find_legacy_equilibrium(flat_market(captive=0, eligible=60), LEGACY, 4)
    assert (found.tariff, found.regulated_premium, found.migration_mw) == (None, None, approx(60))
    assert "26,280,000 is not passed on" in found.warnings[0]


# Stepping alone fails on these: it drifts (8, 71), stops at a jump of the price (43, 56, 176), or stops
# where the price jumps with the first sliver of a load (758, 1120).
@pytest.mark.parametrize("seed", [8, 71, 43, 56, 176, 758, 1120])
def test_the_search_finds_the_equilibrium_that_the_steps_miss(seed):
    market = random_market(seed, distributor=True)
    legacy = replace(random_legacy(seed, market), max_iterations=100)
    found = find_legacy_equilibrium(market, legacy, seed % 9 + 1)
    assert found.converged and found.verified
    assert found.history[-1].step in [1 / cells for cells in GRIDS]
    low, high = found.price_interval
    assert low - 1e-6 <= found.contract_price <= (high or np.inf) + 1e-6


def test_a_search_cut_short_says_so():
    market = random_market(43, distributor=True)
    found = find_legacy_equilibrium(market, replace(random_legacy(43, market), max_iterations=40), 8)
    assert (found.converged, found.verified, len(found.history)) == (False, False, 40)


def test_the_simplicial_search_mixes_the_sides_of_a_jump_and_respects_the_ends():
    def gains(point):
        return np.array([0.3 if point[0] < 0.6 else -0.1, 0.2, point[0] - 0.9, 0.25 - point[3]])

    mixture = mixture_at_rest(gains, np.array([0, 0, 1, 0.9]), 8, 1000)
    mean = sum(weight * np.array(point) for point, weight in mixture.items())
    assert mean == approx([0.25 * 4 / 8 + 0.75 * 5 / 8, 1, 0, 0.25], abs=1e-6)
    assert mixture_at_rest(gains, np.array([0, 0, 1, 0.9]), 8, 3) is None
