import asyncio
import math
import multiprocessing
import os
import time

import pytest

from feira.web.jobs import MOST_AT_ONCE, run_job
from protocol.errors import InputError


def refuse():
    raise InputError("no such plant", file="plants.csv", line=3, remedy="Add it.")


async def test_a_job_runs_in_another_process():
    assert await run_job(os.getppid) == os.getpid()


async def test_bad_input_comes_back_whole():
    with pytest.raises(InputError) as caught:
        await run_job(refuse)
    assert (str(caught.value), caught.value.line) == ("plants.csv, line 3: no such plant. Add it.", 3)


async def test_our_own_fault_is_not_blamed_on_the_user():
    with pytest.raises(RuntimeError, match="ValueError"):
        await run_job(math.sqrt, -1)


async def test_a_job_that_dies_is_reported():
    with pytest.raises(InputError, match="without an answer"):
        await run_job(os._exit, 1)


async def test_jobs_are_limited_in_time_and_in_number():
    before = set(multiprocessing.active_children())
    jobs = [run_job(time.sleep, 600, seconds=0.3) for _ in range(MOST_AT_ONCE + 1)]
    *stopped, refused = map(str, await asyncio.gather(*jobs, return_exceptions=True))
    assert all("stopped after 0.3 seconds" in message for message in stopped)
    assert "running already" in refused
    assert set(multiprocessing.active_children()) <= before
    assert await run_job(abs, -2) == 2
