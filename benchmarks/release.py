"""Four weeks of 17 homes in quarter hours, beside release 0.1: python -m benchmarks.release

Whole processes, in memory, with the ledger, the yardsticks and the report.
"""

import json
import tempfile
from pathlib import Path

from benchmarks.bench import Ran, print_table, released, verdict
from benchmarks.week import START, simulate, write_community

TARGETS = {True: 3, False: 5}  # By whether there are batteries.


def saving(ran: Ran) -> float:
    cost = json.loads(ran.output)["cost"]
    return float(cost["alone"] - cost["market"])


def main() -> None:
    rows, old = [], released()
    for batteries, times in TARGETS.items():
        with tempfile.TemporaryDirectory() as folder:
            file, kind = write_community(Path(folder), slot_minutes=15, batteries=batteries)
            period = "--start", START, "--days", 28
            # In turns, so that a busy moment cannot fall on one side alone.
            trials = [(simulate(file, *period, source=old), simulate(file, *period)) for _ in range(2)]
        then, now = map(min, zip(*trials, strict=True))
        faster, change = then.seconds / now.seconds, saving(now) / saving(then) - 1
        rows.append(
            [
                "With six batteries" if batteries else "With none",
                *(f"{ran.seconds:.1f} s, {ran.megabytes:.0f} MB" for ran in (then, now)),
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
