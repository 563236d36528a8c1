"""Puts the legacy iteration to the proof on seeded random markets: python -m benchmarks.legacy [FIRST COUNT]

The peer is the stepping alone, as Bastos (2022) describes it, with up to 500 iterations.
"""

import sys
import time
from dataclasses import replace
from unittest.mock import patch

import numpy as np

from benchmarks.bench import print_table
from coordinator.upstream.contracts import migration
from coordinator.upstream.contracts.legacy import find_legacy_equilibrium
from tests.coordinator.upstream.contracts.markets import random_legacy, random_market


def row(label: str, seeds: range, most_iterations: int) -> tuple[list[object], list[int]]:
    began, counts, failed = time.perf_counter(), [], []
    for seed in seeds:
        market = random_market(seed, distributor=True)
        legacy = replace(random_legacy(seed, market), max_iterations=most_iterations)
        found = find_legacy_equilibrium(market, legacy, seed % 9 + 1)
        counts.append(len(found.history))
        failed += [] if found.verified and found.converged else [seed]
    seconds = (time.perf_counter() - began) / len(seeds)
    verified = f"{len(seeds) - len(failed)} of {len(seeds)}"
    return [label, verified, f"{np.median(counts):.0f}", max(counts), f"{seconds:.2f} s"], failed


def main() -> None:
    first, count = map(int, sys.argv[1:] or (10_000, 500))
    seeds = range(first, first + count)
    ours, failed = row("feira, up to 100 iterations", seeds, 100)
    with patch.multiple(migration, GRIDS=[], PATIENCE=500, MOST_STEPS=500):
        peer, _ = row("Stepping alone, up to 500", seeds, 500)
    header = ["Random legacy cases", "Verified", "Median iterations", "Most iterations", "Time for a case"]
    print_table(header, [ours, peer])
    if failed:
        sys.exit(f"No equilibrium was found for the seeds {failed}")


if __name__ == "__main__":
    main()
