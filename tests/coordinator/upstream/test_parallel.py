import os
from functools import partial

import pytest

from coordinator.upstream import parallel


def test_short_studies_stay_in_this_process(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_SECONDS", 1e9)
    assert parallel.run_all([os.getpid] * 3, 2) == [os.getpid()] * 3


def test_long_studies_use_workers_and_keep_their_order(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_SECONDS", -1)
    seen = []
    tasks = [*(partial(pow, 2, power) for power in range(4)), os.getpid]
    *powers, worker = parallel.run_all(tasks, 2, lambda done, total: seen.append((done, total)))
    assert powers == [1, 2, 4, 8] and worker != os.getpid()
    assert seen == [(done, 5) for done in range(6)]
    with pytest.raises(ValueError, match="invalid literal"):
        parallel.run_all([os.getpid, partial(int, "x"), os.getpid], 2)
