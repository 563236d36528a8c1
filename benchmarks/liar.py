"""The figures of docs/security.md: what a lie gains, and whether an honest member is ever flagged.

Name the tables to make, or none for all: python -m benchmarks.liar community auction p2p honest
"""

import logging
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.homes import measured, minute_street
from coordinator.ledger.records import Flag
from feira.testbed import runs
from feira.testbed.community import Community
from feira.testbed.lies import Lie, tell
from feira.testbed.period import Period, choose_period
from feira.testbed.simulation import open_simulation
from feira.testbed.yardsticks import Yardsticks, measure

Rows = Iterator[list[object]]
HOMES, TARIFF = "citylearn-2022", "time of use"
TUNED_ON, HELD_OUT = "2016-09-05", "2017-04-03"
LIARS = {"seller": "home-02", "buyer": "home-03", "battery owner": "home-01"}
GROSS_KW = 20


def lies(mechanism: str) -> dict[str, Lie]:
    """A week under p2p takes a minute, so it gets fewer."""
    sizes = (2, GROSS_KW) if mechanism == "p2p" else (0.5, 2, 5, GROSS_KW)
    found = {"silent": Lie(silent=True), "hides its net": Lie(hides=True, steps="all")}
    for steps in ("present",) if mechanism == "p2p" else ("present", "later", "all"):
        for kw in sizes if steps == "present" or mechanism == "community" else ():
            found[f"{kw:g} kW of import, {steps}"] = Lie(kw, steps)
            found[f"{kw:g} kW of export, {steps}"] = Lie(-kw, steps)
    return found


def run(
    period: Period, yardsticks: Yardsticks, liar: str = "", lie: Lie | None = None, rebalance: bool = True
) -> tuple[dict[str, Any], dict[str | None, float]]:
    """The summary, and after how many hours each member was first flagged."""

    async def replay(ledger: Path) -> tuple[dict[str, Any], list[Flag]]:
        async with open_simulation(period, ledger, broker="memory", rebalance=rebalance) as simulation:
            simulation.ledger.db.execute("PRAGMA synchronous = OFF")
            if lie:
                tell(simulation.agents[liar], lie)
            while simulation.slots_done < period.slots:
                await simulation.step()
            return runs.result_of(simulation, yardsticks).summary, [*simulation.ledger.bodies(Flag).values()]

    with tempfile.TemporaryDirectory() as folder:
        summary, flags = runs.run_to_end(replay(Path(folder, "ledger.db")))
    return summary, {flag.member: (flag.at - period.start) / 3600 for flag in reversed(flags)}


def gains(mechanism: str, start: str, role: str) -> Iterator[tuple[str, float, float, float | None, int]]:
    """For each lie, in shares of the honest saving: its gain, and what the others still save."""
    period = choose_period(measured(HOMES, TARIFF).changed(mechanism=mechanism), start=start, days=7)
    yardsticks, liar = measure(period, optimised=False), LIARS[role]
    honest, _ = run(period, yardsticks)
    saving = honest["cost"]["alone"] - honest["cost"]["market"]
    for name, lie in lies(mechanism).items():
        summary, flagged = run(period, yardsticks, liar, lie)
        gain = honest["bills"][liar]["market"] - summary["bills"][liar]["market"]
        others = sum(bill["alone"] - bill["market"] for m, bill in summary["bills"].items() if m != liar)
        yield name, gain / saving, others / saving, flagged.get(liar), len(flagged.keys() - {liar})


def liars(mechanism: str) -> Rows:
    yield [
        "Week",
        "Liar",
        "Best lie",
        "It gains",
        "Others save, at worst",
        "20 kW flagged after",
        "Others flagged",
    ]
    for start in (HELD_OUT,) if mechanism == "p2p" else (TUNED_ON, HELD_OUT):
        for role in list(LIARS)[: 2 if mechanism == "p2p" else 3]:
            found = list(gains(mechanism, start, role))
            best = max(found, key=lambda row: row[1])
            gross = [row[3] for row in found if row[0].startswith(f"{GROSS_KW} ") and "present" in row[0]]
            after = " and ".join("never" if hours is None else f"{hours:.0f} h" for hours in gross)
            worst, wrongly = min(row[2] for row in found), sum(row[4] for row in found)
            yield [start, role, best[0], f"{best[1]:.1%}", f"{worst:.0%}", after, wrongly]


def honest() -> Rows:
    yield ["Homes", "Market", "Slots", "Flagged", "Worse off"]
    years = {homes: measured(homes, TARIFF) for homes in (HOMES, "ausgrid-2012")}
    cases: list[tuple[str, Community]] = [*years.items(), ("minute-street", minute_street())]
    markets = {
        "`community`": ({}, True),
        "`community`, no rebalancing": ({}, False),
        "`auction`, `bands`": ({"mechanism": "auction", "strategy": "bands"}, True),
    }
    for homes, community in cases:
        yardsticks = measure(choose_period(community), optimised=False)
        for name, (changes, rebalance) in markets.items():
            s, flagged = run(choose_period(community.changed(**changes)), yardsticks, rebalance=rebalance)
            yield [homes, name, f"{s['slots']:,}", len(flagged), len(s["worse_off"])]


def main() -> None:
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or ("community", "auction", "p2p", "honest"):
        print(f"\n{name}\n")
        for number, row in enumerate(honest() if name == "honest" else liars(name)):
            print(f"| {' | '.join(map(str, row))} |", flush=True)
            if number == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
