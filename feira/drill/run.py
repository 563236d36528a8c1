"""The drill from start to verdict."""

import asyncio
import random
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from broker.mosquitto import find_mosquitto
from coordinator.ledger import Books
from feira.drill.faults import KINDS, MECHANISMS, MOST_SKEW, SLOT, Fault, plan, skew
from feira.drill.process import Stuck, until
from feira.drill.stage import Stage, staged
from feira.drill.verdict import Verdict
from protocol.errors import InputError

AT_ONCE = 2  # Trouble seldom comes alone.


async def drill(
    count: int, seed: int, out: Path | None = None, progress: Callable[[int, int], None] = lambda *_: None
) -> Verdict:
    find_mosquitto()
    if out and out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError("this is not an empty folder", file=out, remedy="Name a new one.")
    verdict, struck = Verdict(seed), Counter[str]()

    def note(fault: Fault) -> None:
        struck[fault.kind.name] += 1
        progress(struck.total(), count)

    with ExitStack() as stack:
        path = out or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="feira-drill-")))
        path.mkdir(parents=True, exist_ok=True)
        try:
            async with staged(path, seed) as stage:
                try:
                    await _play(stage, plan(count, seed), note, verdict)
                except Stuck as stuck:
                    verdict.problems.append(str(stuck))
        except Stuck as stuck:
            verdict.problems.append(f"the community did not start: {stuck}")
            return verdict
        _judge(stage, verdict)
    verdict.faults = struck.total()
    verdict.kinds = {kind.name: struck[kind.name] for kind in KINDS if struck[kind.name]}
    return verdict


async def _play(stage: Stage, faults: list[Fault], note: Callable[[Fault], None], verdict: Verdict) -> None:
    stage.street.running, counted_by = True, 0.0
    for mechanism in MECHANISMS:
        if waiting := [fault for fault in faults if fault.mechanism == mechanism]:
            await stage.change_mechanism(mechanism)
            began, skewed = stage.clock.now(), any(fault.kind.strike is skew for fault in waiting)
            await _strike_all(stage, waiting, note)
            counted_by = max(counted_by, stage.clock.now() + MOST_SKEW * skewed)
            # A market that stood still throughout would lose nothing either.
            await until(lambda: _traded(stage, began), f"a trade under {mechanism}")  # noqa: B023
            verdict.traded_wh[mechanism] = _traded(stage, began)
    stage.street.running = False
    # A node whose clock was ahead has booked energy to slots that have yet to come.
    last = max(counted_by, stage.clock.now() + SLOT / 2) // SLOT * SLOT

    def complete() -> bool:
        return all(
            slots[-1] >= last and slots[-1] - slots[0] == (len(slots) - 1) * SLOT
            for slots in stage.slots_read().values()
        )

    await until(complete, "the ledger to have every reading")


async def _strike_all(stage: Stage, waiting: list[Fault], note: Callable[[Fault], None]) -> None:
    """In order, except that a fault whose victim is still suffering another lets the next go first."""
    running: dict[asyncio.Task[None], Fault] = {}

    async def strike(fault: Fault) -> None:
        print(f"drill: {fault.kind.name} ({fault.victim}, {fault.mechanism})", file=stage.log, flush=True)
        await fault.kind.strike(stage, stage.processes[fault.victim], random.Random(fault.seed))

    try:
        while waiting or running:
            busy = {fault.victim for fault in running.values()}
            fault = next((fault for fault in waiting if fault.victim not in busy), None)
            room = 1 if any(each and each.kind.alone for each in (fault, *running.values())) else AT_ONCE
            if fault and len(running) < room:
                waiting.remove(fault)
                running[asyncio.create_task(strike(fault))] = fault
                continue
            done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
                note(running.pop(task))
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


def _traded(stage: Stage, since: float) -> int:
    """What the present mechanism has brought about, as distinct from what settlement would match anyway."""
    with Books(stage.folder.ledger) as books:
        if stage.mechanism == "community":
            query = """SELECT sum(bought_wh) FROM entries JOIN records USING (record)
                       WHERE slot >= ? AND json_extract(body, '$.negotiated') IS NOT NULL"""
        else:
            query = f"""SELECT sum(energy_wh) FROM trades JOIN records USING (record)
                        WHERE slot >= ? AND seller_signature IS {"NOT" * (stage.mechanism == "p2p")} NULL"""
        return int(books.db.execute(query, [since]).fetchone()[0] or 0)


def _judge(stage: Stage, verdict: Verdict) -> None:
    houses, ledger = stage.street.houses, stage.folder.ledger
    verdict.compare(ledger, {name: (house.import_wh, house.export_wh) for name, house in houses.items()})
    verdict.compare_money(ledger, {name: house.cost for name, house in houses.items()})
    key = stage.folder.read_roster().coordinator.key
    verdict.audit(ledger, key, [home.state for home in stage.homes.values()])
    for name, house in houses.items():
        if house.battery:
            verdict.setpoints += house.battery.setpoints
            if house.battery.offence:
                verdict.problems.append(f"at {name}, {house.battery.offence}")
    for name, process in stage.processes.items():
        if process.crashes:
            verdict.problems.append(f"{name} ended by itself, or would not stop")
        if any(line.startswith("Traceback") for line in process.said):
            verdict.problems.append(f"{name} logged an unexpected error")
        flags = re.findall(r"member (\S+) is flagged: (.*)", "\n".join(process.said))
        verdict.problems += [
            f"an honest member {member} is flagged: {reason}"
            for member, reason in flags
            if (member, reason) not in stage.deserved
        ]
