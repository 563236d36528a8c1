"""Four weeks of 17 homes in quarter hours, beside release 0.1: python -m benchmarks.release

Whole processes, in memory, with the ledger, the yardsticks and the report.
"""

import json
import tempfile
from pathlib import Path
from statistics import fmean

from benchmarks.bench import Ran, print_table, released, verdict
from benchmarks.week import START, simulate, write_community

TARGETS = {True: 3, False: 5}  # By whether there are batteries.
TURNS = 2


def mean(runs: list[Ran]) -> Ran:
    return runs[0]._replace(seconds=fmean(ran.seconds for ran in runs))


def seconds(runs: list[Ran]) -> str:
    return f"{mean(runs).seconds:.1f} s ({min(runs).seconds:.0f} to {max(runs).seconds:.0f})"


def saving(ran: Ran) -> float:
    cost = json.loads(ran.output)["cost"]
    return float(cost["alone"] - cost["market"])


def main() -> None:
    rows, old = [], released()
    for batteries, times in TARGETS.items():
        with tempfile.TemporaryDirectory() as folder:
            file, kind = write_community(Path(folder), slot_minutes=15, batteries=batteries)
            period = "--start", START, "--days", 28
            # In turns, and for about as long each, so that a slow spell cannot fall on one side alone.
            olds, news = [], []
            for _ in range(TURNS):
                olds.append(simulate(file, *period, source=old))
                news += [simulate(file, *period) for _ in range(times)]
        then, now = mean(olds), mean(news)
        faster, change = then.seconds / now.seconds, saving(now) / saving(then) - 1
        rows.append(
            [
                "With six batteries" if batteries else "With none",
                *(f"{seconds(runs)}, {runs[0].megabytes:.0f} MB" for runs in (olds, news)),
                f"{faster:.2f}",
                f"{saving(then):.2f} and {saving(now):.2f}",
                f"{verdict(f'{times} times', faster >= times)}; {verdict('saving', change >= -0.005)}",
            ]
        )
    print_table(
        [f"Four weeks of 17 {kind} homes", "Release 0.1", "Release 0.2", "Times as fast", "Saving", "Target"],
        rows,
    )


if __name__ == "__main__":
    main()
