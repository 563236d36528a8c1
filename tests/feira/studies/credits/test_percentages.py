from itertools import product

import numpy as np
import pytest
from pytest import approx

from feira.studies.credits import percentages
from feira.studies.credits.book import Filing, try_lists
from feira.studies.credits.outputs import ONE_LIST, summarise_credits
from feira.studies.credits.study import study_credits
from tests.feira.studies.credits.groups import by_hand, least_by_programme, random_group


def paid(group, filing):
    assert (filing.lists.sum(axis=1) == 10_000).all() and filing.lists.min() >= 0
    return by_hand(group, dict(zip(group.plants, filing.lists[filing.filed_by] / 1e4, strict=True))).sum()


@pytest.mark.parametrize(("seed", "plants"), list(product(range(6), (1, 3))))
def test_the_percentages_match_a_linear_programme(seed, plants):
    group = random_group(seed, plants=plants)
    study, (least, shares) = study_credits(group), least_by_programme(group)
    rounded = Filing(np.array([percentages.in_hundredths(row) for row in shares]), np.arange(len(shares)))
    # No worse than the programme's own percentages, once they have two decimals too.
    assert least - 1e-6 <= paid(group, study.best.filing) <= paid(group, rounded) + 0.01
    assert study.best.book.bill.sum() == approx(paid(group, study.best.filing))


@pytest.mark.parametrize("seed", range(4))
def test_under_changing_prices_no_percentages_at_all_do_better(seed):
    group = random_group(seed, units=3, months=12, flags=0.3)
    every = np.tile(np.arange(10_001), (1, 3, 1))
    first, second, third = sum(month.bill for month in try_lists(group, np.zeros(1, dtype=int), every))
    least = min(first[at] + (second[: 10_001 - at] + third[10_000 - at :: -1]).min() for at in range(10_001))
    assert paid(group, study_credits(group).best.filing) == approx(least, abs=0.01)


@pytest.mark.parametrize(("seed", "plants"), [(3049, 2), (3059, 3)])
def test_under_changing_prices_several_lists_do_as_well_as_the_programmes(seed, plants):
    group = random_group(seed, plants=plants, flags=0.1)
    shares = least_by_programme(group)[1]
    rounded = Filing(np.array([percentages.in_hundredths(row) for row in shares]), np.arange(plants))
    assert paid(group, study_credits(group).best.filing) <= paid(group, rounded)


def test_lists_of_their_own_reach_past_sixty_months_and_two_classes():
    group = random_group(1, units=4, months=64, plants=2, charges=(0, 0.2))
    study = study_credits(group)
    assert len(study.best.filing.lists) == 2
    assert paid(group, study.best.filing) < paid(group, study.baseline.filing) - 1


def test_good_percentages_are_left_alone():
    group = random_group(2, plants=2)
    best = study_credits(group).best.filing
    again = study_credits(group, best)
    assert again.best.filing is best and summarise_credits(again)["gain"] == 0


def test_very_many_plants_file_one_list_and_are_told(monkeypatch):
    monkeypatch.setattr(percentages, "MOST_PERCENTAGES", 5)
    found = summarise_credits(study_credits(random_group(2, plants=2)))
    assert found["plants"] is None and ONE_LIST in found["notes"] and found["gain"] > 0
