"""Runs a study's independent solves on several cores, if they are long enough to repay starting them."""

import multiprocessing
import signal
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

T = TypeVar("T")
Progress = Callable[[int, int], None]

WORTH_SECONDS = 5.0
"""A new process spends a second or two on imports."""


def run_all(tasks: Sequence[Callable[[], T]], workers: int, progress: Progress | None = None) -> list[T]:
    """Results in the tasks' order. The tasks must pickle."""
    report = progress or (lambda done, total: None)
    results: list[T] = []
    started = time.monotonic()
    report(0, len(tasks))
    for done, task in enumerate(tasks, 1):
        results.append(task())
        report(done, len(tasks))
        left = len(tasks) - done
        if min(workers, left) > 1 and (time.monotonic() - started) / done * left > WORTH_SECONDS:
            break
    else:
        return results

    # A forked child would inherit the solver's threads in whatever state they are.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(workers, left), context, initializer=_stop_quietly)
    try:
        futures = [pool.submit(task) for task in tasks[done:]]
        for count, future in enumerate(as_completed(futures), done + 1):
            future.result()
            report(count, len(tasks))
        return results + [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def _stop_quietly() -> None:
    """Ctrl-C reaches every worker. Each ends at once, and only the parent speaks."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
