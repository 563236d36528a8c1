import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.settlement.slot import settle
from coordinator.settlement.terms import Terms
from protocol.evidence import Reading, Trade

NAMES = list("abcdef")
energy = st.one_of(st.integers(0, 7), st.integers(0, 20_000), st.integers(0, 10**9))
prices = st.one_of(st.integers(-3000, 3000), st.integers(-(10**6), 10**10))


@st.composite
def slots(draw, rule="delivered"):
    sell, buy = sorted([draw(prices), draw(prices)])
    fee = draw(st.one_of(st.just(0), st.integers(0, 2 * (buy - sell) + 1)))
    local_price = draw(st.sampled_from(["marginal", "midpoint"]))
    terms = Terms(
        rule=rule, local_price=local_price, buy=buy, sell=sell, fee=fee, negotiated=draw(st.none() | prices)
    )
    readings = [
        reading(name, draw(energy), draw(energy))
        for name in draw(st.sets(st.sampled_from(NAMES)).map(sorted))
    ]
    pairs = draw(
        st.lists(st.permutations(NAMES).map(lambda names: tuple(names[:2])), unique=True, max_size=6)
    )
    return terms, readings, [trade(*pair, draw(energy), draw(prices)) for pair in pairs]


def reading(member, import_wh, export_wh):
    return Reading(member=member, slot=0, import_wh=import_wh, export_wh=export_wh)


def trade(seller, buyer, wh, price):
    return Trade(slot=0, seller=seller, buyer=buyer, energy_wh=wh, price=price)


def amounts(readings, trades=(), **changes):
    terms = {"rule": "delivered", "local_price": "marginal", "buy": 300_000, "sell": 100_000, "fee": 0}
    settled = settle(Terms(**terms | changes), readings, trades)
    return {member: entry.amount / 1e6 for member, entry in settled.entries.items()}


@settings(max_examples=300)
@given(slots())
def test_nobody_pays_more_than_the_utility_would_charge(slot):
    terms = slot[0]
    for entry in settle(*slot).entries.values():
        assert entry.amount * 1000 <= entry.import_wh * terms.buy - entry.export_wh * terms.sell
        assert entry.amount <= entry.utility_only
        assert entry.bought_wh <= entry.import_wh
        assert entry.sold_wh <= entry.export_wh


@given(slots() | slots("contract"))
def test_local_money_and_energy_sum_to_zero(slot):
    entries = settle(*slot).entries.values()
    assert sum(entry.local for entry in entries) == 0
    assert sum(entry.bought_wh - entry.sold_wh for entry in entries) == 0


@given(slots())
def test_the_utility_sees_only_the_communitys_net(slot):
    terms, readings, _ = slot
    entries = settle(*slot).entries.values()
    taken, given_ = sum(r.import_wh for r in readings), sum(r.export_wh for r in readings)
    local = min(taken, given_) if terms.sell <= terms.buy - terms.fee else 0
    exact = (taken - local) * terms.buy - (given_ - local) * terms.sell + local * terms.fee
    assert 0 <= exact - 1000 * sum(entry.amount for entry in entries) <= 1000 * len(entries)


@given(slots() | slots("contract"), st.randoms())
def test_order_changes_nothing(slot, random):
    terms, readings, trades = slot
    assert settle(
        terms, random.sample(readings, len(readings)), random.sample(trades, len(trades))
    ) == settle(*slot)


def test_the_two_price_rules_and_the_fee():
    even = [reading("buyer", 1000, 0), reading("seller", 0, 1000)]
    assert amounts(even, negotiated=250_000) == {"buyer": 0.25, "seller": -0.25}
    assert amounts(even, negotiated=900_000) == {"buyer": 0.3, "seller": -0.3}
    assert amounts(even) == {"buyer": 0.2, "seller": -0.2}
    readings = [reading("buyer", 2000, 0), reading("seller", 0, 1000)]
    assert amounts(readings, negotiated=250_000, local_price="midpoint") == {"buyer": 0.5, "seller": -0.2}
    assert amounts(readings, local_price="midpoint", fee=40_000) == {"buyer": 0.52, "seller": -0.18}
    assert amounts(readings, fee=250_000) == {"buyer": 0.6, "seller": -0.1}


@pytest.mark.parametrize(
    ("taken", "given_", "price"),
    [(2000, 1000, 0.3), (1000, 950, 0.275), (1000, 1000, 0.25), (950, 1000, 0.175), (1000, 2000, 0.1)],
)
def test_the_negotiated_price_stands_only_as_far_as_the_meters_balance(taken, given_, price):
    terms = Terms(
        rule="delivered", local_price="marginal", buy=300_000, sell=100_000, fee=0, negotiated=250_000
    )
    assert settle(terms, [reading("buyer", taken, 0), reading("seller", 0, given_)], []).price == price * 1e6


def test_trades_shrink_in_proportion_to_what_was_delivered():
    readings = [reading("a", 3000, 0), reading("b", 1000, 0), reading("s", 0, 2000)]
    trades = [trade("s", "a", 3000, 150_000), trade("s", "b", 1000, 250_000)]
    assert amounts(readings, trades) == {"a": 0.675, "b": 0.275, "s": -0.35}


def test_under_contract_a_wrong_forecast_costs_more_than_no_market():
    readings = [reading("buyer", 500, 0), reading("seller", 1000, 0)]
    # The buyer sells on 1.5 kWh that it did not use, and the seller buys 2 kWh that it did not make.
    assert amounts(readings, [trade("seller", "buyer", 2000, 200_000)], rule="contract") == {
        "buyer": 0.25,
        "seller": 0.5,
    }


def test_a_contract_is_void_where_the_utility_pays_more_than_it_charges():
    readings, agreed = [reading("a", 0, 1000), reading("b", 1000, 0)], [trade("a", "b", 1000, 50_000)]
    assert amounts(readings, agreed, rule="contract", buy=50_000, sell=150_000) == {"a": -0.15, "b": 0.05}
