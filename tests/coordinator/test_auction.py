import csv
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from coordinator.auction import Book, clear, crossed_orders
from feira.studies.auction.orders import clear_orders


@st.composite
def books(draw):
    """Each agent bids below a price of its own and asks above it."""
    rows = []
    for agent in range(draw(st.integers(1, 6))):
        own = draw(st.integers(-5, 5))
        for buys in draw(st.lists(st.booleans(), max_size=4)):
            away = draw(st.integers(0, 3))
            rows.append(
                (
                    agent,
                    buys,
                    draw(st.integers(0, 9) | st.integers(0, 10**6)),
                    own - away if buys else own + 1 + away,
                )
            )
    return rows


def book_of(rows):
    agent, buys, energy, price = np.array(rows, dtype=np.int64).reshape(-1, 4).T
    return Book(agent, buys.astype(bool), energy, price)


def traded(outcome):
    totals = Counter()
    for seller, buyer, energy in zip(*outcome.trades, strict=True):
        assert seller != buyer
        totals[seller, False] += energy
        totals[buyer, True] += energy
    return totals


@given(books())
def test_nobody_trades_beyond_an_order_or_its_limit(rows):
    assert not crossed_orders(book_of(rows)).size
    outcome = clear(book_of(rows))
    assert outcome.trades.energy.sum() == outcome.volume
    for (agent, buys), energy in traded(outcome).items():
        willing = (
            e
            for a, b, e, p in rows
            if (a, b) == (agent, buys) and (p >= outcome.price if b else p <= outcome.price)
        )
        assert energy <= sum(willing)


@given(books().filter(bool))
def test_the_gains_from_trade_equal_a_linear_programmes(rows):
    left, gains = traded(clear(book_of(rows))), 0
    for agent, buys, energy, price in sorted(rows, key=lambda row: -row[3] if row[1] else row[3]):
        filled = min(energy, left[agent, buys])
        left[agent, buys] -= filled
        gains += filled * (price if buys else -price)
    signs = np.array([1 if row[1] else -1 for row in rows])
    best = linprog(
        -signs * [row[3] for row in rows], A_eq=[signs], b_eq=[0], bounds=[(0, row[2]) for row in rows]
    )
    assert gains == pytest.approx(-best.fun, abs=1e-3)


@given(books(), st.randoms())
def test_the_order_of_the_rows_changes_nothing(rows, random):
    one, other = clear(book_of(rows)), clear(book_of(random.sample(rows, len(rows))))
    assert (one.price, one.volume) == (other.price, other.volume)
    assert np.array_equal(one.trades, other.trades)


def test_huge_ties_do_not_overflow():
    outcome = clear(book_of([(0, False, 10**15, 1), (1, False, 3 * 10**15, 1), (2, True, 2 * 10**15, 3)]))
    assert outcome.trades.energy.tolist() == [5 * 10**14, 15 * 10**14]


def test_the_96_published_hours(shared):
    books = {tuple(book.keys.values()): book for book in clear_orders(shared / "cases/auction/orders.csv")}
    with (shared / "cases/auction/expected.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert len(expected) == 96
    for row in expected:
        book = books[row["scenario"], row["hour"]]
        assert book.price == (float(row["price"]) if row["price"] else None)
        assert book.volume_kwh == float(row["volume_kwh"])


@pytest.mark.parametrize(
    ("orders", "price", "sold"),
    [
        ("a,buy,0.1,40 b,buy,0.2,39 c,sell,0.3,10 d,sell,1,35", 24.5, {"c": 0.3}),
        ("c,sell,1,5 a,sell,1,5 d,buy,1.5,9 b,sell,1,5", 7, {"a": 0.5, "b": 0.5, "c": 0.5}),
        ("a,buy,1,30 b,buy,1,20 c,buy,1,5 d,sell,1,10 e,sell,1,20 f,sell,1,35", 20, {"d": 1, "e": 1}),
        ("a,buy,1,-0.01 b,sell,2,-0.04", -0.025, {"b": 1}),
        ("a,buy,1,30", None, {}),
        ("", None, {}),
    ],
    ids=["rounding", "unfair ties", "tie at the margin", "negative", "one-sided", "empty"],
)
def test_books_that_other_systems_got_wrong(tmp_path, orders, price, sold):
    (tmp_path / "orders.csv").write_text("\n".join(["agent,side,energy_kwh,price", *orders.split()]))
    (book,) = clear_orders(tmp_path / "orders.csv")
    totals = Counter()
    for trade in book.trades:
        totals[trade["seller"]] += trade["energy_kwh"]
    assert book.price == price
    assert totals == pytest.approx(sold)
