import pytest

from node.planning.household import Household
from node.trading.deals import Deals
from node.trading.preferences import Preferences
from protocol.errors import Dropped
from protocol.messages import Deal
from tests.parties import HOUR, START, charter_of, signer

CHARTER = charter_of("buyer", "seller", mechanism="p2p")


def bargain(sells, buys):
    """Each side's kWh and price. Returns the trades that each then holds, and the sides."""
    held, sides, messages = {"seller": [], "buyer": []}, {}, []
    for name, partner, position in (("seller", "buyer", (-sells[0], sells[1])), ("buyer", "seller", buys)):
        household = Household(CHARTER, name, Preferences(), None)
        sides[name] = Deals(
            name, signer(name), household, lambda trade, now, name=name: held[name].append(trade)
        )
        sides[name].note_prices((START, 0), {partner: position}, HOUR)
        messages += sides[name].propose(START, {partner: position}, START)
    while messages:
        deal = messages.pop()
        messages += sides[deal.partner].receive(deal, START)
    return held, sides


@pytest.mark.parametrize(("sells", "buys"), [(2.0, 1.5), (1.5, 2.0), (1.5, 1.5)])
def test_both_sign_the_smaller_offer(sells, buys):
    held, _ = bargain((sells, 0.2), (buys, 0.201))
    (trade,) = held["seller"]
    assert held["buyer"] == [trade]
    assert (trade.energy_wh, trade.price) == (1500, 200_000)
    assert trade.seller_signature
    assert trade.buyer_signature


def test_nobody_signs_for_a_price_that_it_did_not_see():
    assert bargain((1.0, 0.29), (1.0, 0.15))[0] == {"seller": [], "buyer": []}


def test_an_agreed_trade_can_be_neither_altered_nor_agreed_again():
    held, sides = bargain((1.0, 0.2), (1.0, 0.2))
    (trade,) = held["buyer"]
    with pytest.raises(Dropped, match="forged"):
        altered = trade.model_copy(update={"energy_wh": 900}).signed("street", "seller", signer("seller"))
        sides["buyer"].receive(Deal(member="seller", partner="buyer", trade=altered), START)
    with pytest.raises(Dropped, match="replayed"):
        sides["buyer"].receive(Deal(member="seller", partner="buyer", trade=trade), START)
    assert held["buyer"] == [trade]
