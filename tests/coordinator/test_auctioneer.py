import pytest

from coordinator.auctioneer import Auctioneer
from protocol.errors import Dropped
from protocol.messages import Award, Order, Orders
from tests.parties import HOUR, START, charter_of

SLOT = START + HOUR


@pytest.fixture
def auctioneer():
    auctioneer = Auctioneer(
        charter_of("a", "b", mechanism="auction", connection_kw=5), lambda *_: True, lambda *_: None
    )
    auctioneer.tick(START)
    return auctioneer


def orders(member, *rows, revision=0):
    own = tuple(Order(side=side, energy_wh=wh, price=price) for side, wh, price in rows)
    return Orders(member=member, slot=SLOT, revision=revision, orders=own)


def test_later_orders_replace_earlier_ones_and_a_replay_does_not_bring_those_back(auctioneer):
    first = orders("a", ("buy", 3000, 300_000))
    for message in (
        first,
        orders("a", ("buy", 1000, 200_000), revision=1),
        orders("b", ("sell", 4000, 100_000)),
    ):
        assert auctioneer.receive(message, START + 1) == []
    with pytest.raises(Dropped, match="replayed"):
        auctioneer.receive(first, START + 2)
    assert auctioneer.tick(auctioneer.wake_at)[0] == Award(
        member="a", slot=SLOT, bought_wh=1000, sold_wh=0, price=150_000
    )


def test_late_orders_are_refused_with_the_reason(auctioneer):
    gate = auctioneer.wake_at
    auctioneer.tick(gate)
    (refusal,) = auctioneer.receive(orders("a", ("buy", 1000, 1)), gate + 7)
    assert refusal.reason == "late: the auction for this slot closed 7 s ago"


@pytest.mark.parametrize(
    ("rows", "reason"), [([("buy", 1, 5), ("sell", 1, 5)], "at or above"), ([("buy", 6000, 5)], "connection")]
)
def test_unfit_orders_are_refused_and_trade_nothing(auctioneer, rows, reason):
    assert reason in auctioneer.receive(orders("a", *rows), START)[0].reason
    auctioneer.receive(orders("b", ("sell", 1000, 0)), START)
    (clearing,) = auctioneer.tick(auctioneer.wake_at)
    assert clearing.volume_wh == 0
