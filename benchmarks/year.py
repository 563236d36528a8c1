"""All the data of `benchmarks.week`'s homes, about a year, as a whole process: python -m benchmarks.year"""

import json
import tempfile
from pathlib import Path

from benchmarks.bench import print_table, verdict
from benchmarks.week import simulate, write_community


def main() -> None:
    rows = []
    for minutes, batteries in (60, True), (15, True), (15, False):
        with tempfile.TemporaryDirectory() as folder:
            file, kind = write_community(Path(folder), minutes, batteries)
            ran = simulate(file)
        figures = f"{json.loads(ran.output)['slots']:,}", f"{ran.seconds:.0f} s", f"{ran.megabytes:,.0f} MB"
        label = f"{minutes} minutes a slot, {'six' if batteries else 'no'} batteries"
        rows.append([label, *figures, verdict("2 minutes", ran.seconds <= 120)])
    print_table([f"A year of 17 {kind} homes", "Slots", "Time", "Peak memory", "Aim"], rows)


if __name__ == "__main__":
    main()
