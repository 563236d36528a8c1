from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pytest import approx

from coordinator.upstream import synthetic
from coordinator.upstream.contracts import programme
from coordinator.upstream.contracts.clearing import Clearing
from coordinator.upstream.contracts.equilibrium import find_equilibrium
from coordinator.upstream.contracts.market import Agent, Market
from coordinator.upstream.contracts.risk import Attitude
from protocol.errors import InputError
from tests.coordinator.upstream.contracts.markets import Textbook, random_market, with_agents

SEEDS = range(12)


@cache
def solved(seed):
    market = random_market(seed)
    return market, find_equilibrium(market)


def price_and_welfare(market):
    clearing = Clearing(market)
    decisions = clearing.settle_quantities()
    return clearing.settle_price(), sum(clearing.positions[n].payoff.value(x) for n, x in decisions.items())


def hydro_and_wind(lambda_=0.8, wind=0.5, **settings):
    made = synthetic.monthly(200, 1)
    sizes = {"hydro": 100 * (1 - wind), "wind": 100 * wind}
    sellers = [
        Agent(name, "generator", lambda_, mw * made.series[name], mw) for name, mw in sizes.items() if mw
    ]
    agents = (*sellers, Agent("consumer", "free", 0.8, 100 * made.demand))
    return Market(made.series["spot"], np.full(200, 1 / 200), made.hours, agents, **settings)


