"""From written times to UTC, through both changes of the clocks; and the length of each interval."""

from dataclasses import replace
from datetime import UTC, timedelta, timezone, tzinfo
from functools import partial
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from feira.files.meter.options import Inquiry, settle_with
from feira.files.meter.track import Times, Track
from feira.files.tabular.dates import ABSENT
from feira.files.text import duration
from feira.files.zones import DAY, Seconds, offsets, to_utc

# One zone for each common rule of summer time.
_RULES = [
    "Europe/Berlin", "Europe/Lisbon", "Europe/Athens", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Sao_Paulo", "America/Santiago",
]  # fmt: skip
RUN = 12  # So many equal steps in a row are a change of interval, and not gaps.


def usual_step(moments: Seconds) -> int | None:
    steps = np.diff(np.sort(moments))
    sizes, counts = np.unique(steps[steps > 0], return_counts=True)
    return int(sizes[counts.argmax()]) if len(sizes) else None


def midnight_as_end(times: Times) -> Times:
    """Some files end each day with 00:00 under that day's own date."""
    midnight = np.flatnonzero(times.clock[1:] == 0) + 1
    late = midnight[
        (times.days[midnight] == times.days[midnight - 1]) & (times.clock[midnight - 1] >= DAY - 3600)
    ]
    if not len(late) or len(late) < len(midnight) or times.clock[0] == 0:
        return times
    clock = times.clock.copy()
    clock[late] = DAY
    return replace(times, clock=clock)


def stamps_are_ends(times: Times, step: int, inquiry: Inquiry) -> bool:
    if said := inquiry.options.stamps or times.stamps:
        return said == "end"
    if step >= DAY - 3600:
        return False
    if times.clock.max() >= DAY and times.clock.min() > 0:
        return True
    rows = np.array([times.wall.argmin(), times.wall.argmax()])
    first, last = (int(time) for time in times.wall[rows])
    if inquiry.zone and (times.offset[rows] != ABSENT).all():
        # Times written in UTC may still cover whole local days.
        moments = times.wall[rows] - times.offset[rows]
        local = moments + offsets(moments, inquiry.zone)
        if first % DAY and local[0] % DAY in (0, step):
            first, last = (int(time) for time in local)
    # Downloads cover whole days, so one that opens an interval after midnight is stamped with ends.
    if first % DAY == 0 or last % DAY == DAY - step:
        return False
    if first % DAY == step and (last % DAY == 0 or last - first >= DAY):
        text = f"The first time is {duration(step)} after midnight, so times were taken as ends of intervals."
        inquiry.assume(text, "stamps", "start")
        return True
    inquiry.assume("The file does not say so, but times were taken as starts of intervals.", "stamps", "end")
    return False


def reading_zone(tracks: list[Track], step: int, ends: bool, inquiry: Inquiry) -> tzinfo:
    """The zone of the times that carry no offset: the one given, unless the file ignores summer time."""
    local = [(track.times[rows], track.values[rows]) for track in tracks if (rows := _local(track)).any()]
    if not local:
        return UTC
    # The track with the most energy at night shows best what the clocks did.
    times, values = max(local, key=lambda pair: np.count_nonzero(np.nan_to_num(pair[1])))
    read = partial(_best_reading, times, _spare(times, values, step), step, ends)
    if inquiry.own_zone and inquiry.zone is None:
        inquiry.zone, inquiry.zone_stated = inquiry.own_zone, True
    if inquiry.zone is None:
        inquiry.zone = _likeliest_zone(times, values, step, ends)
        inquiry.assumed.add("timezone")
        advice = settle_with("timezone", "Europe/Lisbon", inquiry.table)
        inquiry.warn(
            f"The file names no time zone, so times are shown as written. Give yours as in {advice}."
        )
    # The zone that a file names wins, as an offset does, except over a choice to have no summer time.
    fixed = inquiry.options.timezone and inquiry.zone.utcoffset(None) is not None
    zone = inquiry.zone if fixed else inquiry.own_zone or inquiry.zone
    faults, moments, skipped = read(zone)
    if not faults or step > 3600 or not is_regular(np.sort(moments), step):
        return zone
    standard = timezone(timedelta(seconds=int(offsets(moments, zone).min())))
    if read(standard)[0] < faults:
        if (skipped & (np.nan_to_num(values) != 0)).any():
            text = f"Line {times.lines[skipped][0]} has a time that the clocks skipped in {zone}, so the "
            inquiry.assume(
                text + f"whole file was read as {standard}, without summer time.", "timezone", "UTC"
            )
            return standard
        if not skipped.any():
            text = (
                f"Times were read in {zone}, but the file does not repeat the hour when its clocks go back."
            )
            inquiry.assume(text, "timezone", str(standard))
    elif inquiry.zone_stated and not inquiry.own_zone:
        likeliest = _likeliest_zone(times, values, step, ends)
        if read(likeliest)[0] < faults:
            text = f"Times were read in {zone}, but the file's clocks change as those of {likeliest} do."
            inquiry.assume(text, "timezone", str(likeliest))
    return zone


