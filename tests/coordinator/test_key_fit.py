import numpy as np
import pytest

from coordinator.key_fit import best_shares, shared

GRID = [np.array([a, b, 30 - a - b]) / 30 for a in range(31) for b in range(31 - a)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rounds", "slack"), [(1, 1e-12), (3, 2e-3)])
def test_no_shares_on_a_grid_do_better(seed, rounds, slack):
    random = np.random.default_rng(seed)
    wanted = random.exponential([1, 3, 0.3], (60, 3)) * (random.random((60, 3)) < 0.7)
    spare = random.exponential(4, 60)
    best = best_shares(wanted, spare, rounds)
    assert best.sum() == pytest.approx(1) and best.min() >= 0
    most = max(shared(wanted, spare, shares, rounds)[0] for shares in GRID)
    assert shared(wanted, spare, best, rounds)[0] >= most * (1 - slack)
