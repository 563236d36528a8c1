"""The files that a run leaves in its folder."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from feira.files.output import write_frame, write_json, write_text
from feira.testbed.report.page import render_comparison, render_report
from feira.testbed.result import Result
from protocol.errors import InputError


def write_result(result: Result, folder: str | Path, *, language: str = "en") -> None:
    """Writes slots.csv, market.csv, summary.json and report.html."""
    folder, report = Path(folder), render_report(result, language)
    write_frame(folder / "slots.csv", _as_written(result.slots))
    write_frame(folder / "market.csv", _as_written(result.market))
    write_text(folder / "report.html", report)
    write_json(folder / "summary.json", result.summary)


def comparison_summary(results: Mapping[str, Result]) -> dict[str, Any]:
    return {"runs": [{"label": label, **result.summary} for label, result in results.items()]}


def write_comparison(results: Mapping[str, Result], folder: str | Path, *, language: str = "en") -> None:
    """Writes summary.json and report.html."""
    write_text(Path(folder, "report.html"), render_comparison(results, language))
    write_json(Path(folder, "summary.json"), comparison_summary(results))


def _as_written(frame: pd.DataFrame) -> pd.DataFrame:
    codes, times = pd.factorize(frame["timestamp"])
    texts = {"timestamp": pd.Index([time.isoformat() for time in times])[codes]}
    # Always six decimals, and never 1e-05, which not every reader takes for a number.
    for name in frame.select_dtypes("float").columns:
        codes, values = pd.factorize(frame[name], use_na_sentinel=False)
        texts[name] = pd.Index([f"{value:.6f}" if value == value else "" for value in values])[codes]
    return frame.assign(**texts)


def check_folder(folder: Path) -> None:
    """Fail before a long run, not after it."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError("this is a file, not a folder", file=nearest, remedy="Give --out a folder.")


@contextmanager
def new_ledger(folder: Path, *, force: bool) -> Iterator[Path]:
    """Where a run keeps its books. An old ledger gives way only when asked, and only to a finished run."""
    path = folder / "ledger.db"
    if not path.exists():
        yield path
        return
    if (folder / "coordinator.key").exists():
        raise InputError("this is a real community's ledger", file=path, remedy="Choose another --out.")
    if not force:
        raise InputError(
            "a ledger is already there", file=path, remedy="Choose another --out, or replace it with --force."
        )
    draft = folder / "ledger.next.db"
    try:
        _remove_database(draft)
        yield draft
        _remove_database(path)
        draft.rename(path)
    finally:
        _remove_database(draft)


def _remove_database(path: Path) -> None:
    for suffix in ("-wal", "-shm", ""):
        path.with_name(path.name + suffix).unlink(missing_ok=True)
