"""A meter's running count: telling one from energy per interval, and taking its differences."""

import numpy as np

from feira.files.meter.channel import Channel, Floats
from feira.files.meter.options import Inquiry
from feira.files.meter.track import Track
from feira.files.tabular.units import POWER
from feira.files.text import counted, quoted
from feira.files.zones import Seconds


def mark_running_counts(tracks: list[Track], inquiry: Inquiry) -> None:
    """Settles `cumulative` in each track."""
    for track in tracks:
        if inquiry.options.readings:
            track.cumulative = inquiry.options.readings == "cumulative"
        elif track.cumulative is None:
            track.cumulative = track.meaning.unit not in POWER and _keeps_rising(track, inquiry)
    told = [track.cumulative for track in tracks if track.cumulative is not None]
    for track in tracks:
        if track.cumulative is None:  # A register that stands still is of the same kind as the others.
            track.cumulative = any(told) if told else track.meaning.cumulative


def _keeps_rising(track: Track, inquiry: Inquiry) -> bool | None:
    """None if the values never change."""
    values = track.values[np.argsort(track.times.wall, kind="stable")]
    values = values[~np.isnan(values)]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], int(np.count_nonzero(changes < 0))
    if not len(rises):
        return False if falls else None
    if track.meaning.running or (track.meaning.cumulative and not falls):
        return falls <= len(rises) / 3
    # Energy per interval falls about as often as it rises. A count falls only at a reset.
    level = np.median(values)
    high = level > 50 * np.median(rises) and (len(rises) >= 6 or level > 2000)
    if (high and falls <= max(len(rises) >= 3, len(rises) / 10)) or (
        len(rises) >= 24 and falls < len(rises) / 150
    ):
        if not track.meaning.cumulative:
            text = "The values keep rising, so they were taken as the meter's running count."
            inquiry.assume(text, "readings", "interval")
        return True
    if len(rises) >= 20 and falls < len(rises) / 5:
        text = (
            f"{quoted(track.name)} mostly rises, as a daily count does, but was taken as energy per interval."
        )
        inquiry.assume(text, "readings", "cumulative")
    return False


def differences(track: Track, moments: Seconds, counts: Floats, inquiry: Inquiry) -> Channel:
    name = quoted(track.name)
    moments, counts = moments[~np.isnan(counts)], counts[~np.isnan(counts)]
    if not track.meaning.running and (stray := _strays(counts)).any():
        inquiry.warn(
            f"Left out {counted(stray.sum(), 'stray reading')} of {name}, after which the count carries on; "
            f"the first is at {inquiry.when(moments[stray][0])}."
        )
        moments, counts = moments[~stray], counts[~stray]
    if len(counts) < 2:
        raise inquiry.error(f"{name} has fewer than two readings", "Give a longer period.")
    energy, seconds = np.diff(counts), np.diff(moments)
    power = (energy / seconds)[energy > 0]
    high = float(np.quantile(power, 0.9, method="lower")) if len(power) else 0.0
    resets = (energy < 0) | (energy > 1000 * high * np.maximum(seconds, 3600))
    if (energy < 0).sum() > len(energy) / 2:
        raise inquiry.ask(f"{name} mostly falls, so it is no running count", "readings", "interval")
    if resets.any():
        # A count that restarted from zero shows what was used since; a new meter's count shows nothing.
        restarted = (counts[1:] < counts[:-1] / 2) & (counts[1:] <= 3 * high * seconds)
        energy = np.where(restarted, counts[1:], np.where(resets, np.nan, energy))
        if np.isnan(energy).all():
            raise inquiry.error(f"{name} has no two readings between resets", "Give a longer period.")
        inquiry.resets += int(resets.sum())
        inquiry.warn(
            f"{name} has {counted(resets.sum(), 'meter reset')}, the first by "
            f"{inquiry.when(moments[1:][resets][0])}: {restarted.sum()} counted from zero, "
            f"{(resets & ~restarted).sum()} left as a gap."
        )
    if (long := seconds > 1.5 * np.median(seconds)).any():
        inquiry.long_steps = max(inquiry.long_steps, (int(long.sum()), int(seconds.max())))
    return Channel(moments[:-1], moments[1:], energy)


def _strays(counts: Floats) -> np.ndarray:
    """A logger that loses the meter writes zeros, or one wild value, and then carries on where it was."""
    stray = np.zeros(len(counts), dtype=bool)
    before, own, after = counts[:-2], counts[1:-1], counts[2:]
    stray[1:-1] = (after >= before) & ((own < before) | (own > after))
    stray[np.flatnonzero(stray[:-1] & stray[1:])] = False  # If either side of a fall will do, take the lower.
    nonzero = np.flatnonzero(counts)
    for index in np.flatnonzero((np.diff(nonzero) > 1) & (np.diff(counts[nonzero]) >= 0)):
        stray[nonzero[index] + 1 : nonzero[index + 1]] = True
    return stray
