"""All the data of `benchmarks.week`'s homes, about a year, as a whole process: python -m benchmarks.year"""

import json
import tempfile
from pathlib import Path

from benchmarks.bench import print_table, verdict
from benchmarks.week import simulate, write_community


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file, kind = write_community(Path(folder))
        ran = simulate(file)
    summary = json.loads(ran.output)
    figures = f"{summary['slots']:,}", f"{ran.seconds:.0f} s", f"{ran.megabytes:,.0f} MB"
    print_table(
        [f"A year of 17 {kind} homes", "Slots", "Time", "Peak memory", "Target"],
        [["`feira simulate`, with yardsticks", *figures, verdict("about 5 minutes", ran.seconds <= 330)]],
    )


if __name__ == "__main__":
    main()
