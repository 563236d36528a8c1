"""The percentages of credits beside a linear programme in HiGHS: python -m benchmarks.credits

The programme's percentages are rounded to two decimals, and both sides' bills come from a book kept by hand.
"""

import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.bench import fastest, print_table
from feira.files.output import write_csv
from feira.studies.credits.book import Readings
from feira.studies.credits.percentages import in_hundredths
from feira.studies.credits.study import solve_credits
from tests.feira.studies.credits.groups import by_hand, least_by_programme, random_group

FIGURES = ["import_kwh", "export_kwh", "minimum_kwh", "price", "credit_charge"]
SEEDS = range(70_000, 70_100)


def excess(group: Readings, path: Path) -> tuple[float, float, float]:
    """Each side's seconds of processor time, and by how much our bills pass the programme's."""
    rows = (
        [unit, month, *(getattr(group, name)[row, column] for name in FIGURES)]
        for column, unit in enumerate(group.units)
        for row, month in enumerate(group.months)
    )
    write_csv(path, ["unit", "month", *FIGURES], rows)
    ours, study = fastest(partial(solve_credits, path), clock=time.process_time)
    peer, (_, shares) = fastest(partial(least_by_programme, group), clock=time.process_time)
    filing = study.best.filing
    paid = [
        by_hand(group, dict(zip(group.plants, np.array(lists) / 1e4, strict=True))).sum()
        for lists in (filing.lists[filing.filed_by], [in_hundredths(row) for row in shares])
    ]
    return ours, peer, paid[0] - paid[1]


def main() -> None:
    large = partial(random_group, 1000, units=1000, months=24)
    works = {
        "100 small groups, 1 to 3 plants": [random_group(s, plants=s % 3 + 1) for s in SEEDS],
        "The same, with prices that change": [random_group(s, plants=s % 3 + 1, flags=0.1) for s in SEEDS],
        "1,000 units, 24 months, one plant": [large()],
        "1,000 units, 24 months, three plants": [large(plants=3)],
    }
    rows, worst = [], 0.0
    with tempfile.TemporaryDirectory() as folder:
        for label, groups in works.items():
            ours, peer, more = np.array([excess(group, Path(folder, "bills.csv")) for group in groups]).T
            span = " to ".join(dict.fromkeys(f"{round(end, 2) + 0:,.2f}" for end in (more.min(), more.max())))
            rows.append([label, f"{ours.sum():.1f} s", f"{peer.sum():.1f} s", span])
            worst = max(worst, more.max())
    print_table(["Credits", "feira, from CSV", "HiGHS, solving only", "feira's bills less its (R$)"], rows)
    if worst > 0.011:
        sys.exit(f"the programme's percentages save {worst:.2f} more")


if __name__ == "__main__":
    main()
