"""Has another core take a long run's yardsticks, which do not depend on the market."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from subprocess import DEVNULL, PIPE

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
    with tempfile.TemporaryDirectory(prefix="feira-") as folder, ExitStack() as stack:
        file, other = Path(folder, "yardsticks"), None
        # Not by multiprocessing, which would run the caller's script again.
        command = [sys.executable, "-P", "-m", __name__, str(file)]
        settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        with suppress(OSError):
            file.write_bytes(task)
            other = stack.enter_context(
                subprocess.Popen(command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, env=settings)
            )
            stack.callback(other.kill)

        def found() -> Yardsticks:
            answer = pickle.loads(file.read_bytes()) if other and other.wait() == 0 else None
            return answer if isinstance(answer, Yardsticks) else here()

        yield found


def main(file: Path) -> None:
    """The answer takes the task's place."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    community, start, slots, beats, options = pickle.loads(file.read_bytes())
    threading.Thread(target=_end_with_the_run, args=[file.parent], daemon=True).start()
    calendar = Calendar(community.rules.timezone, community.rules.slot_minutes)
    file.write_bytes(pickle.dumps(measure(Period(community, calendar, start, slots, beats), **options)))


def _end_with_the_run(folder: Path) -> None:
    """A run that is killed cannot tidy up, but its end of our input closes."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
