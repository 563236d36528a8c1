"""Runs under other rules than one pool and one tariff. Each test is a community file."""

import numpy as np
import pandas as pd
import pytest

import feira
from coordinator.ledger import verify
from feira.testbed.comparing.comparison import usual_variants
from protocol.errors import InputError

BATTERY = "battery = { capacity_kwh = 10, power_kw = 5, wear_per_kwh = 0.02 }"
FIXED, KEY, CONNECTION = 'local_price = "fixed"', 'sharing.scheme = "key"', 'sharing.scheme = "connection"'
WHITE = 'tariff = "white"'


def community(tmp_path, top="", roof=BATTERY, flat="", shop="", minutes=60, days=2, local=0.2):
    (tmp_path / "c.toml").write_text(f"""name = "s"
timezone = "UTC"
currency = "EUR"
{top}
tariff = {{ buy = 0.3, sell = 0.05{f", local = {local}" if local else ""} }}
tariffs.white = {{ buy = 0.45, sell = 0.02 }}
generate = {{ start = 2026-03-04, days = {days}, interval_minutes = {minutes} }}
[[member]]
id = "roof"
generate = {{ daily_kwh = 4, pv_kwp = 6 }}
{roof}
[[member]]
id = "flat"
generate = {{ daily_kwh = 12 }}
{flat}
[[member]]
id = "shop"
generate = {{ daily_kwh = 10 }}
{shop}
""")
    return feira.load_community(tmp_path / "c.toml")


SHARES = {"flat": "share = 0.6", "shop": "share = 0.3"}
CASES = {
    "own tariffs": {"flat": WHITE},
    "fixed": {"top": FIXED},
    "key": {"top": KEY, **SHARES},
    "key in rounds, fixed, own tariffs": {
        "top": f"{KEY}\nsharing.rounds = 3\n{FIXED}",
        **SHARES,
        "roof": f"{BATTERY}\n{WHITE}",
    },
    "connection": {"top": CONNECTION, "minutes": 30},
    "one node": {"flat": "node = false", "shop": "node = false", "days": 4},
    "connection, one node": {"top": CONNECTION, "flat": "node = false", "shop": "node = false"},
}


@pytest.mark.parametrize("case", CASES)
def test_steering_pays_nobody_loses_and_the_books_verify(tmp_path, case):
    result = feira.simulate(community(tmp_path, **CASES[case]), ledger=tmp_path / "ledger.db")
    summary, slots, cost = result.summary, result.slots, result.summary["cost"]
    assert cost["best"] - 0.01 < cost["market"] < cost["unsteered"] - 0.5 < cost["alone"]
    assert (summary["worse_off"], summary["above_utility"], summary["dropped"]) == ([], [], {})
    np.testing.assert_allclose(slots.eval("load_kwh + battery_kwh - pv_kwh"), slots["net_kwh"], atol=0.0021)
    assert verify(tmp_path / "ledger.db").ok


@pytest.mark.parametrize("case", ["own tariffs", "connection", "one node"])
def test_one_negotiation_comes_near_the_planner(tmp_path, case):
    assert 0.9 < feira.clear(community(tmp_path, **CASES[case]), hours=48).summary["captured"] < 1.001


def test_a_community_with_no_nodes_is_merely_settled(tmp_path):
    none = dict.fromkeys(("roof", "flat", "shop"), "node = false")
    summary = feira.simulate(community(tmp_path, **none)).summary
    for bill in summary["bills"].values():
        assert bill["market"] == pytest.approx(bill["unsteered"]) and bill["market"] < bill["alone"]


def test_a_battery_does_not_sell_at_a_fixed_price_that_does_not_pay_its_wear(tmp_path):
    def sold_kwh(local):
        slots = feira.simulate(community(tmp_path, FIXED, local=local), yardsticks=False).slots
        return slots.query("member == 'roof' and pv_kwh == 0")["export_kwh"].sum()

    assert sold_kwh(0.06) < 0.1 < 5 < sold_kwh(0.2)


