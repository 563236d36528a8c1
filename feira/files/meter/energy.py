"""From a track to kWh in each interval: order, duplicates, running counts and units."""

from dataclasses import dataclass

import numpy as np

from feira.files.meter.channel import Channel, Floats
from feira.files.meter.options import Inquiry, counted, duration
from feira.files.meter.timeline import (
    is_regular,
    lengths_from_spacing,
    midnight_as_end,
    stamps_are_ends,
    to_moments,
    usual_step,
)
from feira.files.meter.track import Track
from feira.files.meter.words import POWER, UNITS, meaning
from feira.files.text import quoted
from feira.files.zones import DAY, Seconds

# Without a stated unit, kWh is assumed only if that gives a mean power that a home or a shop may have.
PLAUSIBLE_KW = 30


@dataclass
class Measured:
    """A channel, with how it was read."""

    name: str
    channel: Channel
    unit: str
    readings: str  # "interval" or "cumulative"
    stamps: str  # "start" or "end"
    step: int | None  # None if the times are irregular.


def is_running_count(track: Track) -> bool | None:
    """Whether the values are a meter's running count. None if they never change, and so cannot tell."""
    if track.cumulative is not None or track.meaning.unit in POWER:
        return bool(track.cumulative)
    order = np.argsort(track.times.days * DAY + track.times.clock, kind="stable")
    values = track.values[order][~np.isnan(track.values[order])]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], np.count_nonzero(changes < 0)
    if not len(rises):
        return None if not falls else False
    height = float(np.median(values) / np.median(rises))
    if track.meaning.running:
        return bool(falls <= len(rises) / 3)
    if not falls:
        return bool(track.meaning.cumulative or len(rises) >= 24 or height > 50)
    # Resets and the repeated hour make a few falls. Energy per interval falls about as often as it rises.
    return bool(
        falls <= max(1, len(rises) / 10) and len(rises) >= 3 and (height > 50 or falls < len(rises) / 150)
    )