def test_cvar_averages_the_lowest_payoffs_and_splits_the_boundary():
    attitude = Attitude(0.25, 0.6, np.array([0.5, 0.3, 0.2]))
    payoffs = np.array([10.0, -2.0, 4.0])
    assert attitude.cvar(payoffs) == approx((0.3 * -2 + 0.1 * 4) / 0.4)
    assert attitude.value(payoffs) == approx(0.25 * 5.2 + 0.75 * -0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_welfare_and_ranges_match_the_textbook_programme(seed):
    market, found = solved(seed)
    textbook = Textbook(market)
    assert found.welfare / market.horizon == approx(textbook.best, abs=1e-6)
    assert found.price_interval == approx([Textbook(market, b).price for b in (-1e-4, 1e-4)], abs=1e-5)
    for agent in market.agents[0], market.agents[-1]:
        assert found.agents[agent.name].contracted_interval == approx(
            textbook.contract_range(agent.name), abs=1e-3
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_nobody_gains_by_deviating_and_the_books_balance(seed):
    market, found = solved(seed)
    assert found.verified and found.max_deviation_gain < 1
    assert sum(one.value for one in found.agents.values()) == approx(found.welfare, abs=0.01)
    assert sum(one.contracted_mw for one in found.agents.values() if one.kind != "generator") == approx(
        found.volume_mw, abs=1e-6
    )
    for agent in market.agents:
        one = found.agents[agent.name]
        assert (
            one.contracted_interval[0] - 1e-5
            <= one.contracted_mw
            <= (one.contracted_interval[1] or 1e9) + 1e-5
        )
        assert not market.cap or one.contracted_mw <= agent.guarantee_mw + 1e-9
        if market.obligation and agent.kind in ("free", "migrating"):
            served = abs(market.average(agent.power_mw) * (agent.kind == "free") - (one.migration_mw or 0))
            assert one.contracted_mw >= served - 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_starting_from_a_sample_of_the_scenarios_changes_nothing(seed, monkeypatch):
    market, found = solved(seed)
    monkeypatch.setattr(programme, "SAMPLE_ABOVE", 2)
    expected = found.contract_price, found.welfare / market.horizon
    assert price_and_welfare(market) == approx(expected)


def test_the_check_fails_at_a_wrong_price(monkeypatch):
    settle = Clearing.settle_price
    monkeypatch.setattr(Clearing, "settle_price", lambda self: settle(self) + 5)
    found = find_equilibrium(hydro_and_wind())
    assert not found.verified and found.max_deviation_gain > 1e4
    assert "Not an equilibrium" in found.warnings[0]


@pytest.mark.parametrize("seed", range(4))
def test_risk_neutral_prices_are_expected_spot(seed):
    market = with_agents(random_market(seed, distributor=True, obligation=False), lambda_=1)
    found = find_equilibrium(market)
    assert found.contract_price == approx(market.mean_spot)
    assert found.period_tariffs == approx(market.probabilities @ market.spot)
    assert (found.volume_mw, found.migration_mw, found.quantities_unique) == (approx(0), approx(0), False)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_price_lies_among_the_scenarios_averages(seed):
    market, found = solved(seed)
    averages = market.spot @ market.shares
    assert averages.min() - 1e-6 <= found.contract_price <= averages.max() + 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_rules_never_raise_welfare_and_less_aversion_never_lowers_it(seed):
    market = random_market(seed, cap=False, obligation=False)
    free, capped, obliged, both = (
        price_and_welfare(replace(market, cap=cap, obligation=obligation))[1]
        for obligation in (False, True)
        for cap in (False, True)
    )
    assert both - 1e-6 <= min(capped, obliged) and max(capped, obliged) <= free + 1e-6
    for agent in market.agents:
        bolder = with_agents(market, lambda a, agent=agent: a is agent, lambda_=(1 + agent.lambda_) / 2)
        assert price_and_welfare(bolder)[1] >= free - 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_scaling_reordering_and_duplicating_change_nothing(seed):
    market, found = solved(seed)
    count, factor = len(market.spot), [1e-3, 1e3][seed % 2]
    order = np.random.default_rng(seed).permutation(2 * count) % count
    agents = tuple(
        replace(
            a,
            power_mw=factor * (a.power_mw[order] if a.kind == "generator" else a.power_mw),
            guarantee_mw=factor * a.guarantee_mw,
        )
        for a in market.agents
    )
    other = find_equilibrium(
        replace(market, spot=market.spot[order], probabilities=market.probabilities[order] / 2, agents=agents)
    )
    assert (other.price_interval, other.period_tariffs) == (
        approx(found.price_interval),
        approx(found.period_tariffs),
    )
    assert other.welfare / factor == approx(found.welfare)
    for name, one in found.agents.items():
        assert other.agents[name].contracted_mw / factor == approx(one.contracted_mw, abs=1e-5)


def test_under_a_binding_obligation_the_consumers_lambda_does_not_move_the_price():
    market = hydro_and_wind(0.3, obligation=True)
    prices = [
        price_and_welfare(with_agents(market, lambda a: a.kind == "free", lambda_=value))[0]
        for value in (0.6, 0.8, 1)
    ]
    assert prices == approx([prices[0]] * 3) and prices[0] > market.mean_spot + 10


@pytest.mark.parametrize("seed", range(6))
def test_the_distributor_breaks_even_at_a_tariff_equal_to_the_price(seed):
    market = random_market(seed, distributor=True, obligation=seed < 4)
    found = find_equilibrium(market)
    distributor = found.agents[market.distributor.name]
    assert distributor.value == approx(0, abs=0.1)
    assert distributor.contracted_mw > 0 or seed >= 4
    assert found.tariff == approx(found.contract_price) or distributor.contracted_mw < 1e-6


def test_a_consumer_forbidden_to_migrate_is_captive():
    market = with_agents(
        random_market(3, distributor=True), lambda a: a.kind == "migrating", may_migrate=False
    )
    found = find_equilibrium(market)
    assert found.welfare / market.horizon == approx(Textbook(market).best)
    assert {found.agents[agent.name].contracted_mw for agent in market.of_kind("migrating")} == {0}


def test_the_published_tendencies_appear():
    def price(*arguments, **settings):
        return price_and_welfare(hydro_and_wind(*arguments, **settings))[0]

    assert price(wind=0) > price() > price(0.95) > price(1)
    assert price(cap=True) > price()
    assert price(0.4, obligation=True, cap=True) >= price(0.4, obligation=True) > price(0.4) + 20
    assert find_equilibrium(hydro_and_wind()).agents["wind"].contracted_mw > 50


def test_a_shortfall_of_guarantee_is_given_in_mw():
    market = with_agents(
        hydro_and_wind(cap=True, obligation=True), lambda a: a.name == "wind", guarantee_mw=42.5
    )
    with pytest.raises(InputError, match=r"fall 7\.5 MW short"):
        find_equilibrium(market)
