"""One community under several sets of rules, on all cores."""

import multiprocessing
import signal
from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from itertools import product

from coordinator.cores import available_cores
from feira.testbed import runs
from feira.testbed.community import Community
from feira.testbed.period import choose_period
from feira.testbed.result import Result


def variants(
    community: Community,
    mechanisms: Sequence[str] = (),
    strategies: Sequence[str] = (),
    settlements: Sequence[str] = (),
) -> dict[str, Community]:
    """Every combination, by label. What is not varied stays as the community has it."""
    found = {}
    mechanisms = mechanisms or (["auction"] if strategies else [])
    for mechanism, settlement in product(
        mechanisms or [community.rules.mechanism], settlements or [community.rules.settlement]
    ):
        # A strategy only matters under the auction.
        for strategy in strategies if strategies and mechanism == "auction" else [None]:
            label = ", ".join(
                filter(None, [mechanism, strategy, settlement if len(settlements) > 1 else None])
            )
            found[label] = community.changed(mechanism=mechanism, settlement=settlement, strategy=strategy)
    return found


def usual_variants(community: Community, known_future: bool = False) -> dict[str, Community]:
    if community.rules.special:  # No other mechanism can honour its rules.
        return variants(community, ["community"])
    if known_future:
        return variants(community, ["community", "p2p"])
    community = community.changed(settlement="delivered")
    found = variants(community, ["community", "p2p", "auction"], ["value", "bands", "passive"])
    if community.with_nodes != community.members:  # Contracts take a node.
        return found
    return found | {
        "auction, value, contract": community.changed(
            mechanism="auction", strategy="value", settlement="contract"
        )
    }


def compare(
    communities: Mapping[str, Community],
    *,
    start: date | str | None = None,
    days: int | None = None,
    known_future: bool = False,
    rebalance: bool = True,
    yardsticks: bool = True,
    seed: int = 0,
    progress: runs.Progress | None = None,
    details: bool = False,
) -> dict[str, Result]:
    """Simulate each community, or with `known_future` clear it, in worker processes and in memory.

    A script that calls this needs the usual `if __name__ == "__main__":` guard.
    """
    for community in communities.values():
        choose_period(community, start=start, days=days)  # Bad input is refused before any work begins.
    work = partial(
        _run,
        start=start,
        days=days,
        known_future=known_future,
        rebalance=rebalance,
        yardsticks=yardsticks,
        seed=seed,
        details=details,
    )
    # The slowest go first, so that no core is left with one at the end.
    order = sorted(
        communities.items(), key=lambda item: ["p2p", "auction", "community"].index(item[1].rules.mechanism)
    )
    results = {}
    context = multiprocessing.get_context("spawn")
    workers = min(available_cores(), len(order)) or 1
    with context.Pool(workers, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        for label, result in pool.imap_unordered(work, order):
            results[label] = result
            if progress:
                progress(len(results), len(order))
    return {label: results[label] for label in communities}


def _run(
    item: tuple[str, Community],
    *,
    start: date | str | None,
    days: int | None,
    known_future: bool,
    rebalance: bool,
    yardsticks: bool,
    seed: int,
    details: bool,
) -> tuple[str, Result]:
    label, community = item
    if known_future:
        period = choose_period(community, start=start, days=days)
        hours = (period.end - period.start) // 3600 if days else None
        day = period.calendar.local(period.start).date() if days else start
        return label, runs.clear(community, start=day, hours=hours, yardsticks=yardsticks, details=details)
    return label, runs.simulate(
        community,
        start=start,
        days=days,
        rebalance=rebalance,
        yardsticks=yardsticks,
        seed=seed,
        details=details,
    )
