import pytest
from pytest import approx

from feira.testbed.comparing.hourly import hourly
from tests.feira.testbed.report.runs import make_result


@pytest.mark.parametrize(("zone", "start"), [("Asia/Kolkata", "2024-03-01"), ("Europe/Lisbon", "2024-10-27")])
def test_quarters_add_up_to_the_hours_of_the_local_clock(zone, start):
    result = make_result(slot_minutes=15, timezone=zone, start=start)
    table, market = hourly(result), result.market
    assert table["timestamp"].tolist() == market["timestamp"][::4].tolist()
    assert table["net_kwh"].tolist() == approx(market["net_kwh"].to_numpy().reshape(-1, 4).sum(1), abs=1e-6)
    assert table["amount"].sum() == approx(result.summary["cost"]["market"], abs=1e-4)
    assert table.eval("price * local_kwh").sum() == approx(market.eval("price * local_kwh").sum(), abs=1e-4)
    assert table["price"].isna().tolist() == (table["local_kwh"] == 0).tolist()
