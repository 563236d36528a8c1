import csv
import random

import pytest

from coordinator.settlement.slot import Metering, settle, utility_bill
from coordinator.settlement.terms import Terms


def terms(**keys):
    return Terms(
        **{"rule": "delivered", "local_price": "marginal", "buy": 300_000, "sell": 80_000, "fee": 0} | keys
    )


def meters(**wh):
    """A figure is a net, and a pair both registers."""
    pairs = {name: own if isinstance(own, tuple) else (max(own, 0), max(-own, 0)) for name, own in wh.items()}
    return [Metering(name, *pair, *pair) for name, pair in pairs.items()]


def local_wh(settlement):
    return {member: entry.bought_wh - entry.sold_wh for member, entry in settlement.entries.items()}


def drawn(seed, scheme):
    dice, names = random.Random(seed), "abcdefg"
    tariffs = [(dice.randint(-50_000, 600_000), dice.randint(-50_000, 250_000)) for _ in range(3)]
    cuts = sorted(dice.randint(0, 10**6) for _ in names)
    wh = {
        name: tuple(dice.choice([0, 0, dice.randint(1, 9), dice.randint(0, 5000)]) for _ in "ie")
        for name in names
    }
    if scheme == "connection":
        wh["main"] = tuple(
            max(sum(own[side] for own in wh.values()) - dice.randint(-99, 4000), 0) for side in (0, 1)
        )
    return terms(
        scheme=scheme,
        local_price=dice.choice(["marginal", "midpoint", "fixed"]),
        local=dice.randint(0, 400_000),
        fee=dice.choice([0, 30_000, 150_000]),
        negotiated=dice.choice([None, dice.randint(0, 500_000)]),
        own={name: dice.choice(tariffs) for name in names if dice.random() < 0.6},
        shares={name: b - a for name, a, b in zip(names, [0, *cuts], cuts, strict=False)},
        rounds=dice.randint(1, 4),
        step_wh=dice.choice([1, 10]),
        main_meter="main" if scheme == "connection" else None,
    ), meters(**wh)


@pytest.mark.parametrize("scheme", ["pooled", "key", "connection"])
def test_with_any_tariffs_nobody_pays_more_than_their_utility_and_all_balances(scheme):
    shared = 0
    for seed in range(600):
        given, read = drawn(seed, scheme)
        settlement = settle(given, read, [])
        entries = settlement.entries
        for member, taken, fed, *_ in (meter for meter in read if meter.member != "main"):
            buy, sell = given.own.get(member, (given.buy, given.sell))
            assert (
                entries[member].amount <= (taken * buy - fed * sell) // 1000 == entries[member].utility_only
            )
            assert 0 <= entries[member].bought_wh <= taken and 0 <= entries[member].sold_wh <= fed
        assert sum(entry.local for entry in entries.values()) == sum(local_wh(settlement).values()) == 0
        assert settle(given, random.Random(seed).sample(read, len(read)), []) == settlement
        if scheme == "connection":
            main = read[-1]
            assert sum(entry.utility for entry in entries.values()) == utility_bill(given, *main[1:3])
            assert sum(entry.import_wh - entry.bought_wh for entry in entries.values()) == main.import_wh
        shared += any(entry.bought_wh for entry in entries.values())
    assert shared > 300


def test_the_dearest_importer_and_the_cheapest_exporter_go_first_while_there_is_a_gain():
    own = {"dear": (500_000, 0), "cheap": (100_000, 0), "well_paid": (900_000, 400_000)}
    settlement = settle(
        terms(own=own), meters(dear=1000, a=3000, b=1000, cheap=900, x=-3000, well_paid=-900), []
    )
    assert local_wh(settlement) == {"dear": 1000, "a": 1500, "b": 500, "cheap": 0, "x": -3000, "well_paid": 0}
    assert settlement.price == 300_000


def test_a_fixed_price_is_moved_by_no_word_and_is_held_within_the_tariff():
    fixed = terms(local_price="fixed", local=160_000, negotiated=299_000, unmetered_wh=9000)
    assert settle(fixed, meters(a=5000, x=-1000), []).entries["x"].local == -160_000
    assert settle(fixed.model_copy(update={"fee": 200_000}), meters(a=5000, x=-1000), []).price == 100_000


def test_what_one_member_leaves_of_its_share_another_gets_only_in_a_later_round():
    keyed, read = (
        terms(scheme="key", shares={"a": 500_000, "b": 500_000}),
        meters(a=100, b=2000, c=500, x=-1000),
    )
    assert local_wh(settle(keyed, read, [])) == {"a": 100, "b": 500, "c": 0, "x": -600}
    assert local_wh(settle(keyed.model_copy(update={"rounds": 2}), read, []))["b"] == 700


def test_under_a_key_a_member_who_gets_little_cannot_stop_the_others_sharing():
    keyed = terms(
        scheme="key", shares={"a": 990_000, "b": 10_000}, own={"a": (220_000, 0), "y": (300_000, 250_000)}
    )
    assert local_wh(settle(keyed, meters(a=2000, b=5000, x=-1000, y=-1), [])) == {
        "a": 990,
        "b": 10,
        "x": -1000,
        "y": 0,
    }


def test_behind_one_meter_only_what_it_did_not_import_is_local_and_the_rest_is_its_own_entry():
    behind = terms(scheme="connection", main_meter="main")
    settlement = settle(behind, meters(a=3000, b=1000, x=-4000, main=(2000, 1900)), [])
    assert local_wh(settlement) == {"a": 1500, "b": 500, "x": -2000, "main": 0}
    assert settlement.entries["main"][:2] == (0, -100) and settlement.entries["main"].amount == 8000
    assert not any(local_wh(settle(behind, meters(a=3000, x=-4000), [])).values())


def test_the_grid_operators_split_outranks_ours():
    told = settle(terms(split={"b": 400}), meters(a=3000, b=1000, x=-1000, y=-3000), [])
    assert local_wh(told) == {"a": 0, "b": 400, "x": -100, "y": -300}


def test_a_czech_grid_operators_report_is_reproduced(shared):
    report = shared / "data" / "sharing" / "czech-edc.csv"
    _, *rows = csv.reader(report.read_text(encoding="utf-8-sig").splitlines(), delimiter=";")
    key = terms(scheme="key", rounds=3, step_wh=10, shares=dict.fromkeys("1345", 100_000) | {"2": 500_000})
    for row in rows:
        wh = [-round(float(cell.replace(",", ".") or 0) * 1000) for cell in row[3:]]
        before, after = (dict(zip("012345", wh[side::2], strict=True)) for side in (0, 1))
        assert local_wh(settle(key, meters(**before), [])) == {
            name: before[name] - after[name] for name in before
        }
    assert len(rows) == 36
