"""The exact method, against OSQP on the general model and against plain enumeration."""

from itertools import product
from unittest.mock import patch

import numpy as np
import pytest

from node.devices import Battery, Outlook
from node.planning.lone_battery import LoneBattery
from node.planning.plan import Plan, Tier
from node.planning.strides import Strides, single_steps, strides
from protocol.calendar import Calendar
from protocol.planning import planning_prices
from protocol.tariff import SlotPrices, Tariff
from tests.parties import START, charter_of


def case(seed, steps):
    """A random home, with any of a fee, a doubt, a second tier, a connection's limit and modes alone."""
    rng = np.random.default_rng(seed)
    has = rng.random(7) < 0.5
    capacity, size = rng.uniform(1, 12), 10.0 ** rng.integers(-1, 4)
    battery = Battery(
        capacity_kwh=capacity * size,
        power_kw=rng.uniform(0.5, 6) * size,
        efficiency=rng.choice([1.0, 0.9, 0.6]),
        wear_per_kwh=rng.choice([0.0, 0.03]),
        reserve_kwh=has[0] * 0.2 * capacity * size,
    )
    stored = rng.choice([battery.reserve_kwh, battery.capacity_kwh, 0.6 * battery.capacity_kwh])
    load, pv, doubt, tier = rng.uniform(0, [[2], [2], [0.4], [1]], (4, steps)) * size
    hours = np.array([rng.uniform(0.05, 0.5), *[0.5] * (steps - 1)])
    modes = frozenset(["battery"] * int(has[1]))
    outlook = Outlook(hours, load, pv, {"battery": stored}, 0.0, doubt if has[2] else None, modes)
    limit = 2.2 * size if has[3] and not has[1] else np.inf

    def plan():
        made = Plan([battery], outlook, planning_prices(charter_of(), START), {}, {}, limit)
        fees = np.full(steps, 0.05 * has[4]), Tier(tier, np.full(steps, 0.08)) if has[5] else None
        made.charge_above(made.threshold, *fees)
        return made

    return plan, rng, size


@pytest.mark.parametrize("seed", range(60))
def test_it_finds_what_osqp_finds(seed):
    make, rng, size = case(seed, 24)
    ours, theirs = make(), make()
    # Prices so high that stored energy is never a burden. OSQP only guesses at a direction where it is.
    asked = (
        rng.uniform(0.3, 0.9, 24),
        ours.base - rng.uniform(0, 1, 24) * size,
        rng.uniform(0.05, 1, 24) / size,
    )
    ours.answer(*asked)
    with patch.object(LoneBattery, "suits", return_value=False):
        theirs.answer(*asked)
    assert ours.energy["battery"] == pytest.approx(theirs.energy["battery"], abs=0.01 * size)


@pytest.mark.parametrize("seed", range(25))
def test_no_runnable_schedule_is_cheaper_even_where_energy_is_a_burden(seed):
    rng = np.random.default_rng(seed)
    battery = Battery(capacity_kwh=2, power_kw=1.5, efficiency=0.8, wear_per_kwh=0.01)
    outlook = Outlook(np.ones(3), np.zeros(3), np.zeros(3), {"battery": rng.choice([0, 1, 2.0])})
    price, target, rho = rng.uniform([[-0.5], [-2], [0.1]], [[0.3], [2], [1]], (3, 3))
    (found,) = LoneBattery(battery, outlook, single_steps(3)).solve(price, target, rho)
    tried = np.array([found, *product(np.linspace(-1.5, 1.5, 41), repeat=3)])
    held = outlook.stored_kwh["battery"] + (tried * 0.8 ** (np.sign(tried) / 2)).cumsum(axis=1)
    runnable = (np.abs(held - 1) <= 1 + 1e-9).all(axis=1)
    costs = tried @ price + (tried - target) ** 2 @ rho / 2 + 0.01 * np.maximum(-tried, 0).sum(axis=1)
    assert runnable[0]
    assert costs[0] <= costs[runnable].min() + 1e-9


@pytest.mark.parametrize("seed", range(30))
def test_whatever_it_is_asked_a_schedule_in_strides_is_even_and_runnable(seed):
    make, rng, size = case(seed, 12)
    plan = make()
    plan.strides = Strides(np.array([0, 1, 2, 4, 8]), 12)
    for scale in (1e-9, 1, 1e12):
        plan.answer(rng.normal(0, scale, 12), rng.normal(0, size, 12), 10 ** rng.uniform(-9, 9, 12))
        energy = plan.energy["battery"]
        assert np.ptp(energy[4:8]) == np.ptp(energy[8:]) == 0
        assert plan.devices[0].runnable(energy, plan.outlook) == pytest.approx(energy, abs=1e-9 * size)


def test_strides_keep_to_the_clock_and_to_the_tariff():
    calendar = Calendar("UTC", 15)
    tariff = Tariff.model_validate(
        {"buy": 0.2, "sell": 0.1, "period": [{"from": "17:30", "to": "20:00", "buy": 0.5}]}
    )
    slot, charter = 86_400 * 20_000 + 9 * 3600 + 900, charter_of(slot_minutes=15)
    found = strides(calendar, planning_prices(charter, slot, SlotPrices(tariff, calendar)), slot, 96)
    starts = 9.25 + np.cumsum([0, *found.lengths[:-1]]) / 4
    assert starts.tolist() == [*np.arange(9.25, 11.25, 0.25), 12, 13, 14, 15, 16, 17.5, *range(18, 34, 2)]