def test_a_battery_without_panels_fills_from_its_own_share_and_no_more(tmp_path):
    street = community(tmp_path, f"{KEY}\n{FIXED}", roof="", flat=f"share = 0.5\n{BATTERY}", local=0.1)
    flat = feira.simulate(street, yardsticks=False).slots.query("member == 'flat' and battery_kwh > 0.01")
    assert flat["battery_kwh"].sum() > 5
    assert (flat["import_kwh"] - flat["local_kwh"]).sum() < 0.05 * flat["battery_kwh"].sum()


def test_behind_one_meter_an_export_does_not_undo_an_earlier_import(tmp_path):
    pooled, behind = (
        feira.simulate(community(tmp_path, top, roof="", minutes=15), yardsticks=False).summary["cost"]
        for top in ("", CONNECTION)
    )
    assert pooled["market"] + 0.01 < behind["market"] == pytest.approx(behind["unsteered"])


def test_a_peak_charge_is_planned_for_and_counted(tmp_path):
    def run(charge):
        street = community(tmp_path, f"{CONNECTION}\nsharing.peak_charge = {charge}", days=6)
        result = feira.simulate(street)
        return result.summary, result.market["import_kwh"]

    (_, free), (summary, charged) = run(0), run(31)
    assert summary["peak_charge"] == pytest.approx(6 * charged.max(), abs=0.05)
    assert charged[24:].max() < 0.9 * free[24:].max()
    assert summary["cost"]["best"] < summary["cost"]["market"] < summary["cost"]["unsteered"]


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"top": KEY, "flat": "share = 0.7", "shop": "share = 0.4"}, "add up to 1.1"),
        ({"top": KEY}, "no member has a share"),
        ({"flat": 'tariff = "whte"'}, "unknown tariff 'whte'"),
        ({"top": FIXED, "local": None}, "the price is missing"),
        ({"top": "sharing.rounds = 3"}, 'only under scheme = "key"'),
        ({"top": f'{FIXED}\nmechanism = "auction"'}, '"auction" cannot honour local_price = "fixed"'),
        ({"top": f'{CONNECTION}\nsettlement = "contract"'}, '"contract" cannot honour scheme = "connection"'),
        ({"top": CONNECTION, "flat": WHITE}, "one meter has one contract"),
        ({"flat": "node = false\ngenerator = { max_kw = 1, cost = 0.1 }"}, "without a node"),
    ],
)
def test_rules_that_do_not_fit_are_refused_by_name(tmp_path, keys, named):
    with pytest.raises(InputError, match=named):
        feira.simulate(community(tmp_path, **keys))


def test_a_mechanism_chosen_for_one_run_is_refused_too(tmp_path):
    with pytest.raises(InputError, match='"p2p" cannot honour members\' own tariffs'):
        feira.simulate(community(tmp_path, flat=WHITE), mechanism="p2p")


def test_a_comparison_with_no_choices_leaves_out_what_cannot_honour_the_rules(tmp_path):
    assert list(usual_variants(community(tmp_path, FIXED))) == ["community"]


@pytest.mark.parametrize(
    "keys", [{}, {"top": CONNECTION}, {"top": KEY, **SHARES}, {"flat": WHITE, "shop": "node = false"}]
)
def test_where_nobody_can_move_the_meters_alone_give_the_markets_bills(tmp_path, keys):
    street = community(tmp_path, roof="", minutes=15, days=1, **keys)
    quick = feira.simulate(street, ledger=tmp_path / "ledger.db", yardsticks=False)
    negotiated = feira.simulate(street, details=True, yardsticks=False)
    assert (quick.summary["rounds"]["max"], negotiated.summary["rounds"]["max"]) == (0, 1)
    pd.testing.assert_frame_equal(quick.slots, negotiated.slots)
    assert verify(tmp_path / "ledger.db").slots == 24
