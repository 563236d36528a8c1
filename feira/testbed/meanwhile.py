"""Has another core take a long run's yardsticks, which do not depend on the market."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from coordinator.cores import available_cores
from feira.testbed.period import Period
from feira.testbed.yardsticks import Yardsticks, measure
from protocol.calendar import Calendar

WORTH_INTERVALS = 10_000  # Of all members together. A new process spends a second or two on imports.


@contextmanager
def measuring_meanwhile(period: Period, **options: bool) -> Iterator[Callable[[], Yardsticks]]:
    """Takes the options of `measure`, and yields a function that waits for its result.

    If the other process cannot give it, this one does.
    """
    here, task = partial(measure, period, **options), None
    if (
        available_cores() > 1
        and period.slots * period.beats * len(period.community.members) > WORTH_INTERVALS
    ):
        with suppress(
            pickle.PicklingError, AttributeError, TypeError
        ):  # A caller's own classes may not pickle.
            task = pickle.dumps((period.community, period.start, period.slots, period.beats, options))
    if task is None:
        yield here
        return
    # Not by multiprocessing, which would run the caller's script again.
    command = [sys.executable, "-P", "-m", __name__]
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryFile() as given:
        given.write(task)
        given.seek(0)
        other = subprocess.Popen(
            command, stdin=given, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=settings
        )

    def found() -> Yardsticks:
        answer = other.communicate()[0]
        return here() if other.returncode else pickle.loads(answer)

    with other:
        try:
            yield found
        finally:
            other.kill()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a solver prints is no part of the answer.
    community, start, slots, beats, options = pickle.load(sys.stdin.buffer)
    calendar = Calendar(community.rules.timezone, community.rules.slot_minutes)
    with answer:
        pickle.dump(measure(Period(community, calendar, start, slots, beats), **options), answer)


if __name__ == "__main__":
    main()
