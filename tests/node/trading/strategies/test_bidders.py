import re
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

import feira
from benchmarks.streets import street
from node.devices import Battery, Generator
from node.planning.history import History
from node.trading.bidding import to_orders
from node.trading.strategies import Quote, Situation
from node.trading.strategies.bands import band, battery_offers
from node.trading.strategies.value import Value
from protocol.calendar import Calendar
from tests.parties import START, plan_of

LOW, MID, HIGH = 0.125, 0.5, 0.875  # With a draw of one half.


@pytest.mark.parametrize(
    ("hour", "has_solar", "buying", "share", "expected"),
    [
        (18, True, False, 0.9, HIGH),
        (5, False, True, 0.1, HIGH),
        (14, False, True, 0.9, LOW),
        (15, False, True, 0.9, HIGH),
        (10, True, True, 0.1, LOW),
        (10, True, True, 0.5, MID),
        (10, True, False, 0.1, HIGH),
        (10, True, False, 0.9, LOW),
    ],
)
def test_the_papers_bands(hour, has_solar, buying, share, expected):
    assert band(hour, has_solar, buying, share, 0.5) == expected


@pytest.mark.parametrize(
    ("net", "expected"),
    [
        (-5, [("sell", 2, LOW), ("sell", 3, MID), ("sell", 4, HIGH)]),
        (-1, [("sell", 1, MID), ("sell", 4, HIGH), ("buy", 2, 0.375)]),
        (6, [("buy", 2, HIGH), ("buy", 4, MID), ("buy", 3, LOW)]),
        (1, [("buy", 1, MID), ("buy", 3, LOW), ("sell", 3, 0.625)]),
    ],
)
def test_the_papers_four_sets_of_battery_offers(net, expected):
    assert battery_offers(net, stored=4, room=3, f=0.5) == expected


def test_asks_stay_a_tick_above_bids_and_empty_orders_go():
    orders = to_orders([Quote("buy", 1, 0.2), Quote("sell", 2, 0.2), Quote("buy", 0.0004, 0.9)])
    assert [(o.side, o.energy_wh, o.price) for o in orders] == [
        ("buy", 1000, 200_000),
        ("sell", 2000, 200_001),
    ]


def value_orders(plan):
    situation = Situation(START, datetime.fromtimestamp(START, UTC), 0.3, 0.1, 0.5, plan)
    return [
        (o.side, o.energy_wh, o.price)
        for o in to_orders(Value(History(Calendar("UTC", 60))).quotes(situation))
    ]


def test_the_value_bidder_bids_the_tariff_for_what_cannot_move():
    assert value_orders(plan_of([], [2], [0.5])) == [("buy", 1500, 300_000)]
    assert value_orders(plan_of([], [0.5], [2])) == [("sell", 1500, 100_000)]


def test_the_value_bidder_never_bids_at_a_loss():
    orders = value_orders(plan_of([Generator(max_kw=4, cost=0.21)], [1]))
    assert sum(wh for side, wh, _ in orders if side == "sell") == pytest.approx(3000, abs=5)
    assert min(price for side, wh, price in orders if side == "sell" and wh > 5) >= 210_000

    orders = value_orders(plan_of([Battery(capacity_kwh=2, power_kw=2, efficiency=0.81)], [0, 5]))
    assert sum(wh for _, wh, _ in orders) == pytest.approx(2000, abs=5)
    assert max(price for _, wh, price in orders if wh > 5) <= 0.81 * 300_000


def test_the_strategy_in_the_docs_runs_from_a_package_of_its_own(tmp_path, monkeypatch):
    page = (Path(__file__).parents[4] / "docs" / "auction.md").read_text(encoding="utf-8")
    (tmp_path / "haggler.py").write_text(re.search(r"```python\n(# haggler.py.*?)```", page, re.S)[1])
    info = tmp_path / "haggler-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: haggler\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[feira.strategies]\nhaggler = haggler:Haggler\n")
    monkeypatch.syspath_prepend(tmp_path)
    result = feira.simulate(
        street(members=3).changed(mechanism="auction", strategy="haggler"), days=1, yardsticks=False
    )
    assert "haggler" in sys.modules
    assert result.trades["energy_kwh"].sum() > 0


def test_an_unknown_strategy_is_refused_with_the_choices():
    with pytest.raises(feira.InputError, match="no strategy 'valve'; choose from value, bands"):
        street(members=3).changed(strategy="valve")
