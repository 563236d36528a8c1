"""Ten times the homes, ten times the days, and 10,000 nodes, in memory: python -m benchmarks.growth

Each run has a process of its own. Imports, and making the homes up, count in neither time nor memory,
since a fixed cost would flatter the larger run.
"""

import json
import resource
import sys
from collections.abc import Iterator
from time import process_time

from benchmarks.bench import fastest, megabytes, print_table, run_module, verdict

# Homes and hours: a smaller run, and those that are ten times as large.
SERIES = [((30, 48), [(300, 48), (30, 480)]), ((1000, 2), [(10_000, 2)])]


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


def rows() -> Iterator[list[str]]:
    for smaller, larger in SERIES:
        first = None
        for homes, hours in (smaller, *larger):
            ran = run_module("benchmarks.growth", homes, hours)
            one = json.loads(ran.output)
            first = first or one
            time, memory = (one[name] / first[name] for name in ("seconds", "added"))
            targets = [
                verdict("12 times", max(time, memory) <= 12),
                verdict("rounds", one["mean"] <= first["mean"]),
            ]
            yield [
                f"{homes:,}",
                f"{hours:,}",
                f"{one['seconds']:.1f} s",
                f"{one['added']:,.0f} of {ran.megabytes:,.0f} MB",
                f"{one['mean']:.1f}, at most {one['max']}",
                *(("", "") if one is first else (f"{time:.1f} and {memory:.1f}", "; ".join(targets))),
            ]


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
