import numpy as np
import pytest
from pytest import approx

from feira.studies.credits.book import Filing, Readings, keep_book, would_lapse_kwh
from feira.studies.credits.outputs import summarise_credits
from feira.studies.credits.percentages import in_hundredths
from feira.studies.credits.study import solve_credits
from tests.feira.studies.credits.groups import by_hand, random_group

AMPLE = 5000


# Bills of Cemig and Copel. The first gave no minimum, and the last two no price, and neither matters there.
@pytest.mark.parametrize(
    ("taken", "minimum", "own", "credit", "price", "charge", "compensated", "bill"),
    [
        (676, 100, 108, 230.7, 1.14969419, 0.15432463, 338.7, 404.47),
        (1212, 100, 992, AMPLE, 1.17263918, 0.1609026, 1212, 159.62),
        (68, 30, 0, AMPLE, 1, 0, 38, 30),
        (608, 100, 0, AMPLE, 1, 0, 508, 100),
    ],
)
def test_real_bills_to_the_cent(tmp_path, taken, minimum, own, credit, price, charge, compensated, bill):
    (tmp_path / "bills.csv").write_text(
        "unit,month,import_kwh,export_kwh,minimum_kwh,price,credit_charge\n"
        f"home,2025-05,{taken},{own},{minimum},{price},{charge}\n"
        f"plant,2025-05,0,{credit},0,{price},0\n"
    )
    found = summarise_credits(solve_credits(tmp_path / "bills.csv"))
    # The rule gives the first as 404.459. Its three lines, each cut to the cent, add up to 404.47.
    assert abs(round(100 * found["total"]) - round(100 * bill)) <= (taken == 676)
    assert found["bills"] == {"home": found["total"], "plant": 0}
    assert found["book"][0]["own_kwh"] + found["book"][0]["used_kwh"] == approx(compensated)
    assert found["total_without"] == round(taken * price, 2)
    assert found["percentages"] == {"home": 100, "plant": 0}


@pytest.mark.parametrize("seed", range(12))
def test_the_book_matches_one_kept_by_hand_and_loses_no_energy(seed):
    group = random_group(seed, plants=2, flags=0.2, charges=(0, 0.3), months=70 if seed < 3 else None)
    group.credit_charge[3:] *= 1.5
    random = np.random.default_rng(seed)
    lists = np.array([in_hundredths(random.dirichlet([0.3] * len(group.units))) for _ in group.plants])
    book = keep_book(group, Filing(lists, np.arange(len(lists))))
    assert book.bill == approx(by_hand(group, dict(zip(group.plants, lists / 1e4, strict=True))))
    spent = group.own_kwh.sum() + book.used_kwh.sum() + book.lapsed_kwh.sum()
    assert spent + book.balance_kwh[-1].sum() == approx(group.export_kwh.sum())


def one_unit(taken, given):
    taken, given = (np.array(kwh, dtype=float)[:, None] for kwh in (taken, given))
    months, one = list(map(str, range(len(taken)))), np.ones_like(taken)
    group = Readings(["home"], months, taken, given, 30 * one, one, 0 * one)
    filing = Filing(np.array([[10_000]]), np.zeros(len(group.plants), dtype=int))
    book = keep_book(group, filing)
    return book, would_lapse_kwh(group, filing, book)[0]


def test_a_credit_serves_sixty_bills():
    book, _ = one_unit([0] * 59 + [130, 130], [500] + [0] * 60)
    assert book.bill[-2:, 0].tolist() == [30, 130] and book.lapsed_kwh[-2:, 0].tolist() == [0, 400]


def test_own_export_that_the_minimum_leaves_unused_stays_with_the_unit():
    book, _ = one_unit([200, 200], [200, 0])
    assert book.bill[:, 0].tolist() == [30, 170]


def test_credits_would_lapse_where_the_years_to_come_have_no_use_for_them():
    assert one_unit([130] * 12, [150] * 12)[1] == approx(12 * 50)
    assert one_unit([130] * 12, [0] * 11 + [700])[1] == 0
    assert one_unit([130] * 24, [9000] + [0] * 23)[1] == approx(9000 - 60 * 100)
