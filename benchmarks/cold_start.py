"""A negotiation from cold on Mosquitto, beside the central optimum: python -m benchmarks.cold_start [NODES]

The second table has what it cost the coordinator's process and the broker, and where that would lead.
"""

import re
import resource
import sys
import time

from benchmarks.bench import fastest, mosquitto, print_table, released, run_module, verdict
from benchmarks.streets import street
from coordinator.cores import available_cores
from feira.testbed import clearing
from feira.testbed.distributed.workers import Workers
from feira.testbed.journal import Journal
from feira.testbed.period import Period, choose_period
from feira.testbed.runs import run_to_end
from feira.testbed.scoring import score
from feira.testbed.yardsticks import measure
from protocol.charter import Pace


def children_seconds() -> float:
    """Of processor time, of those that have ended."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


async def negotiate(period: Period, journal: Journal, workers: int) -> tuple[clearing.Agreement, list[float]]:
    """Also gives the time that it took, and the processor time of coordinator and broker."""
    async with mosquitto() as url:
        start, own = time.perf_counter(), time.process_time()
        agreement = await clearing.negotiate(period, journal, url, workers=Workers(workers))
        seconds, without_broker = [time.perf_counter() - start, time.process_time() - own], children_seconds()
    return agreement, [*seconds, children_seconds() - without_broker]


def main() -> None:
    nodes, workers = int(sys.argv[1]) if sys.argv[1:] else 1000, min(available_cores(), 8)
    period = choose_period(street(0, nodes, days=1, slot_minutes=15), days=1, whole_slots=True)
    members, journal = period.community.members, Journal(period)
    for member in members:
        period.data(member)  # Making the homes up is not timed.
    agreement, (seconds, coordinator, broker) = run_to_end(negotiate(period, journal, workers))
    houses = clearing.deliver(period, journal, agreement)
    central, yardsticks = fastest(lambda: measure(period))
    summary = score(period, journal, houses, yardsticks, mechanism="community", rebalance=False).summary
    rounds, gap, cost = summary["rounds"]["max"], summary["gap"], summary["cost"]
    ours = f"feira, {rounds} rounds, {workers} workers", f"{seconds:.1f} s", f"{cost['market']:,.2f}"
    target = verdict("within 0.1% in under 30 s", abs(gap) <= 1e-3 and seconds < 30)
    table = run_module("benchmarks.cold_start", nodes, source=released()).output
    label, *then = re.search(r"\| feira, (.+?) \| (.+?) \| (.+?) \| (.+?) \|", table).groups()
    no_slower = verdict("no slower", round(seconds, 1) <= float(then[0].removesuffix(" s")))
    print_table(
        [f"{nodes:,} nodes, {period.slots} slots", "Time", "Cost", "Gap", "Target"],
        [
            [*ours, f"{gap:.3%}", target],
            [f"Release 0.1, {label}", *then, no_slower],
            [
                "The central optimum, with the other yardsticks",
                f"{central:.1f} s",
                f"{cost['best']:,.2f}",
                "",
                "",
            ],
        ],
    )

    # All answer the first round, and then those with a battery. All hear every call.
    answers = nodes + (rounds - 1) * sum(member.preferences.battery is not None for member in members)
    deadline = Pace().round_seconds

    def row(label: str, total: float, count: int, what: str, each_node: int) -> list[str]:
        fill = deadline / (total / count * each_node)
        return [label, f"{total:.1f} s", f"{total / count * 1e6:,.0f} µs {what}", f"{round(fill, -2):,.0f}"]

    print()
    print_table(
        [
            "Process",
            "Processor time",
            "Spread over its messages",
            f"Nodes that would fill a {deadline:g} s round",
        ],
        [
            row("Coordinator", coordinator, answers, "a proposal", 1),
            row("Mosquitto", broker, rounds * nodes + answers, "a delivery", 2),
        ],
    )


if __name__ == "__main__":
    main()
