"""Energy over time, on which resampling is exact: within an interval, power is taken to be steady."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from feira.files.zones import DAY, Seconds

FILL_FROM_DAYS = 7

Floats = NDArray[np.float64]


@dataclass
class Channel:
    """Sorted intervals that do not overlap. One that the file lists without a value has NaN."""

    starts: Seconds
    ends: Seconds
    kwh: Floats

    @property
    def total(self) -> float:
        return float(np.nansum(self.kwh))

    def energy(self, edges: Seconds) -> Floats:
        """The measured kWh between each edge and the next."""
        return self._between(np.nan_to_num(self.kwh), edges)

    def covered(self, edges: Seconds) -> Floats:
        """The measured seconds between each edge and the next."""
        return self._between(np.where(np.isnan(self.kwh), 0.0, self.ends - self.starts), edges)

    def _between(self, amounts: Floats, edges: Seconds) -> Floats:
        if np.array_equal(edges[:-1], self.starts) and np.array_equal(edges[1:], self.ends):
            return amounts
        before = np.concatenate([[0.0], np.cumsum(amounts)])
        index = np.maximum(np.searchsorted(self.starts, edges, side="right") - 1, 0)
        share = np.clip((edges - self.starts[index]) / (self.ends[index] - self.starts[index]), 0, 1)
        return np.asarray(np.diff(before[index] + share * amounts[index]))

    def holes(self, start: int, end: int) -> tuple[Seconds, Seconds]:
        """The starts and ends of a span's stretches without a value."""
        known = ~np.isnan(self.kwh)
        starts = np.append(start, self.ends[known]).clip(start, end)
        ends = np.append(self.starts[known], end).clip(start, end)
        return starts[ends > starts], ends[ends > starts]

    def filled(self, start: int, end: int) -> "Channel":
        """With every hole given the mean power at that time of day, within a week either side."""
        if not len(self.holes(start, end)[0]):
            return self
        grid = np.arange(start // DAY * DAY, (end // DAY + 1) * DAY + 1, 900)
        energy, seconds = self.energy(grid).reshape(-1, 96), self.covered(grid).reshape(-1, 96)
        days = np.arange(len(energy))
        first, last = np.maximum(days - FILL_FROM_DAYS, 0), np.minimum(days + FILL_FROM_DAYS + 1, len(days))
        sums = [np.vstack([np.zeros(96), np.cumsum(table, axis=0)]) for table in (energy, seconds)]
        near_energy, near_seconds = (table[last] - table[first] for table in sums)
        power = np.where(
            near_seconds > 0.5,
            near_energy / np.maximum(near_seconds, 0.5),
            energy.sum(axis=0) / np.maximum(seconds.sum(axis=0), 0.5),
        ).ravel()
        edges = _edges([self.starts, self.ends, grid[(grid > start) & (grid < end)], np.array([start, end])])
        missing = np.diff(edges) - self.covered(edges)
        return Channel(
            edges[:-1], edges[1:], self.energy(edges) + missing * power[(edges[:-1] - grid[0]) // 900]
        )


def added(channels: Sequence[Channel]) -> Channel:
    """The sum, which has a value wherever any of them has: the day's register rests at night."""
    if len(channels) == 1:
        return channels[0]
    first = channels[0]
    if all(np.array_equal(c.starts, first.starts) and np.array_equal(c.ends, first.ends) for c in channels):
        blank = np.all([np.isnan(c.kwh) for c in channels], axis=0)
        return replace(first, kwh=np.where(blank, np.nan, sum(np.nan_to_num(c.kwh) for c in channels)))
    edges = _edges([side for channel in channels for side in (channel.starts, channel.ends)])
    listed = sum(Channel(c.starts, c.ends, np.zeros(len(c.kwh))).covered(edges) for c in channels)
    known = sum(channel.covered(edges) for channel in channels)
    kwh = np.where(np.asarray(known) > 0.5, sum(channel.energy(edges) for channel in channels), np.nan)
    kept = np.asarray(listed) > 0.5
    return Channel(edges[:-1][kept], edges[1:][kept], kwh[kept])


def _edges(parts: list[Seconds]) -> Seconds:
    edges = np.sort(np.concatenate(parts), kind="stable")  # Merges sorted runs, which np.unique does not.
    return np.asarray(edges[np.append(True, np.diff(edges) > 0)])
