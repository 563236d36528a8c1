"""Writes the results of equilibrium and expansion studies: tables, and a tariff for a community file."""

import re
from pathlib import Path
from typing import Any

from coordinator.upstream.contracts.equilibrium import Equilibrium
from coordinator.upstream.contracts.legacy import LegacyEquilibrium
from coordinator.upstream.studies import About, EquilibriumStudy, ExpansionStudy
from feira.files.output import write_csv, write_json
from feira.files.text import read_bytes
from protocol.errors import InputError

Record = dict[str, Any]

_OUR_TARIFF = re.compile(rb"(#.*\n)?\[tariff\]\s+buy = .*\nsell = .*\s*")


def write_tables(study: EquilibriumStudy | ExpansionStudy, folder: Path) -> list[str]:
    """summary.json, and its lists as CSV files with its keys as columns. Returns the files' names."""
    summary = study.as_dict()
    points = summary["sweep"]["points"] if summary["sweep"] else []
    if isinstance(study, EquilibriumStudy):
        regimes = summary["regimes"]
        tables = {
            "agents.csv": [
                {**({"regime": one["regime"]} if regimes else {}), "agent": name, **agent}
                for one in regimes or [summary]
                for name, agent in one["agents"].items()
            ],
            "equilibria.csv": [{"regime": one["regime"]} | one for one in regimes]
            or [{key: summary[key] for key in vars(study.equilibrium)}],
            "iterations.csv": [{"regime": one["regime"], **row} for one in regimes for row in one["history"]],
            "sweep.csv": [
                point | {"contracted_mw": _each(point["agents"], "contracted_mw")} for point in points
            ],
        }
    else:
        designs = list(summary["designs"].values())
        tables = {
            "designs.csv": designs,
            "projects.csv": [
                {"design": one["design"], "plant": name, **project}
                for one in designs
                for name, project in one["projects"].items()
            ],
            "passes.csv": [
                {
                    "design": one["design"],
                    "pass": count,
                    **row,
                    "built_mw": _each(row["projects"], "built_mw"),
                }
                for one in designs
                for count, row in enumerate(one["passes"], 1)
            ],
            "sweep.csv": [point | {"built_mw": _each(point["projects"], "built_mw")} for point in points],
        }
    for name, records in tables.items():
        rows = [_flat(record) | {"generated": study.about.generated} for record in records]
        if rows:
            write_csv(folder / name, list(rows[0]), (list(row.values()) for row in rows))
        elif _is_ours(folder / name):
            # Left by an earlier run, it would pass for part of this one.
            (folder / name).unlink()
    write_json(folder / "summary.json", summary)
    return [*(name for name, records in tables.items() if records), "summary.json"]


def tariff_text(about: About, equilibrium: Equilibrium) -> str:
    """The regulated tariff with its charge; where there is no distributor, the contract price."""
    if equilibrium.verified is False or not getattr(equilibrium, "converged", True):
        raise InputError("the case reached no equilibrium, so there is no tariff to write")
    buy = equilibrium.contract_price if equilibrium.tariff is None else equilibrium.tariff
    if isinstance(equilibrium, LegacyEquilibrium):
        if equilibrium.tariff is None:
            raise InputError("the distributor has no load left, so there is no tariff to write")
        buy += equilibrium.charge["regulated"]
    source = "generated scenarios" if about.generated else "the case's scenarios"
    return (
        f"# {about.currency} per kWh, from {source}. Energy only: add network charges and taxes to buy.\n"
        "[tariff]\n"
        f"buy = {buy / 1000:.6f}\n"
        f"sell = {min(equilibrium.mean_spot, buy) / 1000:.6f}  # the mean spot price, at most buy\n"
    )


def check_tariff_file(path: Path) -> None:
    """Given the community file itself, we would replace all of it with its tariff."""
    if path.is_dir():
        raise InputError("this is a folder", file=path, remedy="Give the name of a file to write.")
    if path.is_file() and path.stat().st_size and not _OUR_TARIFF.fullmatch(read_bytes(path, 10**7)):
        remedy = "Write the tariff to a new file, and paste it in."
        raise InputError(
            "this file holds more than a tariff, and would be replaced", file=path, remedy=remedy
        )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(100_000).endswith(b",generated\n")


def _each(entries: dict[str, Record], key: str) -> Record:
    return {name: entry[key] for name, entry in entries.items()}


def _flat(record: Record) -> Record:
    """A range becomes two columns, and a figure by name one column each. Deeper parts stay in the JSON."""
    row = {}
    for key, value in record.items():
        if key.endswith("_interval"):
            stem = key.removesuffix("_interval")
            row[f"{stem}_low"], row[f"{stem}_high"] = value or (None, None)
        elif key in ("charge", "shares", "contracted_mw", "built_mw", "consumers_pay") and isinstance(
            value, dict
        ):
            row |= {f"{key}.{name}": one for name, one in value.items()}
        elif not isinstance(value, dict | list) and not key.startswith("period_"):
            row[key] = value
    return {key: round(value, 6) + 0.0 if isinstance(value, float) else value for key, value in row.items()}
