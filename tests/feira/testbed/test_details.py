import numpy as np
import pytest
from pytest import approx

import feira
from benchmarks.streets import street
from tests.parties import community_of, home


def test_the_orders_written_clear_to_the_trades_written(tmp_path):
    community = street(1, 4).changed(mechanism="auction", strategy="bands")
    result = feira.simulate(community, days=1, yardsticks=False, details=True)
    assert result.slots.equals(feira.simulate(community, days=1, yardsticks=False).slots)
    feira.write_comparison({"bands": result}, tmp_path)
    books, trades = feira.clear_orders(tmp_path / "orders.csv"), result.details["trades"]
    cleared = {book.keys["slot"]: (book.price, book.volume_kwh) for book in books if book.volume_kwh}
    assert len(books) == 24 and len(cleared) > 5
    assert cleared == {
        time.isoformat(): approx((own["price"].iloc[0], own["energy_kwh"].sum()), abs=1e-6)
        for time, own in trades.groupby("timestamp")
    }
    assert trades["paid_kwh"].sum() == approx(result.trades["energy_kwh"].sum())
    assert trades["paid_kwh"].sum() < trades["energy_kwh"].sum()


@pytest.mark.parametrize(
    ("mechanism", "rebalance"), [("auction", True), ("community", True), ("community", False), ("p2p", True)]
)
def test_a_forecast_is_for_its_own_slot_and_has_not_seen_it(mechanism, rebalance):
    load = np.tile(1 + np.arange(24) / 10, 3)
    load[-3] = 9
    community = community_of(home("a", load), home("b", load / 2), mechanism=mechanism)
    first = community.members[0].profile.start + 2 * 86_400
    day = str(np.datetime64(first + 43_200, "s"))[:10]
    result = feira.simulate(community, start=day, rebalance=rebalance, yardsticks=False, details=True)
    own = result.details["forecasts"].query("member == 'a'")[1:-2]
    assert own["load_kwh"].iloc[-1] == 9
    assert own["forecast_load_kwh"].tolist() == approx(1 + np.arange(1, 22) / 10, abs=0.01)


def test_one_negotiation_has_trades_and_no_forecasts():
    result = feira.clear(street(1, 4), hours=24, mechanism="p2p", yardsticks=False, details=True)
    assert result.details["trades"]["paid_kwh"].sum() == approx(result.trades["energy_kwh"].sum())
    assert len(result.trades) and result.details["forecasts"]["forecast_pv_kwh"].isna().all()
