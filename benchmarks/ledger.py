"""Verifying and billing a year of 100 members: python -m benchmarks.ledger [--keep FILE]

Building the ledger takes minutes and is not timed. The floor is the ledger's signatures alone, on one core.
"""

import argparse
import json
import math
import random
import subprocess
import sys
import tempfile
import time
from datetime import date
from pathlib import Path
from typing import Any

from coordinator.cores import available_cores
from coordinator.ledger import Books, Ledger
from coordinator.settlement.terms import Terms
from protocol.charter import Charter
from protocol.evidence import Reading
from protocol.signing import Signer, verifies


def build(path: Path, members: int, days: int, slot_minutes: int) -> None:
    """Every member files every slot, and half of them export by day."""
    signer, keys = Signer.generate(), {f"home-{index:03}": Signer.generate() for index in range(members)}
    rules = {"name": "benchmark", "timezone": "UTC", "currency": "BRL", "tariff": {"buy": 0.73, "sell": 0.28}}
    charter = Charter.model_validate(
        {**rules, "id": "benchmark", "slot_minutes": slot_minutes, "coordinator_key": signer.public_key}
    )
    calendar, chance = charter.calendar, random.Random(0)
    start, draft = calendar.midnight(date(2025, 1, 1)), path.with_suffix(".building")
    draft.unlink(missing_ok=True)
    with Ledger.create(draft, charter, signer) as ledger:
        ledger.db.execute("PRAGMA synchronous = OFF")
        ledger.register({member: key.public_key for member, key in keys.items()})
        for slot in range(start, start + days * 86_400, calendar.slot_seconds):
            sun, readings = max(0.0, -math.cos(slot % 86_400 / 86_400 * math.tau)), []
            for index, (member, key) in enumerate(keys.items()):
                wh = round((chance.uniform(100, 1200) - index % 2 * 3000 * sun) * calendar.slot_hours)
                reading = Reading(member=member, slot=slot, import_wh=max(wh, 0), export_wh=max(-wh, 0))
                readings.append(reading.signed(charter.id, key))
            ledger.settle(slot, Terms.of(charter, slot, chance.randrange(280_000, 730_000)), readings, [])
    draft.rename(path)


def timed_feira(*arguments: object) -> tuple[float, dict[str, Any]]:
    start = time.perf_counter()
    command = [sys.executable, "-m", "feira", *map(str, arguments), "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - start, json.loads(output)


def seconds_per_signature(count: int = 20_000) -> float:
    signer, text = Signer.generate(), b"x" * 70
    signature, start = signer.sign(text), time.perf_counter()
    for _ in range(count):
        verifies(signer.public_key, text, signature)
    return (time.perf_counter() - start) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=100)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--slot-minutes", type=int, default=60)
    parser.add_argument("--keep", type=Path, help="build the ledger here, or use the one that is there")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = options.keep or Path(folder) / "ledger.db"
        if not path.exists():
            build(path, options.members, options.days, options.slot_minutes)
        verifying, audit = timed_feira("ledger", "verify", path)
        billing, bill = timed_feira("bill", path, "--out", Path(folder) / "bills")
        with Books(path) as books:
            signatures = audit["records"] + books.db.execute("SELECT count(*) FROM readings").fetchone()[0]
        megabytes = path.stat().st_size / 1e6
    case, floor = f"{len(bill['statements'])} members, {audit['slots']:,} slots", seconds_per_signature()
    seconds = verifying, billing, verifying + billing, signatures * floor
    print(f"| Ledger | Verify, {available_cores()} cores | Bill | Both | Signatures alone, one core | Size |")
    print("|---|---|---|---|---|---|")
    print(f"| {case} | {' | '.join(f'{part:.1f} s' for part in seconds)} | {megabytes:,.0f} MB |")


if __name__ == "__main__":
    main()
