"""A folder of meter files, which may come from different utilities."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from feira.files.meter.data import MeterData
from feira.files.meter.options import MeterOptions, OpenQuestion
from feira.files.meter.reader import read_meter
from feira.files.text import plain, quoted
from protocol.errors import InputError

METER_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xml", ".zip", ".gz", ".nem12"}
# These may well hold a member's data, so they are refused with advice instead of being passed over.
UNREADABLE_SUFFIXES = {".xls", ".ods", ".numbers"}


def meter_files(folder: Path, warn: Callable[[str], None]) -> list[Path]:
    if not folder.is_dir():
        raise InputError("there is no such folder", file=folder, remedy="Check its name.")
    files = []
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        results = path.name == "slots.csv" and (folder / "summary.json").exists()  # Of a run made here.
        if results or path.name.startswith((".", "~$")) or not path.is_file():
            continue
        about = plain(path.stem) in ("readme", "leiame", "leia-me", "notes", "license", "sources")
        if path.suffix.lower() in METER_SUFFIXES | UNREADABLE_SUFFIXES and not about:
            files.append(path)
        elif path.suffix.lower() != ".toml":
            warn(f"Left out {quoted(path.name)}, which is not a meter file (CSV, xlsx, XML or zip).")
    if not files:
        raise InputError(
            "the folder has no meter files",
            file=folder,
            remedy="Put one CSV, xlsx or XML file in it for each home.",
        )
    return files


def read_offering(path: Path, offered: MeterOptions, timezone: str) -> tuple[MeterData, dict[str, Any]]:
    """The data, and those of the offered options that the file needed."""
    spare = offered.model_dump(exclude_none=True)
    # No file asks for these: each has an answer of its own, which the user means to overrule.
    needed: dict[str, Any] = {
        name: spare.pop(name) for name in ("stamps", "sheet", "timezone") if name in spare
    }
    while True:
        try:
            data = read_meter(path, MeterOptions(**needed), default_timezone=timezone)
        except OpenQuestion as question:
            if question.option not in spare:
                raise
            needed[question.option] = spare.pop(question.option)
            continue
        if not data.assumed & spare.keys():
            return data, needed
        needed |= {name: spare.pop(name) for name in sorted(data.assumed & spare.keys())}
