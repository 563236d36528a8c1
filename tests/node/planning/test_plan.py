import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from node.devices import Battery, Elastic, Generator, Solar
from node.planning.alone import run_alone
from protocol.tariff import Tariff
from tests.parties import plan_of


def stored_after(battery, start, energy):
    """Worked out apart from the battery's own code."""
    one_way = battery.efficiency**0.5
    return start + np.cumsum([kwh * one_way if kwh > 0 else kwh / one_way for kwh in energy])


def answer(plan, price, rho=0.001):
    price = np.array(price, dtype=float)
    plan.expect(price)
    plan.answer(price, plan.base, np.full(len(price), rho))
    return plan.energy


@given(
    st.builds(
        Battery,
        capacity_kwh=st.floats(1, 5000),
        power_kw=st.floats(0.1, 2000),
        efficiency=st.floats(0.5, 1),
        wear_per_kwh=st.floats(0, 0.1),
        reserve_kwh=st.floats(0, 1),
    ),
    st.floats(0, 1),
    st.lists(st.floats(-1, 1), min_size=1, max_size=12),
)
def test_every_answer_obeys_the_batterys_physics(battery, charge, price):
    start = charge * battery.capacity_kwh
    plan = plan_of([battery], np.ones(len(price)), stored=start)
    energy = answer(plan, price, rho=0.1 / plan.weight)["battery"]
    stored = stored_after(battery, start, energy)
    assert np.abs(energy).max() <= battery.power_kw + 1e-9
    assert stored.max() <= battery.capacity_kwh + 1e-9
    assert (stored[energy < -1e-9] >= battery.reserve_kwh - 1e-9).all()
    np.testing.assert_allclose(battery.runnable(energy, plan.outlook), energy, atol=1e-8)


def test_a_battery_buys_cheap_and_sells_dear_if_that_pays_for_losses_and_wear():
    battery = Battery(capacity_kwh=9, power_kw=5, efficiency=0.81, wear_per_kwh=0.05)
    assert answer(plan_of([battery], [0, 0]), [0.1, 0.5])["battery"] == pytest.approx([5, -4.05], abs=0.01)
    assert answer(plan_of([battery], [0, 0]), [0.1, 0.17])["battery"] == pytest.approx([0, 0], abs=0.01)


def test_a_battery_below_its_reserve_discharges_no_further():
    battery = Battery(capacity_kwh=10, power_kw=5, efficiency=1, reserve_kwh=1.5)
    plan = plan_of([battery], [1, 1, 1], stored=1.4)
    assert answer(plan, [0.9, 0.1, 0.9])["battery"] == pytest.approx([0, 5, -4.9], abs=0.01)


def test_a_full_battery_burns_no_energy_at_a_negative_price_and_solar_is_curtailed():
    plan = plan_of(
        [Battery(capacity_kwh=10, power_kw=5), Solar()],
        [1],
        [4],
        stored=10,
        tariff=Tariff(buy=0.3, sell=-0.05),
    )
    energy = answer(plan, [-0.05])
    assert (energy["battery"][0], energy["solar"][0]) == pytest.approx((0, 4), abs=0.01)


def test_generators_and_elastic_loads_meet_the_price_at_the_margin():
    devices = [Generator(max_kw=20, min_kw=1, cost=0.1, slope=0.01), Elastic(share=0.2, value=0.3, slope=0.1)]
    energy = answer(plan_of(devices, [10, 10, 10]), [0.0, 0.2, 0.9], rho=1e-6)
    assert energy["generator"] == pytest.approx([-1, -10, -20], abs=0.02)
    assert energy["elastic"] == pytest.approx([2, 1, -2], abs=0.02)


def test_devices_do_not_push_a_home_past_its_connection():
    plan = plan_of([Battery(capacity_kwh=10, power_kw=5, efficiency=1)], [2, 6, 1])
    plan.limit_kwh = 4
    answer(plan, [0.1, 0.1, 0.9])
    assert plan.net_kwh == pytest.approx([4, 6, -1], abs=0.01)


def test_alone_a_battery_serves_its_home_and_the_rest_answers_the_tariff():
    battery, generator = Battery(capacity_kwh=2, power_kw=5, efficiency=1), Generator(max_kw=3, cost=0.2)
    outlook = plan_of([], [1, 3, 9], [5, 0, 0]).outlook
    energy = run_alone([battery, generator, Solar()], outlook, np.full(3, 0.3), np.full(3, -0.05))
    assert energy["battery"] == pytest.approx([2, -2, 0])
    assert energy["solar"] == pytest.approx([2, 0, 0])
    assert energy["generator"] == pytest.approx([0, -1, -3])
