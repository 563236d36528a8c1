"""Of several tracks with one direction: which add up, and which say the same thing again."""

from dataclasses import replace

import numpy as np

from feira.files.meter.options import Inquiry
from feira.files.meter.timeline import usual_step
from feira.files.meter.track import Track, listed
from feira.files.meter.words import POWER
from feira.files.text import quoted
from feira.files.zones import DAY


def without_repeats(role: str, tracks: list[Track], inquiry: Inquiry) -> list[Track]:
    """Tariffs and phases add up. A total beside them, or power beside energy, is the same thing again."""
    if len(tracks) == 1 or _take_turns(tracks):
        return tracks
    kinds = [_drawbacks(track) for track in tracks]
    tracks = [track for track, kind in zip(tracks, kinds, strict=True) if kind == min(kinds)]
    extras = [track for track in tracks if track.meaning.extra]
    parts = [track for track in tracks if track.meaning.part and not track.meaning.extra]
    wholes = [track for track in tracks if not track.meaning.part and not track.meaning.extra]
    if not wholes or _take_turns(parts + wholes):
        return tracks
    whole = next((track for track in wholes if track.meaning.total), wholes[0])
    others = [track for track in wholes if not np.array_equal(track.values, whole.values, equal_nan=True)]
    if others and not whole.meaning.total:
        if not whole.meaning.role or len(others) > 1 or whole.names[0] == others[0].names[0] != whole.name:
            cause = f"{listed(wholes)} could each be the {role.replace('consumption', 'import')}"
            raise inquiry.ask(cause, "columns", whole.names[-1])
        text = f"Used {quoted(whole.name)} and left out {listed(others)}, which seems to measure the same."
        inquiry.assume(text, "columns", others[0].names[-1])
    elif (rest := parts or others) and not _adds_up(rest, whole):
        inquiry.assume(
            f"Used {quoted(whole.name)} and left out {listed(rest)}.", "columns", rest[0].names[-1]
        )
    return [whole, *extras]


def joined(tracks: list[Track]) -> list[Track]:
    """Makes one track of registers that take turns, so that no interval is judged from a few rows."""
    first = tracks[0]
    kinds = {(t.meaning.unit, t.times.stamps, t.times.lengths is None, t.titles[:-1]) for t in tracks}
    if len(tracks) == 1 or len(kinds) > 1 or any(track.cumulative for track in tracks):
        return tracks
    # Columns that are blank by turns already have a row for every interval.
    if any(np.isnan(track.values).mean() > 0.1 for track in tracks) or not _take_turns(tracks):
        return tracks

    def together(field: str) -> np.ndarray:
        return np.concatenate([getattr(track.times, field) for track in tracks])

    times = replace(
        first.times,
        days=together("days"),
        clock=together("clock"),
        offset=together("offset"),
        lines=together("lines"),
        lengths=None if first.times.lengths is None else together("lengths"),
    )
    one_sheet = all(track.titles == first.titles for track in tracks)
    order = np.argsort(times.lines, kind="stable") if one_sheet else np.arange(len(times.lines))
    labels = [name for track in tracks for name in track.names if not all(name in t.names for t in tracks)]
    values = np.concatenate([track.values for track in tracks])
    names = (" + ".join(dict.fromkeys(labels)) or first.name,)
    return [replace(first, names=names, times=times[order], values=values[order])]


def _adds_up(parts: list[Track], whole: Track) -> bool:
    return bool(np.isclose(sum(np.nansum(part.values) for part in parts), np.nansum(whole.values), 0.02))


def _drawbacks(track: Track) -> tuple[bool, ...]:
    """Worst first: totals of days, power, a running count, no unit."""
    said = track.meaning
    coarse = (usual_step(track.times.wall) or 0) > DAY / 2
    return coarse, said.unit in POWER or (said.power and not said.unit), bool(track.cumulative), not said.unit


def _take_turns(tracks: list[Track]) -> bool:
    """Whether the tracks have values at different times, as a day and a night register do."""
    times = [np.sort(track.times.wall[~np.isnan(track.values)]) for track in tracks]
    times = [own[np.diff(own, prepend=-1) > 0] for own in times]
    shared = np.count_nonzero(np.diff(np.sort(np.concatenate(times))) == 0)
    return bool(shared <= 0.01 * max(map(len, times)))
