"""What benchmarks stand on: timing a function or a process, a broker, and the printed table."""

import io
import os
import resource
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "7a3be26"
KEPT = ROOT / "benchmarks" / ".peers"  # What is slow to make and is not timed. Git ignores it.


class Ran(NamedTuple):
    seconds: float
    megabytes: float  # At its peak.
    output: str


def released() -> Path:
    """The source of release 0.1, from this clone's history."""
    folder = KEPT / RELEASE
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, check=True, stdout=subprocess.PIPE
        ).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def run(*command: object, source: Path = ROOT) -> Ran:
    """A whole process. It counts as at least as large as we are when we start it."""
    # Either source keeps its bytecode, as an installed one does.
    settings = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    with subprocess.Popen(
        [*map(str, command)], stdout=subprocess.PIPE, text=True, cwd=source, env=settings
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}")
    return Ran(time.perf_counter() - start, megabytes(usage), output)


def run_module(module: str, *arguments: object, source: Path = ROOT) -> Ran:
    return run(sys.executable, "-m", module, *arguments, source=source)


def megabytes(usage: resource.struct_rusage) -> float:
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def fastest(
    work: Callable[[], T], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, T]:
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return min(seconds), result


def verdict(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


@asynccontextmanager
async def mosquitto() -> AsyncIterator[str]:
    """An open broker on loopback, tuned as `feira broker` tunes it, but without TLS. Yields its URL."""
    from broker.mosquitto import Mosquitto

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mosquitto.conf")
        path.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            "max_inflight_messages 200\nmax_queued_messages 100000\nlog_dest stderr\nlog_type error\n"
        )
        async with Mosquitto(path, "127.0.0.1", port):
            yield f"mqtt://127.0.0.1:{port}"
