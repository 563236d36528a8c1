import subprocess
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.streets import street
from feira.testbed import meanwhile
from feira.testbed.period import choose_period
from feira.testbed.yardsticks import measure
from tests.parties import Data, community_of, home


@pytest.fixture
def started(monkeypatch):
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(meanwhile, "WORTH_INTERVALS", 0)
    monkeypatch.setattr(meanwhile, "available_cores", lambda: 2)
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    return processes


@pytest.mark.parametrize("killed", [False, True])
def test_the_yardsticks_are_the_same_whether_or_not_the_other_process_lives(started, killed):
    period = choose_period(street(0, 3, days=1))
    with meanwhile.measuring_meanwhile(period, optimised=False) as found:
        if killed:
            started[0].kill()
        assert found() == measure(period, optimised=False)
    assert bool(started[0].returncode) == killed


def test_a_run_that_fails_leaves_no_process(started):
    with pytest.raises(KeyError), meanwhile.measuring_meanwhile(choose_period(street(0, 3))):
        raise KeyError
    assert started[0].returncode not in (None, 0)


def test_the_other_process_ends_and_tidies_up_when_the_run_is_killed(started):
    with meanwhile.measuring_meanwhile(choose_period(street(0, 3))):
        started[0].stdin.close()  # As the system does for a process that has died.
        assert started[0].wait() == 1
        assert not Path(started[0].args[-1]).parent.exists()


def test_a_callers_own_classes_are_measured_here(started):
    class Own(Data): ...

    period = choose_period(community_of(replace(home("a"), profile=Own([1.0] * 24))))
    with meanwhile.measuring_meanwhile(period, optimised=False) as found:
        assert found() == measure(period, optimised=False)
    assert not started


def test_they_are_measured_here_if_no_python_can_be_started(started, monkeypatch):
    monkeypatch.setattr("sys.executable", "/no/such/python")
    period = choose_period(street(0, 3, days=1))
    with meanwhile.measuring_meanwhile(period, optimised=False) as found:
        assert found() == measure(period, optimised=False)
