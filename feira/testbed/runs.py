"""`simulate` and `clear`, from a community to a result. They may be called inside a running event loop."""

import asyncio
import gc
import sys
import tempfile
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

from feira.testbed import clearing, utility
from feira.testbed.community import Community
from feira.testbed.journal import Journal
from feira.testbed.meanwhile import measuring_meanwhile
from feira.testbed.opening import Spread
from feira.testbed.parties import make_parties
from feira.testbed.period import Period, choose_period
from feira.testbed.result import Result
from feira.testbed.scoring import score
from feira.testbed.simulation import Simulation, open_simulation, pace_for
from feira.testbed.yardsticks import Yardsticks, measure
from protocol.errors import InputError

T = TypeVar("T")
Progress = Callable[[int, int], None]


def simulate(
    community: Community,
    *,
    start: date | str | None = None,
    days: int | None = None,
    mechanism: str | None = None,
    broker: str = "memory",
    rebalance: bool = True,
    yardsticks: bool = True,
    seed: int = 0,
    ledger: str | Path | None = None,
    progress: Progress | None = None,
    workers: Spread | None = None,
    details: bool = False,
) -> Result:
    """Replay a period slot by slot. Data before `start` is the nodes' history.

    The books are kept only if `ledger` names a new file. `progress` is called with slots done and in all.
    """
    began = time.perf_counter()
    period = choose_period(
        community.changed(mechanism=mechanism) if mechanism else community, start=start, days=days
    )
    if broker == "memory" and not (details or workers) and utility.nobody_moves(period):
        journal, parties = Journal(period), make_parties(period.community, pace_for(period, rebalance))
        with measuring_meanwhile(period, optimised=yardsticks, steered=False) as measured_when_done:
            with _ledger_path(ledger) as path, _collecting_seldom():
                houses = utility.settle_meters(
                    period, parties, path, journal, progress or (lambda done, total: None)
                )
            measured = measured_when_done()
        return timed(
            score(period, journal, houses, measured, mechanism="community", rebalance=rebalance), began
        )
    with measuring_meanwhile(period, optimised=yardsticks) as measured_when_done:
        simulation = replay(
            period,
            broker=broker,
            rebalance=rebalance,
            seed=seed,
            ledger=ledger,
            progress=progress,
            workers=workers,
            details=details,
        )
        return timed(result_of(simulation, measured_when_done()), began)


def replay(
    period: Period,
    *,
    broker: str,
    rebalance: bool,
    seed: int,
    ledger: str | Path | None = None,
    progress: Progress | None = None,
    workers: Spread | None = None,
    details: bool = False,
) -> Simulation:
    async def run(path: Path) -> Simulation:
        async with open_simulation(
            period, path, broker=broker, rebalance=rebalance, seed=seed, workers=workers, details=details
        ) as simulation:
            while simulation.slots_done < period.slots:
                await simulation.step()
                if progress:
                    progress(simulation.slots_done, period.slots)
            return simulation

    with _ledger_path(ledger) as path:
        return run_to_end(run(path))


@contextmanager
def _ledger_path(kept: str | Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="feira-") as scratch:
        yield Path(kept or Path(scratch, "ledger.db"))


def result_of(simulation: Simulation, yardsticks: Yardsticks) -> Result:
    charter = simulation.parties.charter
    rebalance = charter.pace.rebalance_seconds is not None
    return score(
        simulation.period,
        simulation.journal,
        simulation.houses,
        yardsticks,
        mechanism=charter.mechanism,
        rebalance=rebalance,
    )


def clear(
    community: Community,
    *,
    start: date | str | None = None,
    hours: int | None = None,
    mechanism: str | None = None,
    broker: str = "memory",
    yardsticks: bool = True,
    workers: Spread | None = None,
    details: bool = False,
) -> Result:
    """One negotiation over a whole period, on known data: `community`, `p2p`, or the `central` planner."""
    began, mechanism = time.perf_counter(), mechanism or community.rules.mechanism
    if mechanism not in ("community", "p2p", "central"):
        cause = f"clear cannot use the mechanism {mechanism!r}"
        raise InputError(
            cause, remedy="Choose community, p2p or central with --mechanism; an auction needs simulate."
        )
    if workers and mechanism == "central":
        raise InputError("the central planner has no nodes to spread", remedy="Leave --workers out.")
    community = community.changed(mechanism="community" if mechanism == "central" else mechanism)
    period = choose_period(community, start=start, hours=hours, whole_slots=True)
    journal = Journal(period, detailed=details)
    if mechanism == "central":
        agreement = clearing.decide_centrally(period)
    else:
        agreement = run_to_end(clearing.negotiate(period, journal, broker, workers=workers))
    houses = clearing.deliver(period, journal, agreement)
    return timed(
        score(
            period,
            journal,
            houses,
            measure(period, optimised=yardsticks),
            mechanism=mechanism,
            rebalance=False,
            known_future=True,
        ),
        began,
    )


def timed(result: Result, began: float) -> Result:
    result.summary["seconds"] = round(time.perf_counter() - began, 2)
    return result


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """A round's messages outlive Python's usual threshold, and set off searches of every node."""
    usual = gc.get_threshold()
    gc.set_threshold(max(usual[0], 100_000))
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@_collecting_seldom()
def run_to_end(work: Coroutine[Any, Any, T]) -> T:
    """Run on an event loop of our own. In a notebook, whose loop is busy with us, that takes a thread."""
    # aiomqtt needs the selector loop, which is not the default on Windows.
    runner = asyncio.Runner(loop_factory=asyncio.SelectorEventLoop if sys.platform == "win32" else None)
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _in_thread(runner, work)
    results: list[T] = []

    async def keep() -> None:
        # As it restores Ctrl-C, Python 3.11's runner makes a repr of its task's result, however large.
        results.append(await work)

    with runner:
        runner.run(keep())
    return results[0]


def _in_thread(runner: asyncio.Runner, work: Coroutine[Any, Any, T]) -> T:
    stops: list[Callable[[], object]] = []

    async def stoppable() -> T:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work)
        stops.append(lambda: loop.call_soon_threadsafe(task.cancel))
        return await task

    def run() -> T:
        with runner:
            return runner.run(stoppable())

    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(run).result()
        except KeyboardInterrupt:
            for stop in stops:
                stop()
            raise
