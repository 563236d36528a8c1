"""The files that a run leaves in its folder."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from feira.files.output import write_frame, write_json, write_text
from feira.testbed.comparing.hourly import hourly
from feira.testbed.comparing.standings import rank_runs
from feira.testbed.report.page import render_comparison, render_report
from feira.testbed.result import Result
from protocol.errors import InputError


def write_result(result: Result, folder: str | Path, *, language: str = "en") -> None:
    """Writes slots.csv, market.csv, summary.json, report.html, and the run's details if it kept them."""
    folder, report = Path(folder), render_report(result, language)
    for name, table in {"slots": result.slots, "market": result.market, **result.details}.items():
        write_frame(folder / f"{name}.csv", _as_written(table))
    write_text(folder / "report.html", report)
    write_json(folder / "summary.json", result.summary)


def comparison_summary(results: Mapping[str, Result], *, baseline: str | None = None) -> dict[str, Any]:
    """What `feira compare --json` prints. `baseline` is a label, or a label and ":alone" for no market."""
    standings = rank_runs({label: result.summary for label, result in results.items()}, baseline)
    chosen, runs = standings.baseline, []
    for label, run in standings.runs.items():
        against = {
            "cost": round(run.cost, 6),
            "saving": round(run.saving, 6),
            "savings": {member: round(saving, 6) for member, saving in run.savings.items()},
            "worse_off": list(run.losses),
            "investment": run.investment,
            "payback_years": run.payback_years and round(run.payback_years, 6),
            "extrapolated": run.extrapolated,
        }
        rank = standings.rank(label)
        runs.append({"label": label, "rank": rank, "against_baseline": against, **results[label].summary})
    cost = round(sum(next(iter(standings.runs.values())).before.values()), 6)
    return {
        "baseline": {"label": chosen.label, "alone": chosen.alone, "cost": cost} if chosen else None,
        "winner": standings.winner,
        "notes": standings.notes,
        "runs": runs,
    }


def write_comparison(
    results: Mapping[str, Result], folder: str | Path, *, language: str = "en", baseline: str | None = None
) -> None:
    """Writes hourly.csv, summary.json and report.html. Runs that kept details add those, and slots.csv."""
    folder, report = Path(folder), render_comparison(results, language, baseline)
    tables: dict[str, list[pd.DataFrame]] = {}
    for label, result in results.items():
        details = {"slots": result.slots, **result.details} if result.details else {}
        for name, table in {"hourly": hourly(result), **details}.items():
            # `feira auction` clears each scenario of such a table by itself.
            tables.setdefault(name, []).append(
                _as_written(table).assign(scenario=label)[["scenario", *table]]
            )
    for name, parts in tables.items():
        write_frame(folder / f"{name}.csv", pd.concat(parts))
    write_text(folder / "report.html", report)
    write_json(folder / "summary.json", comparison_summary(results, baseline=baseline))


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
