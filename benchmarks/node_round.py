"""A node's work in a round of 96 slots, beside the same problem in cvxpy: python -m benchmarks.node_round

Ten homes with batteries take part in a real negotiation from cold. Each problem that they meet there is then
given to cvxpy. First rounds are left out on both sides, since they hold the forecast and the set-up.
"""

import asyncio
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import cvxpy as cp
import numpy as np

from benchmarks.bench import fastest, print_table, verdict
from benchmarks.streets import street
from feira.testbed.clearing import negotiate
from feira.testbed.journal import Journal
from feira.testbed.period import choose_period
from node.agent import Agent
from node.devices import Battery
from node.planning.lone_battery import LoneBattery
from node.planning.plan import Plan
from protocol.messages import Message
from protocol.model import Vector

STEPS, HOURS = 96, 0.25

clocked = partial(fastest, clock=time.process_time)  # Too short to share a clock with other processes.


class Round(NamedTuple):
    """Minimise wear + linear @ y + rho / 2 @ y**2, where y is the battery's energy."""

    linear: Vector
    rho: Vector
    answer: Vector
    seconds: float


def record() -> dict[Battery, list[Round]]:
    period = choose_period(street(0, 30, days=1, slot_minutes=15), days=1, whole_slots=True)
    rounds, asked = defaultdict(list), []
    receive, answer = Agent.receive, Plan.answer

    def noted(plan: Plan, *arguments: Vector) -> None:
        asked[:] = arguments
        answer(plan, *arguments)

    def timed(agent: Agent, message: Message, now: float) -> list[Message]:
        asked.clear()
        seconds, answers = clocked(partial(receive, agent, message, now))
        if asked:
            plan, (price, target, rho) = agent.household.plan, asked
            battery = next(device for device in plan.devices if isinstance(device, Battery))
            rounds[battery].append(
                Round(price - rho * (target - plan.base), rho, plan.energy["battery"], seconds)
            )
        return answers

    with patch.object(Agent, "receive", timed), patch.object(Plan, "answer", noted):
        asyncio.run(negotiate(period, Journal(period), "memory"))
    return rounds


def model(battery: Battery, linear: object, rho: object) -> tuple[cp.Problem, cp.Variable]:
    charge, discharge = (cp.Variable(STEPS, nonneg=True) for _ in range(2))
    stored, energy = cp.Variable(STEPS + 1, nonneg=True), cp.Variable(STEPS)
    cost = battery.wear_per_kwh * cp.sum(discharge) + linear @ energy + rho @ cp.square(energy) / 2
    rules = [
        energy == charge - discharge,
        charge <= battery.power_kw * HOURS,
        discharge <= battery.power_kw * HOURS,
        stored <= battery.capacity_kwh,
        stored[0] == battery.initial_kwh,
        stored[1:] == stored[:-1] + battery.one_way * charge - discharge / battery.one_way,
    ]
    return cp.Problem(cp.Minimize(cost), rules), energy


def rebuilt(battery: Battery, solver: str) -> Callable[[Round], Vector]:
    def solve(one: Round) -> Vector:
        problem, energy = model(battery, one.linear, one.rho)
        problem.solve(solver)
        return energy.value

    return solve


def compiled(battery: Battery, solver: str) -> Callable[[Round], Vector]:
    linear, rho = cp.Parameter(STEPS), cp.Parameter(STEPS, nonneg=True)
    problem, energy = model(battery, linear, rho)

    def solve(one: Round) -> Vector:
        linear.value, rho.value = one.linear, one.rho
        problem.solve(solver, warm_start=True, enforce_dpp=True)
        return energy.value

    return solve


def replay(homes: dict[Battery, list[Round]], make: Callable, solver: str) -> tuple[float, list[Vector]]:
    timed = []
    for battery, rounds in homes.items():
        solve = make(battery, solver)
        timed += [clocked(partial(solve, one)) for one in rounds][1:]
    seconds, answers = zip(*timed, strict=True)
    return float(np.mean(seconds)), list(answers)


def main() -> None:
    homes = record()
    rounds = [one for own in homes.values() for one in own[1:]]
    ours = np.mean([one.seconds for one in rounds])
    with patch.object(LoneBattery, "suits", return_value=False):
        general = np.mean([one.seconds for own in record().values() for one in own[1:]])
    peers = {
        f"cvxpy with {solver}, {label}": replay(homes, make, solver)
        for label, make in (("built each round", rebuilt), ("compiled once", compiled))
        for solver in (cp.CLARABEL, cp.OSQP)
    }
    exact = next(iter(peers.values()))[1]

    def difference(answers: list[Vector]) -> str:
        if (wh := 1000 * np.abs(np.subtract(answers, exact)).max()) > 20:
            sys.exit(f"the schedules differ by {wh:.0f} Wh")
        return f"{wh:.1f} Wh"

    rows = [
        ["feira's node", f"{ours * 1e3:.2f} ms", "", difference([one.answer for one in rounds]), ""],
        [
            "The same node on OSQP, as with other devices",
            f"{general * 1e3:.2f} ms",
            f"{general / ours:.1f}",
            "",
            "",
        ],
    ]
    for label, (seconds, answers) in peers.items():
        figures = f"{seconds * 1e3:.2f} ms", f"{seconds / ours:.1f}", difference(answers)
        rows.append([label, *figures, verdict("at least 10", seconds >= 10 * ours)])
    header = [
        f"Mean of {len(rounds)} rounds",
        "Processor time",
        "Times the node's",
        "Furthest from Clarabel",
        "Target",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
