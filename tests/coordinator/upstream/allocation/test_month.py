from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from coordinator.upstream.allocation.month import Month, Plant, Unit, allocate_month
from protocol.errors import InputError


def mwh(allocation, field="allocated_mwh"):
    return {credit.unit: getattr(credit, field) for credit in allocation.units}


def test_spe_energy_skips_a_unit_of_exactly_3_mw():
    result = allocate_month(
        Month(
            [Plant("dam", 100, spe=True), Plant("roof", 30)],
            [
                Unit("at", 80, 90, 0, demand_mw=3),
                Unit("above", 60, 50, 0, demand_mw=3.001),
                Unit("far above", 200, 10, 0, demand_mw=40),
            ],
        )
    )
    assert mwh(result) == approx({"at": 30, "above": 60, "far above": 40})
    assert mwh(result, "spe_mwh") == approx({"at": 0, "above": 60, "far above": 40})
    assert result.saving == approx(30 * 90 + 60 * 50 + 40 * 10)
    assert (result.worth_per_mwh, result.spe_worth_per_mwh) == (90, 10)
    # Plain pro rata would give the small unit 130 * 80 / 340 = 30.6 MWh.
    assert result.pro_rata_held_by_demand and not result.pro_rata_held_by_consumption
    assert mwh(result, "pro_rata_mwh") == approx({"at": 30, "above": 6000 / 260, "far above": 20000 / 260})


def test_units_that_save_the_same_share_by_consumption():
    assert 65.45 - 11.95 == 53.5 and 89.65 - 28.96 != 60.69
    units = [Unit("a", 100, 89.65, 28.96, 9), Unit("b", 300, 60.69, 0, 1)]
    assert mwh(allocate_month(Month([Plant("p", 100)], units))) == approx({"a": 25, "b": 75})


def test_a_tie_respects_the_3_mw_rule():
    plants = [Plant("p", 10), Plant("q", 90, spe=True)]
    units = [Unit("large", 100, 5, 0, 9), Unit("small", 300, 5, 0, 1)]
    assert mwh(allocate_month(Month(plants, units))) == approx({"large": 90, "small": 10})


def test_surplus_is_left_over_and_a_losing_unit_gets_nothing():
    result = allocate_month(Month([Plant("p", 200)], [Unit("gains", 50, 10, 4), Unit("loses", 50, 4, 5)]))
    assert mwh(result) == {"gains": 50, "loses": 0}
    assert mwh(result, "percent") == {"gains": 25, "loses": 0}
    assert (result.leftover_other_mwh, result.worth_per_mwh) == (150, 0)
    assert result.pro_rata_held_by_consumption and result.pro_rata_saving == 250


def test_thirds_add_up_to_100():
    result = allocate_month(Month([Plant("p", 1)], [Unit(name, 5, 2, 1) for name in "cab"]), decimals=2)
    assert mwh(result, "percent") == {"a": 33.34, "b": 33.33, "c": 33.33}


def test_a_plant_may_sell_exactly_its_share():
    assert 100 * 0.29 < 29
    assert Plant("p", 100, 0.29, 29).offered_mwh == 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Plant("p", 100, 0.5, 51), "plant p sold 51.000 MWh, more than"),
        (lambda: Plant("p", 100, 60), "share of 60"),
        (lambda: Plant("p", float("nan")), "generation of plant p is nan"),
        (lambda: Unit("u", -1, 2, 1), "consumption of unit u is -1"),
        (lambda: Month([], [Unit("u", 1, 2, 1)] * 2, "2020-01"), "unit u stands 2 times in 2020-01"),
        (lambda: Month([], []), "no units"),
    ],
)
def test_impossible_values_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def best_by_linear_programme(month):
    """One variable for each plant and unit, straight from the rules: it shares nothing with the solver."""
    plants, units = month.plants, month.units
    gain = [u.tariff_per_mwh - u.self_producer_tariff_per_mwh for _ in plants for u in units]
    bounds = [(0, 0 if p.spe and u.demand_mw <= 3 else None) for p in plants for u in units]
    from_plant = np.kron(np.eye(len(plants)), np.ones(len(units)))
    to_unit = np.kron(np.ones(len(plants)), np.eye(len(units)))
    limits = [p.generation_mwh * p.share - p.sold_mwh for p in plants] + [u.consumption_mwh for u in units]
    answer = linprog(-np.array(gain), A_ub=np.vstack([from_plant, to_unit]), b_ub=limits, bounds=bounds)
    assert answer.success
    return -answer.fun


@st.composite
def months(draw):
    # Few distinct values, so that ties, exact fits and empty plants are common.
    energy = st.integers(0, 12).map(lambda n: n * 10) | st.integers(0, 20_000).map(lambda n: n / 100)
    tariff = st.sampled_from([0, 11.95, 28.96, 53.5, 60.69, 65.45, 89.65])
    plants = []
    for index in range(draw(st.integers(1, 4))):
        generation, share = draw(energy), draw(st.sampled_from([0.25, 0.6, 1]))
        sold = generation * share * draw(st.sampled_from([0, 0, 0.5, 1]))
        plants.append(Plant(f"p{index}", generation, share, sold, draw(st.booleans())))
    units = [
        Unit(f"u{index}", draw(energy), draw(tariff), draw(tariff) / 2, draw(st.sampled_from([1, 3, 3.1, 9])))
        for index in range(draw(st.integers(1, 8)))
    ]
    return Month(plants, units)


@settings(max_examples=200)
@given(months())
def test_the_answer_is_lawful_and_as_good_as_a_linear_programme(month):
    result = allocate_month(month)
    assert result.saving == approx(best_by_linear_programme(month), abs=1e-6)
    assert result.saving >= result.pro_rata_saving - 1e-6
    pairs = list(zip(month.units, result.units, strict=True))
    for field in ("allocated_mwh", "pro_rata_mwh"):
        assert all(0 <= getattr(credit, field) <= unit.consumption_mwh for unit, credit in pairs)
        assert sum(getattr(c, field) for u, c in pairs if u.demand_mw <= 3) <= result.other_mwh + 1e-6
        assert sum(getattr(c, field) for _, c in pairs) <= result.allocatable_mwh + 1e-6
    assert not any(credit.spe_mwh for unit, credit in pairs if unit.demand_mw <= 3)
    assert sum(c.spe_mwh for _, c in pairs) + result.leftover_spe_mwh == approx(result.spe_mwh)
    assert sum(c.other_mwh for _, c in pairs) + result.leftover_other_mwh == approx(
        result.other_mwh, abs=1e-6
    )
    if result.allocatable_mwh:
        for _, credit in pairs:
            assert credit.percent == approx(100 * credit.allocated_mwh / result.allocatable_mwh, abs=1e-4)
        if not result.leftover_mwh:
            assert sum(Decimal(str(credit.percent)) for _, credit in pairs) == 100


@given(months(), st.booleans())
def test_the_worth_of_more_energy_is_the_linear_programmes_slope(month, spe):
    more = replace(month, plants=[*month.plants, Plant("more", 1e-4, spe=spe)])
    slope = (best_by_linear_programme(more) - best_by_linear_programme(month)) / 1e-4
    result = allocate_month(month)
    assert (result.spe_worth_per_mwh if spe else result.worth_per_mwh) == approx(slope, abs=1e-3)


@given(months(), st.data())
def test_row_order_changes_nothing(month, data):
    shuffled = Month(data.draw(st.permutations(month.plants)), data.draw(st.permutations(month.units)))
    first, second = allocate_month(month), allocate_month(shuffled)
    assert set(first.units) == set(second.units)
    assert replace(first, units=()) == replace(second, units=())
