"""Runs benchmarks, and rewrites their tables in docs/performance.md: python -m benchmarks [NAME ...]"""

import argparse
import os
import platform
import re
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.bench import KEPT, ROOT
from coordinator.cores import available_cores

PAGE = ROOT / "docs" / "performance.md"

# Each is a module here, with its arguments, and has a place in the page.
USUAL = {
    "start_up": [],
    "auction": [],
    "week": [],
    "node_round": [],
    "mqtt_round": [],
    "cold_start": [],
    "growth": [],
    "ledger": ["--keep", str(KEPT / "ledger.db")],
    "allocation": [],
}
# Minutes each, so only when asked for.
LONG = {
    "release": [],
    "year": [],
    "equilibrium": [],
    "legacy": [],
    "credits": [],
    "node_memory": [],
    "meter_files": ["--largest"],
}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"^(?:model name|Model)\s*: (.+)$", info.read_text() if info.exists() else "", re.M)
    gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"{model[1] if model else platform.machine()}, {available_cores()} cores, {gigabytes:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )


def with_table(page: str, name: str, table: str) -> str:
    """Only what stands between the benchmark's two markers changes."""
    start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, _, rest = page.partition(start)
    if end not in rest:
        sys.exit(f"{PAGE} lacks the markers {start.strip()} and {end}")
    return f"{before}{start}\n{table.strip()}\n\n{rest[rest.index(end) :]}"


def measure(name: str) -> bool:
    """One that fails leaves its table as it was."""
    print(f"\n{name}", flush=True)
    began, command = time.perf_counter(), [sys.executable, "-m", f"benchmarks.{name}", *(USUAL | LONG)[name]]
    # One BLAS thread for both sides, as the feira command has.
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
    ran = subprocess.run(command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=environment)
    print(f"{ran.stdout}({time.perf_counter() - began:.0f} s)", flush=True)
    if ran.returncode == 0:
        source = f"`python -m benchmarks {name}`, {datetime.now(UTC):%Y-%m-%d}: {hardware()}."
        page = with_table(PAGE.read_text(encoding="utf-8"), name, f"{ran.stdout.strip()}\n\n{source}")
        PAGE.write_text(page, encoding="utf-8")
    return ran.returncode == 0


def main() -> None:
    known = [*USUAL, *LONG]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--all", action="store_true", help=f"also the long ones: {', '.join(LONG)}")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"there is no benchmark {unknown[0]}; choose from {', '.join(known)}")
    KEPT.mkdir(exist_ok=True)
    names = known if options.all else options.names or USUAL
    if failed := [name for name in names if not measure(name)]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
