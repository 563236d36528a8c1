"""The allocation beside the same problem as a linear programme in HiGHS: python -m benchmarks.allocation"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from scipy.optimize import linprog

from feira.allocation import Month, Uncertainty, allocate
from feira.files.output import write_csv
from feira.studies.allocation.reader import read_case

YEAR = Path(__file__).parents[1] / "examples" / "allocation" / "year"
T = TypeVar("T")


def best_of_three(work: Callable[[], T]) -> tuple[float, T]:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def linear_programme(month: Month, draws: int) -> float:
    """Solves the month, then `draws` variations of it. Returns the month's own saving."""
    gain = np.array([unit.saving_per_mwh for unit in month.units])
    consumption = np.array([unit.consumption_mwh for unit in month.units])
    rows = np.array([[1.0, not unit.may_take_spe] for unit in month.units]).T
    spe, other = month.offered_mwh(spe=True), month.offered_mwh(spe=False)
    factors = [1.0, *np.random.default_rng(0).uniform(0.98, 1.02, (draws, len(gain)))]
    answers = [
        linprog(-gain, rows, [spe + other, other], bounds=np.column_stack([0 * gain, consumption * factor]))
        for factor in factors
    ]
    return -float(answers[0].fun)


def write_large_month(folder: Path, count: int) -> None:
    random = np.random.default_rng(1)
    columns = [random.uniform(*span, count).round(2) for span in ((10, 2000), (20, 100), (0, 30), (0.5, 10))]
    header = ["unit", "consumption_mwh", "tariff", "self_producer_tariff", "demand_mw"]
    write_csv(folder / "units.csv", header, zip(range(count), *columns, strict=True))
    plants = [[index, 50 * count, index < 8] for index in range(10)]
    write_csv(folder / "plants.csv", ["plant", "generation_mwh", "spe"], plants)


def row(work: str, folder: Path, draws: int, target: str) -> str:
    files = folder / "plants.csv", folder / "units.csv"
    ours, study = best_of_three(partial(allocate, *files, uncertainty=Uncertainty(draws) if draws else None))
    months, _ = read_case(*files)
    peer, saving = best_of_three(lambda: sum(linear_programme(month, draws) for month in months))
    if abs(study.saving - saving) > 1e-8 * saving:
        raise SystemExit(f"the savings differ: {study.saving} and {saving}")
    return f"| {work} | {ours:.3f} s | {peer:.3f} s | {target} |"


def main() -> None:
    print("| Allocation | feira, from CSV | HiGHS through scipy, solving only | Target |\n|---|---|---|---|")
    print(row("12 months, 100 draws each, 30 units", YEAR, 100, "under 2 s"))
    with tempfile.TemporaryDirectory() as folder:
        write_large_month(Path(folder), 10_000)
        print(row("One month, 10,000 units", Path(folder), 0, "under 1 s"))


if __name__ == "__main__":
    main()
