"""How long meter files take to read, beside pandas reading the same file and parsing its times.

pandas is the floor: it is told the delimiter, the decimal mark and the time format, and checks nothing.
Run: python -m benchmarks.meter_files [--largest]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from feira.files.meter import MeterOptions, read_meter
from feira.files.output import write_xlsx

ZONE = "Europe/Lisbon"
DAY_FIRST = "%d/%m/%Y %H:%M"
# The peak that the system reports for a new process may be its parent's; that in /proc is its own.
INSPECT = """import sys, feira.files.meter as meter
meter.read_meter(sys.argv[1], meter.MeterOptions(timezone=sys.argv[2])).summary()
print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"""


def invent(years: int, minutes: int) -> pd.DataFrame:
    times = pd.date_range("2014-01-01", periods=years * 365 * 1440 // minutes, freq=f"{minutes}min", tz=ZONE)
    values = np.random.default_rng(0).integers(0, 400, (2, len(times))) / 1000
    return pd.DataFrame({"timestamp": times, "load_kwh": values[0], "pv_kwh": values[1]})


def plain(path: Path, frame: pd.DataFrame) -> Callable[[], object]:
    stamps = np.datetime_as_string(frame.timestamp.dt.tz_convert(None).to_numpy(), unit="s", timezone="UTC")
    frame.assign(timestamp=stamps).to_csv(path, index=False)
    return lambda: pd.to_datetime(pd.read_csv(path).timestamp, format="ISO8601")


def utility(path: Path, frame: pd.DataFrame) -> Callable[[], object]:
    """Local times with the day first, decimal commas, a Windows code page and a row for each register."""
    local = frame.timestamp.dt.tz_localize(None).dt.strftime(DAY_FIRST)
    registers = [
        pd.DataFrame({"Data": local, "Registo": name, "Valor (kWh)": frame[column]})
        for name, column in (("Carga", "load_kwh"), ("Produção", "pv_kwh"))
    ]
    rows = pd.concat(registers).sort_index(kind="stable")
    rows.to_csv(path, index=False, sep=";", decimal=",", encoding="cp1252")
    return lambda: pd.to_datetime(
        pd.read_csv(path, sep=";", decimal=",", encoding="cp1252").Data, format=DAY_FIRST
    )


def workbook(path: Path, frame: pd.DataFrame) -> Callable[[], object]:
    local = frame.assign(timestamp=frame.timestamp.dt.tz_localize(None))
    write_xlsx(path, {"Data": (list(local.columns), local.itertuples(index=False))})
    return lambda: pd.read_excel(path)


def seconds(work: Callable[[], object], repeats: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def read_and_check(path: Path, frame: pd.DataFrame) -> None:
    data = read_meter(path, MeterOptions(timezone=ZONE))
    if (data.intervals, data.gaps) != (len(frame), 0) or not np.isclose(
        data.total("load") or 0, frame.load_kwh.sum()
    ):
        sys.exit(f"{path.name} was misread: {data.warnings}")


def peak_memory(path: Path) -> str:
    """In MB, of a process that only reads the file."""
    if sys.platform != "linux":
        return ""
    return f"{int(subprocess.check_output([sys.executable, '-c', INSPECT, path, ZONE])) * 1024 / 1e6:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", action="store_true", help="add files of five million rows")
    cases = [
        (plain, 1, 60),
        (plain, 1, 5),
        (plain, 10, 5),
        (utility, 1, 5),
        (utility, 10, 5),
        (workbook, 1, 5),
    ]
    cases += [(plain, 10, 1), (utility, 5, 1)] if parser.parse_args().largest else []
    print("| File | Years | Minutes | Intervals | feira, s | pandas, s | feira, µs per interval | Peak, MB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for write, years, minutes in cases:
            path, frame = (
                Path(folder) / ("meter.xlsx" if write is workbook else "meter.csv"),
                invent(years, minutes),
            )
            floor, repeats = write(path, frame), 1 if minutes == 1 or write is workbook else 3
            ours, theirs = seconds(partial(read_and_check, path, frame), repeats), seconds(floor, repeats)
            figures = f"{len(frame):,} | {ours:.2f} | {theirs:.2f} | {ours / len(frame) * 1e6:.1f}"
            print(f"| {write.__name__} | {years} | {minutes} | {figures} | {peak_memory(path)} |", flush=True)


if __name__ == "__main__":
    main()
