"""What a member says cannot move the price. `pv` exports 5 kWh, and two neighbours import 2 and 1."""

import pytest

from coordinator.credibility import BELIED
from coordinator.ledger.corrections import correct
from protocol.charter import Pace, TradeLink
from protocol.errors import Dropped
from protocol.messages import Order, Orders, Proposal
from tests.coordinator.office import DAY, USUAL, Office, trade
from tests.parties import HOUR, START

HONEST = {"pv": -0.5, "ana": 0.2, "bia": 0.1}
SHORT = {"pv": (0, 2000), "ana": (4000, 0), "bia": (1000, 0)}


@pytest.mark.parametrize("word", [{"pv": -5.0}, {"pv": 0.0}, {}, {"pv": 20.0}, {"pv": -20.0}], ids=str)
def test_a_seller_earns_the_same_whatever_it_proposes(tmp_path, word):
    office = Office(tmp_path)
    office.negotiate(ana=2.0, bia=1.0, **word)
    office.settle(START)
    assert (office.price(), office.amounts()) == (0.1, HONEST)


@pytest.mark.parametrize("word", [{"ana": 4.0}, {"ana": 0.0}, {}, {"ana": 20.0}, {"ana": -20.0}], ids=str)
def test_a_buyer_pays_the_same_whatever_it_proposes(tmp_path, word):
    office = Office(tmp_path)
    office.negotiate(pv=-2.0, bia=1.0, **word)
    office.settle(START, SHORT)
    assert office.amounts() == {"pv": -0.6, "ana": 1.2, "bia": 0.3}


def test_a_buyer_that_calls_up_supply_with_a_false_demand_does_not_get_it_cheap(tmp_path):
    office = Office(tmp_path)
    office.negotiate(pv=-5.0, ana=9.0, bia=1.0)
    office.settle(START)
    assert office.amounts()["ana"] == 0.6


def test_a_seller_gains_nothing_by_filing_after_the_price_is_frozen(tmp_path):
    office = Office(tmp_path)
    office.negotiate(ana=2.0, bia=1.0)
    office.settle(START, {"ana": USUAL["ana"], "bia": USUAL["bia"]})
    office.settle(START, {"pv": USUAL["pv"]})
    assert (office.price(), office.amounts()) == (0.3, HONEST)


def test_a_seller_gains_nothing_by_a_false_reading_that_the_utility_corrects(tmp_path):
    office = Office(tmp_path)
    office.settle(START, USUAL | {"pv": (0, 100)})
    correct(office.ledger, "pv", {START: USUAL["pv"]})
    assert (office.price(), office.amounts()) == (0.3, HONEST)
    assert office.doubts() == [("pv", "node disagrees with the utility", 1)]


@pytest.mark.parametrize("false_kwh", [20.0, -20.0])
def test_a_gross_lie_is_flagged_at_once_and_left_out_of_the_plans_across_a_restart(tmp_path, false_kwh):
    office = Office(tmp_path)
    office.negotiate(pv=-5.0, ana=2.0 + false_kwh, bia=1.0)
    office.settle(START)
    office.restart()
    assert [office.flags(member) for member in USUAL] == [(), (BELIED,), ()]
    assert office.doubts() == [("ana", BELIED, None)]
    office.negotiate(pv=-5.0, ana=2.0 + false_kwh, bia=1.0)
    assert sorted(office.market.host.prospect.net_kwh) == ["bia", "pv"]

    office.now = START + DAY + 2 * HOUR
    office.negotiate(pv=-5.0, ana=2.0, bia=1.0)
    assert sorted(office.market.host.prospect.net_kwh) == ["ana", "bia", "pv"]


def test_a_small_lie_that_lasts_is_flagged_and_one_surprise_is_not(tmp_path):
    office = Office(tmp_path)
    for hour in range(8):
        office.negotiate(pv=-5.0, ana=3.5, bia=5.0 if hour == 2 else 1.0)
        office.settle(START + hour * HOUR)
    assert [office.flags(member) for member in USUAL] == [(), (BELIED,), ()]


