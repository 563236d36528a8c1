"""One series of a file, as it is written: before zones, units and directions are settled."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from feira.files.meter.words import Meaning
from feira.files.text import quoted
from feira.files.zones import DAY, Seconds


@dataclass
class Times:
    days: Seconds  # The written date, as days since 1970.
    clock: Seconds  # Seconds since that day's midnight.
    offset: Seconds  # From UTC; ABSENT for a local time.
    lines: Seconds
    lengths: Seconds | None = None  # Of each interval, if the file says.
    stamps: str | None = None  # "start" or "end", if the file says.

    @property
    def wall(self) -> Seconds:
        return self.days * DAY + self.clock

    def __getitem__(self, rows: NDArray[np.int64] | NDArray[np.bool_] | slice) -> "Times":
        days, lengths = self.days[rows], None if self.lengths is None else self.lengths[rows]
        return Times(days, self.clock[rows], self.offset[rows], self.lines[rows], lengths, self.stamps)


@dataclass(eq=False)
class Track:
    names: tuple[str, ...]  # Its column's header, then the labels of its rows.
    meaning: Meaning
    times: Times
    values: NDArray[np.float64]  # NaN where the cell is blank.
    titles: tuple[str, ...] = ()  # The cells above the header, and last the sheet's name.
    cumulative: bool | None = None  # If the format says.
    twin: int = 0  # Its number among the tracks that have the same names.
    repeats: "Track | None" = None  # The track of which this is the running count, or the totals.

    @property
    def name(self) -> str:
        return " / ".join(self.names) + (f" #{self.twin}" if self.twin else "")

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.values).all())

    def keep(self, rows: NDArray[np.int64] | slice) -> None:
        self.times, self.values = self.times[rows], self.values[rows]


def concatenated(tracks: list[Track]) -> Track:
    times = replace(tracks[0].times)
    for name in ("days", "clock", "offset", "lines", "lengths"):
        parts = [getattr(track.times, name) for track in tracks]
        setattr(times, name, None if any(part is None for part in parts) else np.concatenate(parts))
    return replace(tracks[0], times=times, values=np.concatenate([track.values for track in tracks]))


def listed(tracks: list[Track]) -> str:
    return ", ".join(quoted(track.name) for track in tracks[:8]) + (", ..." if len(tracks) > 8 else "")
