import numpy as np
import pytest

from node.trading.consensus import balance


@pytest.mark.parametrize("seed", range(30))
def test_a_junction_balances_within_its_bounds(seed):
    random = np.random.default_rng(seed)
    links, steps, demand_give = int(random.integers(0, 6)), 50, float(random.choice([0, 4]))
    give, demand = random.uniform(0.5, 9, (links, 1)), random.normal(0, 1, steps)
    bought, sold = np.maximum(random.normal(0.5, 1, (2, steps)), 0)
    sell, buy = np.full(steps, 0.1), np.full(steps, 0.3)
    price, flows = balance(
        random.uniform(0, 0.4, (links, steps)), give, demand, demand_give, bought, sold, sell, buy
    )

    assert (np.maximum(flows, 0).sum(axis=0) <= bought + 1e-9).all()
    assert (np.maximum(-flows, 0).sum(axis=0) <= sold + 1e-9).all()
    from_utility = demand - demand_give * price - flows.sum(axis=0)
    assert price[from_utility > 1e-8] == pytest.approx(0.3)
    assert price[from_utility < -1e-8] == pytest.approx(0.1)