def to_moments(
    track: Track, step: int, ends: bool, zone: tzinfo, inquiry: Inquiry
) -> tuple[Seconds, NDArray[np.bool_]]:
    """The moment of each row, and which rows to keep: not the empty ones for an hour that never was."""
    moments, local = track.times.wall - track.times.offset, _local(track)
    keep = np.ones(len(moments), dtype=bool)
    if local.any():
        empty = _spare(track.times[local], track.values[local], step)
        _, moments[local], skipped = _best_reading(track.times[local], empty, step, ends, zone)
        # Where the clocks jump at midnight, a day's value still belongs to that day.
        keep[local] = ~skipped | (step > 3600)
        if (wrong := ~keep[local] & ~empty).any() or not keep.any():
            cause = f"this time never happened in {zone}, because the clocks went forward"
            raise inquiry.ask(cause, "timezone", "UTC", line=int(track.times.lines[local][wrong.argmax()]))
    return moments, keep


def _local(track: Track) -> NDArray[np.bool_]:
    return np.asarray(track.times.offset == ABSENT)


def _spare(times: Times, values: NDArray[np.float64], step: int) -> NDArray[np.bool_]:
    """The rows that may stand for no time: empty ones, and a change of the clocks under its second label."""
    same = np.append(np.diff(values) == 0, False)
    twins = same & np.append(np.abs(np.diff(times.wall)) == 3600, False)
    return np.asarray((np.nan_to_num(values) == 0) | (twins & (step < 3600 or same.mean() < 0.1)))


def _best_reading(
    times: Times, empty: NDArray[np.bool_], step: int, ends: bool, zone: tzinfo
) -> tuple[int, Seconds, NDArray[np.bool_]]:
    """Files label the hours around a change of the clocks in three ways; this takes the smoothest.

    Returns the number of uneven steps, the moments, and which times never happened.
    """
    wall, shift = times.wall, step if ends else 0
    best = None
    for way in ("wall clock", "start plus interval", "since midnight"):
        if way == "wall clock":
            found, skipped = to_utc(wall, zone)
            twice = np.flatnonzero((np.diff(found) == 0) & (np.diff(wall) != 0) & (empty[1:] | empty[:-1]))
            skipped[np.where(empty[twice], twice, twice + 1)] = True
        elif way == "since midnight":
            found, skipped = to_utc(times.days * DAY, zone)[0] + times.clock, np.zeros(len(wall), dtype=bool)
            # A short day has no 24th hour; a table with a column for it leaves that empty.
            skipped = empty & (found - shift >= to_utc((times.days + 1) * DAY, zone)[0])
        elif shift:
            found, skipped = to_utc(wall - shift, zone)
            found += shift
        else:
            continue
        steps = np.diff(np.sort(found[~skipped]))
        faults = np.count_nonzero(steps != step) + np.count_nonzero(steps == 0)
        # A long day that closes at 24:00 by the wall clock has missed an hour, and not ended early.
        faults += bool(best and (wall.max() - shift + step) % DAY == 0 and found.max() < best[1].max())
        faults += 2 * np.count_nonzero(skipped & ~empty)
        if best is None or faults < best[0]:
            best = (int(faults), found, skipped)
        if not faults or step > 3600 or not is_regular(np.sort(found), step):
            break
    assert best is not None
    return best


def _likeliest_zone(times: Times, values: NDArray[np.float64], step: int, ends: bool) -> tzinfo:
    """A zone whose clocks change when the file's do; UTC if none fits better."""
    best: tzinfo = UTC
    times, empty = times[:600_000], np.nan_to_num(values[:600_000]) == 0  # Over a year of minutes.
    fewest = _best_reading(times, empty, step, ends, UTC)[0]
    for zone in map(ZoneInfo, _RULES if step <= 3600 else []):
        if fewest and (faults := _best_reading(times, empty, step, ends, zone)[0]) < fewest:
            best, fewest = zone, faults
    return best


def is_regular(moments: Seconds, step: int) -> bool:
    """Whether sorted moments lie on a grid, gaps and changes of interval aside."""
    steps = np.diff(moments)
    if step >= DAY - 3600:
        return bool(np.mean(np.abs(steps - DAY) <= 3600) > 0.5) if len(steps) else True
    grain = step if step % 300 else 300
    return not len(steps) or bool(np.mean(steps % grain == 0) >= 0.98)


def lengths_from_spacing(moments: Seconds, step: int, ends: bool) -> Seconds:
    """An interval reaches to the next stamp, unless that is further off than usual: then there is a gap."""
    steps = np.diff(moments)[:: -1 if ends else 1]
    if not len(steps):
        return np.array([step])
    if step >= DAY - 3600 or not is_regular(moments, step):
        typical = int(np.median(steps))
        typical = DAY if abs(typical - DAY) <= 3600 else typical
        reach = typical * 1.2 if step >= DAY - 3600 else max(2 * typical, 3600)
        lengths = np.append(np.where(steps <= reach, steps, typical), typical)
    else:
        starts = np.flatnonzero(np.diff(steps, prepend=0))
        runs = np.diff(starts, append=len(steps))
        steady = np.repeat(runs >= RUN, runs) | (steps == step)
        latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), steady.argmax()))
        lengths = np.append(np.minimum(steps, steps[latest]), steps[latest[-1]])
    return lengths[:: -1 if ends else 1]
