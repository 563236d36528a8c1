"""Times the contract equilibrium of 10 agents over 12 months. Run: python -m benchmarks.equilibrium

feira's time covers the solve, the ranges and every agent's check. The peer is the textbook programme, with
a variable and a constraint for each agent and scenario, in cvxpy with HiGHS; it finds one optimum and no
more. The command's time adds starting Python and reading six CSV tables.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import cvxpy as cp
import numpy as np

from coordinator.upstream import synthetic
from coordinator.upstream.contracts.equilibrium import find_equilibrium
from coordinator.upstream.contracts.market import Market
from feira.files.output import write_csv
from feira.studies.wholesale.equilibrium_case import read_equilibrium_case

T = TypeVar("T")

SIZES = (2_000, 20_000)
PEER_SECONDS = 120
SELLERS = ["hydro", "hydro", "wind", "solar", "biomass"]
BUYERS = {
    "one price": ["free"] * 5,
    "with a distributor": ["distributor", "captive", "migrating", "migrating", "free"],
}


def write_case(folder: Path, scenarios: int, buyers: list[str]) -> Path:
    made = synthetic.monthly(scenarios, seed=1)
    for name, values in made.series.items():
        rows = ([row, *one] for row, one in enumerate(values.round(4).tolist(), 1))
        write_csv(folder / f"{name}.csv", ["scenario", *made.periods], rows)
    write_csv(
        folder / "demand.csv", ["hours", "demand_mw"], zip(made.hours, made.demand.round(4), strict=True)
    )
    text = 'spot = "spot.csv"\ncap = true\nobligation = true\n'
    for at, source in enumerate(SELLERS):
        text += f'[[agent]]\nname = "seller {at}"\nkind = "generator"\nlambda = {0.5 + 0.08 * at:.2f}\n'
        text += f'generation = "{source}.csv"\nscale = 22\nguarantee_mw = 22\n'
    share = 100 / sum(kind != "distributor" for kind in buyers)
    for at, kind in enumerate(buyers):
        text += f'[[agent]]\nname = "buyer {at}"\nkind = "{kind}"\nlambda = {0.9 - 0.07 * at:.2f}\n'
        text += "" if kind == "distributor" else f'demand = "demand.csv"\nscale = {share}\n'
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def textbook_welfare(market: Market) -> float | None:
    """None if HiGHS runs out of time."""
    spot, hours = market.spot * market.shares, market.hours / market.hours.sum()
    rules, welfare, sold, supplied = [], [], [], []
    for agent in market.agents:
        q = cp.Variable(nonneg=True)
        if agent.kind == "generator":
            cash = (spot * agent.power_mw).sum(axis=1) - spot.sum(axis=1) * q
            rules.append(q <= agent.guarantee_mw)
            sold.append(q)
        elif agent.kind == "captive":
            supplied.append(-agent.power_mw)
            continue
        else:
            served = cp.Variable(len(hours), nonneg=True) if market.distributor else agent.power_mw
            if market.moves(agent):
                rules.append(served <= agent.power_mw)
            cash = spot.sum(axis=1) * q - spot @ served
            rules.append(q >= hours @ served)
            sold.append(-q)
            supplied.append(served - agent.power_mw)
        a, u = cp.Variable(), cp.Variable(len(spot), nonneg=True)
        rules.append(u >= a - cash)
        cvar = a - market.probabilities @ u / (1 - market.alpha)
        welfare.append(agent.lambda_ * market.probabilities @ cash + (1 - agent.lambda_) * cvar)
    rules += [sum(sold) == 0, sum(supplied) == 0] if market.distributor else [sum(sold) == 0]
    problem = cp.Problem(cp.Maximize(sum(welfare)), rules)
    with warnings.catch_warnings(action="ignore"):  # cvxpy warns when the time runs out.
        problem.solve(cp.HIGHS, time_limit=PEER_SECONDS)
    return problem.value * market.horizon if problem.status == cp.OPTIMAL else None


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def main() -> None:
    print("| Market | Scenarios | feira (s) | Growth | Command (s) | Textbook LP (s) | Largest gain (R$) |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for label, buyers in BUYERS.items():
        first = None
        for scenarios in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                case = write_case(Path(folder), scenarios, buyers)
                market = read_equilibrium_case(case).market
                command = [sys.executable, "-m", "feira", "equilibrium", str(case), "--json"]
                whole, _ = timed(partial(subprocess.run, command, check=True, capture_output=True))
            ours, found = timed(partial(find_equilibrium, market), repeats=3)
            peer, welfare = timed(partial(textbook_welfare, market))
            if not found.verified or (welfare is not None and abs(welfare - found.welfare) > 100):
                sys.exit(f"wrong answer: welfare is {found.welfare:,.0f}, and the peer's is {welfare}")
            first = first or ours
            print(
                f"| {label} | {scenarios:,} | {ours:.2f} | {ours / first:.1f}× | {whole:.2f} "
                f"| {f'over {PEER_SECONDS}' if welfare is None else f'{peer:.1f}'} "
                f"| {found.max_deviation_gain:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
