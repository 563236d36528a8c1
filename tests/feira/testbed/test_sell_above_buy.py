import numpy as np
import pytest

import feira
from coordinator.ledger import verify
from protocol.tariff import PriceSeries, Tariff
from tests.parties import HOUR, START, community_of, home

BUY, SELL = (0.3, 0.05, 0.02, 0.3), (0.1, 0.15, 0.15, 0.1)
TARIFF = Tariff(series=PriceSeries(edges=tuple(range(START, START + 5 * HOUR, HOUR)), buy=BUY, sell=SELL))


@pytest.mark.parametrize("settlement", ["delivered", "contract"])
@pytest.mark.parametrize("mechanism", ["community", "p2p", "auction"])
def test_nothing_is_traded_and_the_utility_pays_its_real_price(tmp_path, mechanism, settlement):
    members = home("roof", [0] * 4, [2] * 4), home("flat", [1] * 4)
    street = community_of(*members, tariff=TARIFF, mechanism=mechanism, settlement=settlement)
    result = feira.simulate(street, ledger=tmp_path / "ledger.db")
    paid = result.slots.pivot(index="timestamp", columns="member", values="amount").iloc[1:3]
    assert (paid["roof"].tolist(), paid["flat"].tolist()) == ([-0.3, -0.3], [0.05, 0.02])
    assert result.market["local_kwh"].tolist()[1:3] == [0, 0]
    assert result.summary["cost"]["best"] == pytest.approx(-0.1 - 0.25 - 0.28 - 0.1, abs=1e-5)
    assert verify(tmp_path / "ledger.db").fault is None


@pytest.mark.parametrize("run", [feira.simulate, feira.clear])
def test_a_battery_is_planned_as_if_sell_were_buy(run):
    battery = {"capacity_kwh": 2, "power_kw": 1, "wear_per_kwh": 0.01}
    members = home("store", [0.5] * 4, battery=battery), home("flat", [1] * 4)
    result = run(community_of(*members, tariff=TARIFF))
    cost = result.summary["cost"]
    np.testing.assert_allclose(result.slots.query("member == 'store'")["battery_kwh"].iloc[2], 1, atol=0.01)
    assert (
        cost["best"] - 1e-3 <= cost["market"]
        and cost["best"] <= cost["alone_optimised"] + 1e-6 < cost["alone"]
    )
    assert result.summary["above_utility"] == []
