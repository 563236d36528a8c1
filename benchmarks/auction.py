"""The auction beside ASSUME and pymarket, and on a million orders: python -m benchmarks.auction [--prepare]

The first run installs each peer into an environment of its own. With --prepare it does no more.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.bench import KEPT, fastest, print_table, run, run_module, verdict
from coordinator.auction import Book, clear

PEERS = {
    "assume": ("ASSUME 0.6.0, `PayAsClearRole.clear`", ["assume-framework==0.6.0"]),
    "pymarket": ('pymarket 0.7.6, `Market.run("huang")`', ["pymarket==0.7.6", "pandas<3"]),
}


def environment(peer: str) -> Path:
    folder = KEPT / peer
    python, ready = folder / "bin" / "python", folder / "installed"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *PEERS[peer][1]]
        subprocess.run(install, check=True, stdout=sys.stderr)
        ready.touch()
    return python


def draw(count: int) -> Book:
    """An order from each agent, in Wh and millionths. About half of them trade."""
    random = np.random.default_rng(0)
    energy, price = random.integers(100, 5000, count), random.integers(100_000, 900_000, count)
    return Book(np.arange(count), random.random(count) < 0.5, energy, price)


def write(book: Book, path: Path) -> Path:
    with path.open("w") as file:
        file.write("agent,side,energy_kwh,price\n")
        for agent, buys, wh, price in zip(book.agent, book.buys, book.energy, book.price, strict=True):
            file.write(f"home-{agent:07},{'buy' if buys else 'sell'},{wh / 1e3:.3f},{price / 1e6:.6f}\n")
    return path


def beside_peers(folder: Path) -> Iterator[list[str]]:
    book = draw(10_000)
    ours, outcome = fastest(partial(clear, book), 5)
    path, times = write(book, folder / "orders.csv"), []
    for peer, (label, _) in PEERS.items():
        # ASSUME writes a log into the folder that it runs in.
        command = [environment(peer), "-PWignore", Path(__file__).with_name("auction_peers.py"), peer, path]
        answer = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
        seconds, price, kwh = json.loads(answer.splitlines()[-1])
        # Their rules differ from ours at the margin: by the last orders' prices, and by those orders.
        if abs(price - outcome.price / 1e6) > 1e-3 or abs(kwh - outcome.volume / 1e3) > 10:
            sys.exit(f"{peer} trades {kwh} kWh at {price}, and feira {outcome.volume} Wh at {outcome.price}")
        times.append(seconds)
        yield ["10,000", label, f"{seconds:.2f} s", "", ""]
    ratio = min(times) / ours
    target = verdict("100 times the faster peer", ratio >= 100)
    yield ["10,000", "feira, clearing", f"{ours * 1e3:.1f} ms, {ratio:,.0f} times faster", "", target]


def at_scale(folder: Path, count: int) -> Iterator[list[str]]:
    bare = run(sys.executable, "-c", f"from benchmarks.auction import clear_alone; clear_alone({count})")
    seconds, volume = json.loads(bare.output)
    whole = run_module("feira", "auction", write(draw(count), folder / "orders.csv"), "--json")
    if round(json.loads(whole.output)["volume_kwh"] * 1000) != volume:
        sys.exit("the command and the bare clearing differ")
    met = seconds < 2.5 and bare.megabytes < 1000
    target = verdict("about 2 s and under 1 GB", met) if count == 1_000_000 else ""
    yield [f"{count:,}", "feira, clearing", f"{seconds * 1e3:,.0f} ms", f"{bare.megabytes:,.0f} MB", target]
    label = "`feira auction --json`, from CSV"
    yield [f"{count:,}", label, f"{whole.seconds:.1f} s", f"{whole.megabytes:,.0f} MB", ""]


def clear_alone(count: int) -> None:
    seconds, outcome = fastest(partial(clear, draw(count)), 3)
    print(json.dumps([seconds, outcome.volume]))


def main() -> None:
    if sys.argv[1:] == ["--prepare"]:
        for peer in PEERS:
            environment(peer)
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [*beside_peers(folder), *at_scale(folder, 100_000), *at_scale(folder, 1_000_000)]
    print_table(["Orders", "Cleared by", "Time", "Peak memory", "Target"], rows)


if __name__ == "__main__":
    main()
