"""Ten times the homes, ten times the days, and 10,000 nodes, in memory: python -m benchmarks.growth

Each run has a process of its own. Imports, and making the homes up, count in neither time nor memory,
since a fixed cost would flatter the larger run.
"""

import json
import resource
import sys
from collections.abc import Iterator
from statistics import fmean
from time import process_time

from benchmarks.bench import fastest, megabytes, print_table, run_module, verdict

# Homes and hours: a smaller run, and those that are ten times as large.
SERIES = [((30, 48), [(300, 48), (30, 480)]), ((1000, 2), [(10_000, 2)])]
# Smaller runs before and after each larger. One alone may fall in a spell when the machine is fast, or slow.
AROUND = 4


def measure_one(homes: int, hours: int) -> None:
    from benchmarks.streets import busy_street, street
    from feira.testbed.period import choose_period
    from feira.testbed.runs import replay, result_of
    from feira.testbed.yardsticks import measure

    community = busy_street(homes, hours // 24) if hours >= 24 else street(0, homes, days=1)
    period = choose_period(community, hours=hours)
    for member in period.community.members:
        period.data(member)
    before = megabytes(resource.getrusage(resource.RUSAGE_SELF))
    seconds, result = fastest(
        lambda: result_of(
            replay(period, broker="memory", rebalance=True, seed=0), measure(period, optimised=False)
        ),
        clock=process_time,
    )
    added = megabytes(resource.getrusage(resource.RUSAGE_SELF)) - before
    print(json.dumps({"seconds": seconds, "added": added, **result.summary["rounds"]}))


def measured(homes: int, hours: int) -> dict[str, float]:
    ran = run_module("benchmarks.growth", homes, hours)
    return json.loads(ran.output) | {"peak": ran.megabytes}


def row(size: tuple[int, int], one: dict[str, float], *growth: str) -> list[str]:
    return [
        *(f"{count:,}" for count in size),
        f"{one['seconds']:.1f} s",
        f"{one['added']:,.0f} of {one['peak']:,.0f} MB",
        f"{one['mean']:.1f}, at most {one['max']}",
        *growth,
    ]


def rows() -> Iterator[list[str]]:
    for smaller, sizes in SERIES:
        small, large = [measured(*smaller) for _ in range(AROUND)], {}
        for size in sizes:
            large[size] = measured(*size)
            small += [measured(*smaller) for _ in range(AROUND)]
        first = small[0] | {name: fmean(one[name] for one in small) for name in ("seconds", "added")}
        yield row(smaller, first, "", "")
        for size, one in large.items():
            time, memory = (one[name] / first[name] for name in ("seconds", "added"))
            targets = [
                verdict("12 times", max(time, memory) <= 12),
                verdict("rounds", one["mean"] <= first["mean"]),
            ]
            yield row(size, one, f"{time:.1f} and {memory:.1f}", "; ".join(targets))


def main() -> None:
    if sys.argv[1:]:
        measure_one(*map(int, sys.argv[1:]))
    else:
        header = [
            "Homes",
            "Slots",
            "Processor time",
            "Memory added",
            "Rounds",
            "Growth of time and memory",
            "Target",
        ]
        print_table(header, rows())


if __name__ == "__main__":
    main()