def measure(track: Track, cumulative: bool, inquiry: Inquiry) -> Measured:
    times, values = track.times, track.values
    steps = np.diff(times.days * DAY + times.clock)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        times, values = times[::-1], values[::-1]
    times = midnight_as_end(times)
    step = usual_step(times.days * DAY + times.clock)
    if times.lengths is not None and not cumulative:
        step = int(np.sort(times.lengths)[len(times.lengths) // 2])
    if step is None:
        cause = f"{quoted(track.name)} has values for one moment only, so the interval is unknown"
        raise inquiry.error(
            cause, "Give at least two rows, each with its date and time.", line=int(times.lines[0])
        )
    ends = not cumulative and stamps_are_ends(times, step, inquiry)
    moments, keep = to_moments(times, values, step, ends, inquiry)
    if cumulative and times.lengths is not None:
        moments = moments + times.lengths  # A count beside an interval is read at its end.
    rows = _without_duplicates(track, np.flatnonzero(keep), moments, values, times.lines, inquiry)
    moments, values = moments[rows], values[rows]
    if cumulative:
        channel = _differences(track, moments, values, inquiry)
    else:
        moments, step = _without_jitter(moments, step)
        lengths = lengths_from_spacing(moments, step, ends) if times.lengths is None else times.lengths[rows]
        if ends:
            channel = Channel(np.maximum(moments - lengths, np.append(0, moments[:-1])), moments, values)
        else:
            channel = Channel(moments, np.minimum(moments + lengths, np.append(moments[1:], 2**62)), values)
    regular = is_regular(moments, step)
    lengths = channel.ends - channel.starts
    if regular and not cumulative and step < DAY - 3600 and lengths.min() != lengths.max():
        span = f"{duration(lengths.min())} to {duration(lengths.max())}"
        inquiry.warn(f"The interval varies from {span}; each value was spread over its own interval.")
    unit = _unit(track, channel, cumulative, inquiry)
    channel.kwh = channel.kwh * UNITS[unit] * (lengths / 3600 if unit in POWER else 1)
    _report_spikes(track, channel, inquiry)
    readings, stamps = "cumulative" if cumulative else "interval", "end" if ends else "start"
    step = DAY if abs(step - DAY) <= 3600 else step
    return Measured(track.name, channel, unit, readings, stamps, step if regular else None)


def _without_duplicates(
    track: Track, rows: Seconds, moments: Seconds, values: Floats, lines: Seconds, inquiry: Inquiry
) -> Seconds:
    """The rows in order of time. Of those for one moment, the last in the file that has a value."""
    rows = rows[np.argsort(moments[rows], kind="stable")]
    if np.diff(moments[rows]).all():
        return rows
    rows = rows[np.lexsort((lines[rows], ~np.isnan(values[rows]), moments[rows]))]
    repeated = np.flatnonzero(np.diff(moments[rows]) == 0)
    dropped, later = rows[repeated], rows[repeated + 1]
    clashes = later[(values[dropped] != values[later]) & ~np.isnan(values[dropped])]
    if len(clashes) > max(len(rows) / 5, 4):
        raise inquiry.error(
            f"{len(clashes):,} rows repeat a time with another value of {quoted(track.name)}, and no column "
            "tells them apart",
            "Give one meter's data, with the time of day in each row.",
            line=int(lines[clashes[0]]),
        )
    inquiry.duplicates = max(inquiry.duplicates, len(dropped))
    text = (
        f"Left out {counted(len(dropped), 'duplicate row')}; the first repeat is line {lines[later].min()}."
    )
    inquiry.warn(text)
    if len(clashes):
        inquiry.warn(
            f"{quoted(track.name)} has different values for the same time in {counted(len(clashes), 'row')}, "
            f"first at line {lines[clashes].min()}; the later value was kept."
        )
    return np.delete(rows, repeated)


def _without_jitter(moments: Seconds, step: int) -> tuple[Seconds, int]:
    """A logger that writes 10:15:03 means 10:15."""
    if step < 55 or not (moments % 60).any():
        return moments, step
    rounded = (moments + 30) // 60 * 60
    if np.abs(rounded - moments).max() > 15 or not np.diff(rounded).all():
        return moments, step
    return rounded, usual_step(rounded) or step


def _differences(track: Track, moments: Seconds, counts: Floats, inquiry: Inquiry) -> Channel:
    moments, counts = moments[~np.isnan(counts)], counts[~np.isnan(counts)]
    name = quoted(track.name)
    # A logger that loses the meter writes zero, or a stray value, and then carries on from where it was.
    stray = np.zeros(len(counts), dtype=bool)
    if len(counts) > 2 and not track.meaning.running:
        around = counts[2:] >= counts[:-2]
        stray[1:-1] = around & ((counts[1:-1] < counts[:-2]) | (counts[1:-1] > 2 * counts[2:]))
        nonzero = np.flatnonzero(counts)
        for index in np.flatnonzero((np.diff(nonzero) > 1) & (np.diff(counts[nonzero]) >= 0)):
            stray[nonzero[index] + 1 : nonzero[index + 1]] = True
    if stray.any():
        inquiry.warn(
            f"Left out {counted(np.count_nonzero(stray), 'stray reading')} of {name}, after which the count "
            f"carries on; the first is at {inquiry.when(moments[stray][0])}."
        )
        moments, counts = moments[~stray], counts[~stray]
    if len(counts) < 2:
        raise inquiry.error(f"{name} has fewer than two readings", "Give a longer period.")
    energy, seconds = np.diff(counts), np.diff(moments)
    power = energy / seconds
    high = float(np.quantile(power[power > 0], 0.9, method="lower")) if (power > 0).any() else 0.0
    resets = (energy < 0) | (energy > 100 * high * np.maximum(seconds, 3600))
    if resets.any():
        # A count that restarted from zero shows what was used since; a new meter's count shows nothing.
        restarted = (
            resets & (energy < 0) & (counts[1:] <= 3 * high * seconds) & (counts[1:] < counts[:-1] / 2)
        )
        energy = np.where(restarted, counts[1:], np.where(resets, np.nan, energy))
        count = int(np.count_nonzero(resets))
        inquiry.resets += count
        inquiry.warn(
            f"{name} has {counted(count, 'meter reset')}, the first at {inquiry.when(moments[1:][resets][0])}: "
            f"{np.count_nonzero(restarted)} counted from zero, {np.count_nonzero(resets & ~restarted)} left as gaps."
        )
    typical = float(np.median(seconds))
    if (long := seconds > 1.5 * typical).any():
        inquiry.long_steps = max(inquiry.long_steps, (int(np.count_nonzero(long)), int(seconds.max())))
    return Channel(moments[:-1], moments[1:], energy)


def _unit(track: Track, channel: Channel, cumulative: bool, inquiry: Inquiry) -> str:
    in_titles = {meaning(title).unit for title in track.titles if not meaning(title).other} - {None}
    stated = track.meaning.unit or (in_titles.pop() if len(in_titles) == 1 else None)
    unit, name = inquiry.options.unit or stated, quoted(track.name)
    if stated and unit != stated:
        inquiry.warn(f"The file gives {name} in {stated}; it was read as {unit}, as asked.")
    if unit in POWER and cumulative:
        raise inquiry.ask(f"{name} is a running count, which cannot be in {unit}", "unit", "kWh")
    if unit:
        return unit
    known = ~np.isnan(channel.kwh)
    values, hours = np.abs(channel.kwh[known]), np.sum((channel.ends - channel.starts)[known]) / 3600
    assumed = "kW" if track.meaning.power and not cumulative and "demand" not in track.name.lower() else "kWh"
    mean_kw = values.mean() if assumed == "kW" else values.sum() / hours
    if mean_kw > PLAUSIBLE_KW:
        cause = f"the file does not say whether {name} is in Wh, kWh, W or kW"
        raise inquiry.ask(cause, "unit", "W" if assumed == "kW" else "Wh")
    other = "Wh" if cumulative else "W" if assumed == "kW" else "kW"
    inquiry.assume(f"The file states no unit; values were taken as {assumed}.", "unit", other)
    return assumed


def _report_spikes(track: Track, channel: Channel, inquiry: Inquiry) -> None:
    power = np.abs(np.nan_to_num(channel.kwh)) / (channel.ends - channel.starts) * 3600
    if power.max() > PLAUSIBLE_KW:
        spikes = power > max(PLAUSIBLE_KW, 100 * np.quantile(power[power > 0], 0.9, method="lower"))
        if spikes.any():
            inquiry.warn(
                f"{quoted(track.name)} has {counted(np.count_nonzero(spikes), 'value')} far above the rest, up to "
                f"{power.max():,.0f} kW at {inquiry.when(channel.starts[power.argmax()])}; kept as written."
            )