def test_one_that_talks_and_never_files_is_left_out_until_it_does(tmp_path):
    office, others = Office(tmp_path), {"pv": USUAL["pv"], "bia": USUAL["bia"]}
    for hour in range(4):
        office.now = START + hour * HOUR
        office.negotiate(pv=-5.0, ana=2.0, bia=1.0)
        office.settle(START + hour * HOUR, others)
    assert "ana" not in office.market.host.prospect.net_kwh
    for hour in range(4):
        office.settle(START + hour * HOUR, {"ana": USUAL["ana"]})
    assert office.market.credibility.believes("ana", office.now) and office.flags("ana") == ()


def test_a_token_order_prices_only_its_own_energy(tmp_path):
    office = Office(tmp_path, mechanism="auction")
    office.market.tick(START)
    for member, side, wh in (("pv", "sell", 1), ("ana", "buy", 2000), ("bia", "buy", 1000)):
        order = Order(side=side, energy_wh=wh, price=300_000)
        office.market.receive(Orders(member=member, slot=START + HOUR, orders=(order,)), START)
    office.market.tick(office.market.wake_at)
    office.settle(START + HOUR)
    assert [each.price for each in office.ledger.state(START + HOUR).trades.values()] == [300_000]
    assert office.amounts() == pytest.approx(HONEST, abs=0.0005)


@pytest.mark.parametrize(
    ("pair", "wh", "late"),
    [(("pv", "bia"), 10**9, 300 * DAY), (("pv", "bia"), 1000, 0), (("pv", "ana"), 10**9, 0),
     (("pv", "ana"), 1000, 3 * DAY)],
    ids=["all three", "unlinked", "beyond the connection", "late"],
)  # fmt: skip
def test_a_trade_that_cannot_have_been_made_is_refused(tmp_path, pair, wh, late):
    office = Office(tmp_path, mechanism="p2p", links=(TradeLink(between=("pv", "ana")),))
    office.settle(START)
    office.now += late
    office.settle(START, {"pv": USUAL["pv"]}, revision=1, trades=(trade(START, *pair, wh, 300_000),))
    assert (office.price(), office.amounts()) == (0.1, HONEST)
    assert "trade refused" in office.flags("pv")


@pytest.mark.parametrize(("ends", "flags"), [(0, ()), (-HOUR, ("trade refused",))], ids=["just", "long"])
def test_a_trade_just_after_the_end_of_p2p_is_not_paid_and_flags_nobody(tmp_path, ends, flags):
    office = Office(tmp_path, mechanism="p2p", links=(TradeLink(between=("pv", "ana")),))
    slot = START + 3 * HOUR
    office.now = slot + ends - 60  # By a clock that is a few minutes slow, the change comes a slot early.
    office.restart(mechanism="auction")
    office.settle(slot)
    office.settle(slot, {"pv": USUAL["pv"]}, revision=1, trades=(trade(slot, "pv", "ana", 2000, 300_000),))
    assert (office.amounts(), office.flags("pv")) == (HONEST, flags)


def test_nobody_is_flagged_for_trading_under_rules_that_a_clock_has_since_wiped_out(tmp_path):
    office = Office(tmp_path)
    office.now = START + 2 * HOUR - 60
    office.amend(mechanism="p2p", links=(TradeLink(between=("pv", "ana")),))
    office.restart(mechanism="auction")
    slot = START + 2 * HOUR
    office.settle(slot, {"pv": USUAL["pv"]}, trades=(trade(slot, "pv", "ana", 2000, 300_000),))
    assert (office.ledger.state(slot).trades, office.flags("pv")) == ({}, ())


def test_a_trade_that_comes_after_settlement_is_paid_and_leaves_the_others_price(tmp_path):
    office = Office(tmp_path, mechanism="p2p", links=(TradeLink(between=("pv", "ana")),))
    office.settle(START)
    office.settle(START, {"pv": USUAL["pv"]}, revision=1, trades=(trade(START, "pv", "ana", 2000, 300_000),))
    assert (office.price(), office.amounts()) == (0.1, {"pv": -0.9, "ana": 0.6, "bia": 0.1})


def test_a_proposal_before_the_first_beat_is_dropped(tmp_path):
    office = Office(tmp_path, pace=Pace(steps=2))
    with pytest.raises(Dropped, match="stale"):
        office.market.receive(
            Proposal(member="pv", slot=0, negotiation=0, round=0, net_kwh=[0, 0], weight=0), START
        )
