"""Of several tracks with one direction: which add up, and which say the same thing again."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feira.files.meter.evidence import ENOUGH_ROWS, by_day_only, is_power_of
from feira.files.meter.timeline import usual_step
from feira.files.meter.track import Track, concatenated, listed
from feira.files.tabular.units import POWER
from feira.files.text import quoted
from feira.files.zones import DAY


class Doubt(NamedTuple):
    """A choice among columns. Its advice names every column to be read, so it waits until all are known."""

    text: str
    instead: dict[str, list[Track]]  # By role: what would be read if the choice is wrong.
    fatal: bool = False


def number_twins(tracks: list[Track]) -> None:
    """Tracks with equal names get numbers, unless they continue each other, as sheets by month do."""
    by_name: dict[str, list[Track]] = {}
    for track in tracks:
        by_name.setdefault(track.name, []).append(track)
    for twins in by_name.values():
        for number, track in enumerate(twins if len(twins) > 1 and not take_turns(twins) else [], 1):
            track.twin = number


def without_repeats(role: str, tracks: list[Track], doubts: list[Doubt]) -> list[Track]:
    """Tariffs and phases add up. A total beside them, or power beside energy, is the same thing again."""
    if len(tracks) == 1 or take_turns(tracks):
        return tracks
    kinds = [_drawbacks(track) for track in tracks]
    tracks = [track for track, kind in zip(tracks, kinds, strict=True) if kind == min(kinds)]
    if len(tracks) > 2 and (total := sum_among(tracks)):
        return [total]
    extras = [track for track in tracks if track.meaning.extra]
    parts = [track for track in tracks if track.meaning.part and not track.meaning.extra and not track.twin]
    wholes = [track for track in tracks if track not in parts + extras]
    if not wholes or take_turns(parts + wholes):
        return tracks
    wholes = [track for track in wholes if np.nansum(np.abs(track.values))] or wholes
    wholes = [track for track in wholes if not any(is_power_of(track, other) for other in wholes)]
    whole = next((track for track in wholes if track.meaning.total), wholes[0])
    others = [track for track in wholes if not np.array_equal(track.values, whole.values, equal_nan=True)]
    if others and (whole.twin or not whole.meaning.total):
        if not whole.meaning.role or len(others) > 1 or whole.names[0] == others[0].names[0]:
            cause = f"{listed(parts + wholes)} could each be the {role.replace('consumption', 'import')}"
            busy, idle = sorted([whole, others[0]], key=rests)
            pair = len(tracks) == 2 and rests(idle) > max(rests(busy), bool(whole.meaning.role))
            doubts.append(Doubt(cause, {role: [busy], "export": [idle]} if pair else {}, fatal=True))
        else:
            text = (
                f"Used {quoted(whole.name)} and left out {listed(others)}, which seems to measure the same."
            )
            doubts.append(Doubt(text, {role: others + extras}))
    elif (rest := parts or others) and not _adds_up(rest, whole):
        doubts.append(Doubt(f"Used {quoted(whole.name)} and left out {listed(rest)}.", {role: rest + extras}))
    return [whole, *extras]


def rests(track: Track) -> int:
    """How like export it is: 2 if it is nothing at night, 1 if for much of the time, and else 0."""
    idle = np.mean(np.abs(np.nan_to_num(track.values)) <= 0.01 * np.nanmax(np.abs(track.values))) > 0.35
    return 2 if by_day_only(track.times.clock, track.values) else int(idle)


def sum_among(tracks: list[Track]) -> Track | None:
    """The track that is, row by row, the sum of the others."""
    if len({len(track.values) for track in tracks}) > 1:
        return None
    values = np.nan_to_num([track.values[:ENOUGH_ROWS] for track in tracks])
    largest = int(values.sum(axis=1).argmax())
    own, rounding = values[largest], 0.01 * np.abs(values[largest]).mean()
    fits = np.isclose(2 * own, values.sum(axis=0), rtol=0.002, atol=rounding)[values.any(axis=0)]
    return tracks[largest] if np.ptp(own) and fits.mean() > 0.95 else None


def joined(tracks: list[Track]) -> list[Track]:
    """Makes one track of registers that take turns, so that no interval is judged from a few rows."""
    first = tracks[0]
    kinds = {(t.meaning.unit, t.times.stamps, t.times.lengths is None, t.titles[:-1]) for t in tracks}
    if len(tracks) == 1 or len(kinds) > 1 or any(track.cumulative for track in tracks):
        return tracks
    # Columns that are blank by turns already have a row for every interval.
    if any(np.isnan(track.values).mean() > 0.1 for track in tracks) or not take_turns(tracks):
        return tracks
    whole = concatenated(tracks)
    one_sheet = all(track.titles == first.titles for track in tracks)
    order = np.argsort(whole.times.lines, kind="stable") if one_sheet else slice(None)
    labels = [name for track in tracks for name in track.names if not all(name in t.names for t in tracks)]
    names = (" + ".join(dict.fromkeys(labels)) or first.name,)
    return [replace(first, twin=0, names=names, times=whole.times[order], values=whole.values[order])]


def _adds_up(parts: list[Track], whole: Track) -> bool:
    return bool(np.isclose(sum(np.nansum(part.values) for part in parts), np.nansum(whole.values), 0.02))


def _drawbacks(track: Track) -> tuple[bool, ...]:
    """Worst first: totals of days, power, a running count, no unit."""
    said = track.meaning
    coarse = (usual_step(track.times.wall) or 0) > DAY / 2
    return coarse, said.unit in POWER or (said.power and not said.unit), bool(track.cumulative), not said.unit


def take_turns(tracks: list[Track]) -> bool:
    """Whether the tracks have values at different times, as a day and a night register do."""
    times = [np.sort(track.times.wall[~np.isnan(track.values)]) for track in tracks]
    times = [own[np.diff(own, prepend=-1) > 0] for own in times]
    shared = np.count_nonzero(np.diff(np.sort(np.concatenate(times))) == 0)
    return bool(shared <= min(0.01 * max(map(len, times)), 0.5 * min(map(len, times))))
