"""From a track to kWh in each interval: order, duplicates, lengths and units."""

from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from feira.files.meter.channel import Channel, Floats
from feira.files.meter.counts import differences
from feira.files.meter.options import Inquiry
from feira.files.meter.timeline import (
    is_regular,
    lengths_from_spacing,
    midnight_as_end,
    reading_zone,
    stamps_are_ends,
    to_moments,
    usual_step,
)
from feira.files.meter.track import Track
from feira.files.meter.words import meaning
from feira.files.tabular.units import POWER, UNITS
from feira.files.text import counted, duration, quoted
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


def measure(by_role: dict[str, list[Track]], inquiry: Inquiry) -> dict[str, list[Measured]]:
    """The tracks of a file share one clock, so what their times mean is settled for all of them at once."""
    by_role = {role: [oldest_first(track) for track in group] for role, group in by_role.items()}
    tracks = [track for group in by_role.values() for track in group]
    fullest = max(tracks, key=lambda track: len(track.values))
    step = step_of(fullest)
    if step is None:
        raise inquiry.error(
            f"{quoted(fullest.name)} has values for one moment only, so the interval is unknown",
            "Give at least two rows, each with its date and time.",
            line=int(fullest.times.lines[0]),
        )
    earliest = min(tracks, key=lambda track: (track.times.wall.min(), -len(track.values)))
    ends = not earliest.cumulative and stamps_are_ends(earliest.times, step, inquiry)
    zone = reading_zone(tracks, step, ends, inquiry)

    def one(track: Track) -> Measured:
        said = inquiry.options.stamps or track.times.stamps
        own_step = step_of(track) if len(track.values) > 12 or track.times.lengths is not None else None
        own_ends = not track.cumulative and (said == "end" if said else ends)
        return _measure(track, own_step or step, own_ends, zone, inquiry)

    return {role: list(map(one, group)) for role, group in by_role.items()}


def oldest_first(track: Track) -> Track:
    steps = np.diff(track.times.wall)
    order = slice(None, None, -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1)
    return replace(track, times=midnight_as_end(track.times[order]), values=track.values[order])


def step_of(track: Track) -> int | None:
    lengths = track.times.lengths
    return usual_step(track.times.wall) if lengths is None else int(np.sort(lengths)[len(lengths) // 2])


def _measure(track: Track, step: int, ends: bool, zone: tzinfo, inquiry: Inquiry) -> Measured:
    times, values, cumulative = track.times, track.values, bool(track.cumulative)
    moments, keep = to_moments(track, step, ends, zone, inquiry)
    if cumulative and times.lengths is not None:
        moments = moments + times.lengths  # A count beside an interval is read at its end.
    rows = _without_duplicates(track, np.flatnonzero(keep), moments, values, times.lines, inquiry)
    moments, values = moments[rows], values[rows]
    if cumulative:
        channel = differences(track, moments, values, inquiry)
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
    if power.max() <= PLAUSIBLE_KW:
        return
    spikes = power > max(PLAUSIBLE_KW, 100 * np.quantile(power[power > 0], 0.9, method="lower"))
    if spikes.any():
        inquiry.warn(
            f"{quoted(track.name)} has {counted(spikes.sum(), 'value')} far above the rest, up to "
            f"{power.max():,.0f} kW at {inquiry.when(channel.starts[power.argmax()])}; kept as written."
        )
