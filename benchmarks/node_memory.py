"""A node's memory over a month: python -m benchmarks.node_memory [--days N]

The drill's community runs without faults, on a clock that takes seven minutes for 30 days, with a negotiation
every half hour. The node measured has a meter, a steered battery and Home Assistant discovery, all over MQTT,
and reaches the community over TLS. The floor is a process that only imports the node's libraries. Linux only.
"""

import argparse
import asyncio
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from feira.drill.stage import staged
from protocol.calendar import DAY

SPEED = 6000
RULES = {
    "slot_minutes": 60,
    "pace": {
        "rebalance_seconds": 1800,
        "round_seconds": 500,
        "negotiation_seconds": 1200,
        "grace_seconds": 1200,
        "max_rounds": 4,
    },
}
FLOOR = """import aiomqtt, httpx, nacl.signing, osqp, pydantic, scipy.sparse
print(open('/proc/self/status').read())"""


def megabytes(status: str, field: str = "VmRSS") -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) * 1024 / 1e6


async def measure(folder: Path, days: int) -> None:
    async with staged(folder, 0, speed=SPEED, rules=RULES) as stage:
        await stage.nodes["shop"].stop()  # One steered battery at this speed is load enough.
        process, began = Path(f"/proc/{stage.nodes['store'].pid}"), stage.clock.now()
        battery = stage.street.houses["store"].battery
        assert battery
        stage.street.running = True
        print("| Day | Slots in the ledger | Setpoints | Resident, MB | Open files |\n|--:|--:|--:|--:|--:|")
        for day in sorted({1, *range(5, days, 5), days}):
            await stage.clock.sleep(began + day * DAY - stage.clock.now())
            resident, files = (
                megabytes((process / "status").read_text()),
                len(list((process / "fd").iterdir())),
            )
            slots = len(stage.slots_read()["store"])
            print(f"| {day} | {slots} | {battery.setpoints} | {resident:.1f} | {files} |", flush=True)
        peak = megabytes((process / "status").read_text(), "VmHWM")
        heavy = [name for name in ("pandas", "cvxpy") if f"/{name}/" in (process / "maps").read_text()]
    floor = megabytes(subprocess.check_output([sys.executable, "-c", FLOOR], text=True))
    print(f"\nPeak {peak:.1f} MB; the libraries alone take {floor:.1f} MB.", end=" ")
    print(f"Of pandas and cvxpy it has loaded {', '.join(heavy) or 'neither'}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    days = parser.parse_args().days
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder), days))


if __name__ == "__main__":
    main()
