"""What one column of a file proves about another, whatever their headers say."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from feira.files.meter.channel import Floats
from feira.files.meter.timeline import usual_step
from feira.files.meter.track import Track
from feira.files.zones import DAY, Seconds

MOST_TRACKS = 60  # Each is compared with each.
ENOUGH_ROWS = 50_000
_TAKEN_AND_MADE = [{"consumption", made} for made in ("export", "generation", "pv")]


def cross_check(tracks: list[Track]) -> None:
    """Sets `repeats` in each track that is another's running count, or its total over longer periods."""
    tracks = [track for track in tracks if not track.meaning.other][:MOST_TRACKS]
    for count in filter(_rises, tracks):
        beside = [t for t in tracks if np.array_equal(t.times.lines, count.times.lines)]
        for usage in beside:
            if not _rises(usage) and _may_be_one(count, usage) and _settle_by_count(count, usage, beside):
                break
    amounts = {track: _amounts(track) for track in tracks if not track.repeats}
    for total, track in permutations(amounts, 2):
        times, values = amounts[total]
        rises = np.diff(values, prepend=np.nan)  # Of a count that is read only now and then.
        opposed = {total.meaning.role, track.meaning.role} in _TAKEN_AND_MADE
        if track.repeats or opposed or not _may_be_one(total, track):
            continue
        if any(_sums_periods(times, own, *amounts[track]) for own in (values, rises)):
            total.repeats = track


def _may_be_one(one: Track, other: Track) -> bool:
    """Numbers can agree by chance, above all made-up ones. They do not overrule two plain names."""
    roles = {one.meaning.role, other.meaning.role} - {None, "consumption"}
    return len(roles) < 2 or ("generation" in roles and bool(roles & {"export", "pv"}))


def _forwards(track: Track) -> slice:
    return slice(None, None, -1 if track.times[:1].wall[0] > track.times[-1:].wall[0] else 1)


def _rises(track: Track) -> bool:
    changes = np.diff(track.values[_forwards(track)][:ENOUGH_ROWS])
    return bool((changes > 0).sum() > 3 + 15 * (changes < 0).sum())


def _settle_by_count(count: Track, usage: Track, beside: list[Track]) -> bool:
    """If a row's usage is the count's rise up to that row, times are ends; if from it, starts."""
    order = _forwards(count)
    rise, values = np.diff(count.values[order]), usage.values[order]
    fits = []
    for stamps, own in (("start", values[:-1]), ("end", values[1:])):
        both = (rise >= 0) & (own >= 0)
        if own[both].any() and rise[both].any():
            scale = np.median(own[both & (rise > 0)] / rise[both & (rise > 0)]) or 1.0
            fits.append((np.mean(np.abs(own - scale * rise)[both] > 0.05 * own[both].mean()), scale, stamps))
    if len(fits) < 2 or min(fits)[0] > 0.1:
        return False
    steady = max(fits)[0] < 0.3  # It fits either way, and any straight line fits it.
    if steady and {count.meaning.role, usage.meaning.role} in _TAKEN_AND_MADE:
        return False
    count.repeats, usage.cumulative = usage, False
    if count.meaning.role and usage.meaning.role in (None, "consumption"):
        usage.meaning = replace(usage.meaning, role=count.meaning.role)
    if steady:
        return True
    _, scale, stamps = min(fits)
    own, steps = values[1:] if stamps == "end" else values[:-1], np.diff(count.times.wall[order])
    blank = np.isnan(own) & (rise >= 0) & (steps <= np.median(steps))
    own[blank] = (scale * rise[blank]).round(6)
    # The count's opening or closing row belongs to no interval.
    edge = (0 if stamps == "end" else -1) if order.step == 1 else (-1 if stamps == "end" else 0)
    for track in (track for track in beside if not _rises(track)):
        track.times = replace(track.times, stamps=track.times.stamps or stamps)
        if np.isnan(track.values[edge]):
            track.keep(slice(1, None) if edge == 0 else slice(-1))
    return True


def _amounts(track: Track) -> tuple[Seconds, Floats]:
    """The values above zero, in order of time."""
    rows = np.flatnonzero(track.values > 0)[_forwards(track)][:ENOUGH_ROWS]
    rows = rows[np.argsort(track.times[rows].wall, kind="stable")]
    return track.times[rows].wall, track.values[rows]


def _sums_periods(times: Seconds, totals: Floats, fine_times: Seconds, fine: Floats) -> bool:
    """A total may stand at either end of its period, or in each of its rows."""
    new = np.diff(totals, prepend=0) != 0
    times, totals = times[new], totals[new]
    if not 0 < 2 * len(totals) <= len(fine):
        return False
    before = np.append(0, np.cumsum(fine))
    for rows in (np.searchsorted(fine_times, times), np.searchsorted(fine_times, times, "right")):
        for edges in (np.append(rows, len(fine)), np.append(0, rows)):
            summed = np.isclose(np.diff(before[edges]), totals, rtol=0.005) & (np.diff(edges) > 1)
            if summed.sum() > 0.6 * np.count_nonzero(np.diff(edges)):
                return True
    return False


def is_power_of(power: Track, energy: Track) -> bool:
    """Whether one is the other per hour, though neither may state a unit."""
    per_hour = 3600 / (usual_step(energy.times.wall) or DAY)
    alike = per_hour > 1 and len(power.values) == len(energy.values) and np.nanmax(energy.values) > 0.01
    return bool(alike and np.allclose(power.values / per_hour, energy.values, atol=0.001, equal_nan=True))


def by_day_only(clock: Seconds, values: Floats) -> bool:
    """Whether nothing flows in the dead of night, as with solar and export, and unlike any home's use."""
    night, sizes = (clock + 3600) % DAY < 4 * 3600, np.abs(np.nan_to_num(values))
    return bool(night.any() and sizes[night].mean() < 0.01 * sizes.mean())


def total_rows(track: Track) -> list[int]:
    """The rows that span others: by their stated length, or by being their sum under a time of theirs."""
    wall, lengths, values = track.times.wall, track.times.lengths, np.nan_to_num(track.values)
    if lengths is not None and lengths.max() > lengths.min():
        found = []
        for length in np.unique(lengths)[1:50]:
            rows, within = np.flatnonzero(lengths == length), np.sort(wall[2 * lengths <= length])
            spans = np.searchsorted(within, wall[rows] + length) > np.searchsorted(within, wall[rows])
            found += rows[spans].tolist()
        return found
    if np.diff(np.sort(wall)).all():
        return []
    day = track.times.days - track.times.days.min()
    halves = np.isclose(2 * values, np.bincount(day, values)[day], rtol=0.002)
    rows = np.flatnonzero((halves | np.isclose(2 * values, values.sum(), rtol=0.002)) & (values > 0))
    rows = rows[np.bincount(day, values > 0)[day[rows]] > 4]
    return [row for row in rows[:5000].tolist() if np.count_nonzero(wall == wall[row]) > 1]
