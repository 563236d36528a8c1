"""A simulated week of 17 homes beside a central planner, as whole processes: python -m benchmarks.week

It takes the measured homes if they are there, and generated ones if not.
"""

import json
import sys
import tempfile
from pathlib import Path

from benchmarks.bench import ROOT, Ran, print_table, run_module, verdict
from benchmarks.homes import FOLDER, ZONES

HOMES = "citylearn-2022"
START = "2016-08-15"
PLANNERS = {"built": "Central planner, built at each slot", "compiled": "Central planner, compiled once"}
RULES = f"""name = "benchmark"
timezone = "{ZONES[HOMES]}"
currency = "USD"
tariff = {{ buy = 0.22, sell = 0.06, period = [{{ from = "16:00", to = "21:00", buy = 0.54 }}] }}
"""


def write_community(folder: Path, slot_minutes: int = 60, batteries: bool = True) -> tuple[Path, str]:
    """In turn: solar and a battery, solar alone, neither. Also says what the homes are."""
    files = sorted((FOLDER / HOMES).glob("home-*.csv"))
    sources = [f"data = {json.dumps(str(file))}" for file in files]
    text = RULES if files else f"{RULES}generate = {{ start = {START}, days = 365 }}\n"
    text = f"slot_minutes = {slot_minutes}\n{text}"
    for index, source in enumerate(sources or ["generate = { daily_kwh = 25, pv_kwp = 5 }"] * 17):
        text += f'[[member]]\nid = "home-{index + 1:02}"\n{source}\npv_scale = {float(index % 3 != 2)}\n'
        if batteries and index % 3 == 0:
            text += "battery = { capacity_kwh = 10, power_kw = 5, wear_per_kwh = 0.03 }\n"
    (folder / "community.toml").write_text(text)
    return folder / "community.toml", "measured" if files else "generated"


def simulate(file: Path, *flags: object, source: Path = ROOT) -> Ran:
    out = file.with_name("out")
    return run_module(
        "feira",
        "simulate",
        file,
        "--broker",
        "memory",
        "--out",
        out,
        "--force",
        "--json",
        *flags,
        source=source,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file, kind = write_community(Path(folder))
        week = "--start", START, "--days", 7
        # In turns, so that a busy moment cannot fall on one side alone.
        trials = [
            (
                *(run_module("benchmarks.planner", file, START, 7, how) for how in PLANNERS),
                simulate(file, *week, "--no-yardsticks"),
                simulate(file, *week),
            )
            for _ in range(3)
        ]
    *planners, market, full = map(min, zip(*trials, strict=True))
    cost = json.loads(full.output)["cost"]

    def row(label: str, ran: Ran, paid: float, *more: str) -> list[str]:
        return [label, f"{ran.seconds:.1f} s", f"{ran.megabytes:.0f} MB", f"{paid:.2f}", *more]

    rows = [
        row("`feira simulate`", full, cost["market"], "", ""),
        row("`feira simulate --no-yardsticks`", market, json.loads(market.output)["cost"]["market"], "", ""),
    ]
    for label, planner in zip(PLANNERS.values(), planners, strict=True):
        paid, ratio = float(planner.output), market.seconds / planner.seconds
        if abs(cost["market"] - paid) > 0.03 * (cost["alone"] - cost["best"]):
            sys.exit(f"the planner's cost is {paid}, and feira's are {cost}")
        rows.append(row(label, planner, paid, f"{ratio:.2f}", verdict("at most 1", ratio <= 1)))
    ratio = "`--no-yardsticks` over this"
    print_table([f"A week of 17 {kind} homes", "Time", "Peak memory", "Cost", ratio, "Target"], rows)


if __name__ == "__main__":
    main()
