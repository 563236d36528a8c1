import numpy as np
import pytest
from pytest import approx

from coordinator.upstream.allocation import study as allocation_study
from coordinator.upstream.allocation.month import Month, Plant, Unit
from coordinator.upstream.allocation.study import Uncertainty, draw_budget, run_study
from protocol.errors import InputError

UNITS = [Unit("good", 100, 50, 0, 1), Unit("poor", 100, 10, 0, 9)]
MONTHS = [Month([Plant("p", 50)], UNITS, "2020-01"), Month([Plant("p", 250)], UNITS, "2020-02")]


def test_months_are_solved_apart_and_totalled():
    study = run_study(MONTHS)
    assert [month.saving for month in study.months] == [2500, 6000]
    assert (study.saving, study.pro_rata_saving, study.leftover_mwh) == (8500, 7500, 50)
    assert [(c.unit, c.allocated_mwh, c.percent) for c in study.units] == [
        ("good", 150, 50),
        ("poor", 100, 33.3333),
    ]
    assert any("left over (2020-02):" in str(note) for note in study.notes)


def test_a_proposed_plant_is_worth_what_it_adds():
    new = [Plant("new", 80)]
    study = run_study(MONTHS, proposed={"2020-01": new, "2020-02": new})
    assert study.proposal.worth == (50 * 50 + 30 * 10, 0)
    assert study.saving == 8500
    assert run_study(MONTHS, proposed={"2020-01": [Plant("new", 80, spe=True)]}).proposal.worth == (800, 0)


def test_draws_fill_the_spread_evenly():
    budget = draw_budget(MONTHS, Uncertainty(draws=2000, spread_percent=10))
    # January's saving is 50 times the generation, all of which goes to the good unit.
    assert np.percentile(budget.saving[0], [0, 25, 50, 75, 100]) == approx(
        [2250, 2375, 2500, 2625, 2750], rel=0.005
    )
    # February's is limited by consumption alone.
    assert 5400 <= budget.saving[1].min() < 5500 and 6500 < budget.saving[1].max() <= 6600
    assert (budget.saving >= budget.pro_rata_saving - 1e-9).all()


def test_without_spread_every_draw_is_the_plain_answer():
    budget = draw_budget(MONTHS, Uncertainty(draws=2, spread_percent=0))
    assert budget.saving.tolist() == [[2500, 2500], [6000, 6000]]
    assert budget.pro_rata_saving.tolist() == [[1500, 1500], [6000, 6000]]


def test_draws_depend_on_the_seed_alone(monkeypatch):
    february = draw_budget(MONTHS, Uncertainty()).saving[1]
    monkeypatch.setattr(allocation_study, "BLOCK", 21)
    alone = [Month([Plant("p", 250)], UNITS[::-1], "2020-02")]
    assert draw_budget(alone, Uncertainty()).saving[0] == approx(february, rel=1e-12)
    assert draw_budget(alone, Uncertainty(seed=1)).saving[0] != approx(february, rel=1e-4)


def test_a_plant_that_falls_short_of_its_sales_takes_nothing_from_the_others():
    month = Month([Plant("sold out", 1000, sold_mwh=1000), Plant("p", 10)], UNITS)
    assert draw_budget([month], Uncertainty()).saving.min() >= 9.8 * 50


@pytest.mark.parametrize("settings", [{"draws": 0}, {"draws": 10**9}, {"spread_percent": 101}, {"seed": -1}])
def test_senseless_uncertainty_is_refused(settings):
    with pytest.raises(InputError):
        Uncertainty(**settings)
