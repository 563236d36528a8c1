"""What a meter file holds, once it is understood."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from feira.files.meter.channel import Channel, Floats
from feira.files.meter.energy import Measured
from feira.files.meter.roles import ROLES
from feira.files.zones import iso_time, offsets


@dataclass
class MeterData:
    path: Path
    format: str
    start: int  # Seconds since 1970, as is `end`.
    end: int
    interval_seconds: int  # The usual one, if they differ.
    regular: bool
    intervals: int
    channels: dict[str, Channel]  # By role: import, export, load, pv.
    parts: dict[str, list[Measured]]
    zone: tzinfo | None
    zone_known: bool  # If not, `zone` only stands for the changes of the clocks that the file shows.
    gaps: int
    missing_intervals: int
    duplicates: int
    resets: int
    warnings: list[str]
    assumed: set[str]  # The options that would settle what was assumed.

    def series(self, start: int, step_seconds: int, count: int) -> tuple[Floats, Floats]:
        """Load and solar in kWh for each step, with gaps filled. Import and export stand in where needed."""
        edges = start + np.arange(count + 1) * step_seconds
        if start < self.start or edges[-1] > self.end:
            raise ValueError(f"{self.path} does not cover {start} to {edges[-1]}")
        kwh = {role: channel.energy(edges) for role, channel in self._filled.items()}
        nothing = np.zeros(count)
        taken, sent = kwh.get("import", nothing), kwh.get("export", nothing)
        if "load" in kwh and "pv" in kwh:
            load, pv = kwh["load"], kwh["pv"]
        elif "load" in kwh:
            load, pv = kwh["load"], (kwh["load"] - taken + sent if "import" in kwh else sent)
        elif "pv" in kwh and "export" in kwh:
            load, pv = taken - sent + kwh["pv"], kwh["pv"]
        else:
            load, pv = taken, kwh.get("pv", sent)
        # A battery behind the meter can make the derived side negative. The net is what counts.
        load, pv = np.maximum(load, 0) - np.minimum(pv, 0), np.maximum(pv, 0) - np.minimum(load, 0)
        return load.round(9), pv.round(9)

    def longest_gap(self, start: int, end: int) -> tuple[int, int]:
        """The start and seconds of a span's longest stretch in which some direction has no values."""
        holes = (hole for c in self.channels.values() for hole in zip(*c.holes(start, end), strict=True))
        first, last = max(holes, key=lambda hole: hole[1] - hole[0], default=(start, start))
        return int(first), int(last - first)

    def total(self, role: str) -> float | None:
        """The measured kWh of import, export, load or pv; None if the file does not have it."""
        return round(self.channels[role].total, 6) if role in self.channels else None

    def average_day(self) -> dict[str, list[float]]:
        """The mean kW of each role in each local hour."""
        edges = np.arange(self.start // 900 * 900, self.end + 900, 900)
        hours = (edges[:-1] + offsets(edges[:-1], self.zone or UTC)) // 3600 % 24
        means = {}
        for role in filter(self.channels.__contains__, ROLES):
            energy = np.bincount(hours, self.channels[role].energy(edges), 24)
            seconds = np.bincount(hours, self.channels[role].covered(edges), 24)
            means[role] = (energy / np.maximum(seconds, 1) * 3600).round(4).tolist()
        return means

    def local_time(self, moment: int) -> str:
        return iso_time(moment, self.zone or UTC, with_offset=self.zone_known)

    def summary(self) -> dict[str, Any]:
        """What `feira meter inspect --json` prints."""
        minutes = self.interval_seconds / 60
        return {
            "format": self.format,
            "interval_minutes": (int(minutes) if minutes.is_integer() else minutes) if self.regular else None,
            "intervals": self.intervals,
            "start": self.local_time(self.start),
            "end": self.local_time(self.end),
            **{f"{role}_kwh": self.total(role) for role in ROLES},
            "gaps": self.gaps,
            "missing_intervals": self.missing_intervals,
            "duplicates": self.duplicates,
            "resets": self.resets,
            "columns": [
                {
                    "name": p.name,
                    "direction": role,
                    "unit": p.unit,
                    "readings": p.readings,
                    "stamps": p.stamps,
                }
                for role in ROLES
                for p in self.parts.get(role, [])
            ],
            "average_day_kw": self.average_day(),
            "assumed": sorted(self.assumed),
            "warnings": self.warnings,
        }

    @cached_property
    def _filled(self) -> dict[str, Channel]:
        return {role: channel.filled(self.start, self.end) for role, channel in self.channels.items()}
