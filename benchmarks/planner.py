"""The peer of `benchmarks.week`: one planner that plans all batteries 24 hours ahead, at every slot.

python -m benchmarks.planner FILE START DAYS HOW prints the community's cost. HOW is `built`, for a new model
at every slot, or `compiled`, for one model with parameters. It reads the same files and makes the same
forecasts as the nodes do. It needs one data interval a slot, no device but batteries, and no fee or limit.
"""

import sys

import cvxpy as cp
import numpy as np

from feira.testbed.community_file import load_community
from feira.testbed.period import Period, choose_period
from node.devices import Battery
from node.planning.forecast import MeanForecaster
from node.planning.history import History
from protocol.tariff import SlotPrices

STEPS = 24
TILT = 1 - 2e-3 * np.arange(STEPS)  # As in the market: of two equal plans, the one that gains sooner.


def model(batteries: list[Battery], hours: float, *given: object) -> tuple[cp.Problem, list[cp.Variable]]:
    """`given` are arrays or parameters: net load, the two prices, and what the batteries hold."""
    base, buy, sell, initial = given
    capacity, power, one_way, wear = (
        np.array([[getattr(battery, name)] for battery in batteries])
        for name in ("capacity_kwh", "power_kw", "one_way", "wear_per_kwh")
    )
    shape = len(batteries), STEPS
    charge, discharge = (cp.Variable(shape, nonneg=True) for _ in range(2))
    stored, bought, sold = (cp.Variable(size, nonneg=True) for size in (shape, STEPS, STEPS))
    change = cp.multiply(one_way, charge) - cp.multiply(1 / one_way, discharge)
    rules = [
        charge <= power * hours,
        discharge <= power * hours,
        stored <= capacity,
        stored == cp.hstack([initial, stored[:, :-1]]) + change,
        bought - sold == base + cp.sum(charge - discharge, axis=0),
    ]
    cost = buy @ bought - sell @ sold + cp.sum(wear.T @ discharge)
    return cp.Problem(cp.Minimize(cost), rules), [bought, sold, discharge, stored]


def run(period: Period, compiled: bool) -> float:
    members, calendar = period.community.members, period.calendar
    batteries = [member.preferences.battery for member in members if member.preferences.battery]
    held = np.array([[battery.initial_kwh] for battery in batteries])
    wear = np.array([battery.wear_per_kwh for battery in batteries])
    parameters = [cp.Parameter(shape) for shape in (STEPS, STEPS, STEPS, held.shape)]
    problem, variables = model(batteries, calendar.slot_hours, *parameters)

    histories, data = [History(calendar) for _ in members], [period.data(member) for member in members]
    for history, member in zip(histories, members, strict=True):
        first, past = period.history(member)
        history.record_run(first, *past)
    prices, cost = SlotPrices(period.community.rules.tariff, calendar), 0.0
    for index, slot in enumerate(range(period.start, period.end, calendar.slot_seconds)):
        load, pv = sum(
            MeanForecaster(history).predict(slot, STEPS, own[:, index])
            for history, own in zip(histories, data, strict=True)
        )
        buy, sell = prices.over(slot, STEPS)
        given = load - pv, buy * TILT, sell * TILT, held
        if compiled:
            for parameter, value in zip(parameters, given, strict=True):
                parameter.value = value
        else:
            problem, variables = model(batteries, calendar.slot_hours, *given)
        problem.solve(cp.HIGHS, canon_backend=cp.SCIPY_CANON_BACKEND)
        bought, sold, discharge, stored = (variable.value for variable in variables)
        cost += buy[0] * bought[0] - sell[0] * sold[0] + wear @ discharge[:, 0]
        held = stored[:, :1]
        for history, own in zip(histories, data, strict=True):
            history.record(slot, *own[:, index])
    return float(cost)


if __name__ == "__main__":
    file, start, days, how = sys.argv[1:]
    print(run(choose_period(load_community(file), start=start, days=int(days)), how == "compiled"))
