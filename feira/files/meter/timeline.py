"""From written times to UTC, through both changes of the clocks; and the length of each interval."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from feira.files.dates import ABSENT
from feira.files.meter.options import Inquiry, duration
from feira.files.meter.track import Times
from feira.files.zones import DAY, Seconds, offsets, to_utc

# One zone for each common rule of summer time.
_RULES = [
    "Europe/Berlin", "Europe/Lisbon", "Europe/Athens", "America/New_York", "Australia/Sydney",
    "Pacific/Auckland", "America/Sao_Paulo", "America/Santiago",
]  # fmt: skip
_RUN = 12  # So many equal steps in a row are a change of interval, and not gaps.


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
    wall = times.days * DAY + times.clock
    first, last = int(wall.argmin()), int(wall.argmax())
    if times.offset[first] != ABSENT and inquiry.zone:
        moment = wall[first : first + 1] - times.offset[first]
        if (moment + offsets(moment, inquiry.zone))[0] % DAY == 0:
            return False
    # Downloads cover whole days, so one that opens an interval after midnight is stamped with ends.
    if wall[first] % DAY == step and wall[last] % DAY != DAY - step:
        opening = f"The first time is {duration(step)} after midnight"
        if wall[last] % DAY == 0 or wall[last] - wall[first] >= DAY:
            inquiry.assume(
                f"{opening}, so times were taken as the ends of their intervals.", "stamps", "start"
            )
            return True
        inquiry.assume(f"{opening}; times were taken as the starts of their intervals.", "stamps", "end")
    return False


def to_moments(
    times: Times, values: NDArray[np.float64], step: int, ends: bool, inquiry: Inquiry
) -> tuple[Seconds, NDArray[np.bool_]]:
    """The moment of each row, and which rows to keep: not the empty ones for an hour that never was."""
    moments = times.days * DAY + times.clock - times.offset
    keep, local = np.ones(len(moments), dtype=bool), times.offset == ABSENT
    if not local.any():
        return moments, keep
    times, empty = times[local], np.nan_to_num(values[local]) == 0
    shift = step if ends and step <= 3600 else 0
    if inquiry.zone is None:
        inquiry.zone = _likeliest_zone(times, empty, step, shift)
        inquiry.assume(
            "The file names no time zone, so times are shown as written.", "timezone", "Europe/Lisbon"
        )
    faults, found, skipped = _best_reading(times, empty, step, shift, inquiry.zone)
    if (skipped & ~empty).any():
        row = int((skipped & ~empty).argmax())
        standard = _standard_time(inquiry.zone, int(found[row]))
        inquiry.assume(
            f"Line {times.lines[row]} has a time that the clocks skipped in {inquiry.zone}, so the whole file "
            f"was read as {standard}, without summer time.",
            "timezone",
            "UTC",
        )
        faults, found, skipped = _best_reading(times, empty, step, shift, standard)
    elif faults and step <= 3600 and inquiry.zone_stated:
        likeliest = _likeliest_zone(times, empty, step, shift)
        if likeliest is not UTC and _best_reading(times, empty, step, shift, likeliest)[0] < faults - 1:
            inquiry.assume(
                f"Times were read in {inquiry.zone}, but the file's clocks change as those of {likeliest} do.",
                "timezone",
                str(likeliest),
            )
    moments[local], keep[local] = found, ~skipped
    return moments, keep


def _best_reading(
    times: Times, empty: NDArray[np.bool_], step: int, shift: int, zone: tzinfo
) -> tuple[int, Seconds, NDArray[np.bool_]]:
    """Files label the hours around a change of the clocks in three ways. Takes the one that runs smoothest."""
    wall = times.days * DAY + times.clock
    best = None
    for way in ("wall clock", "start plus interval", "since midnight"):
        if way == "wall clock":
            found, skipped = to_utc(wall, zone)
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
        faults += 2 * np.count_nonzero(skipped & ~empty)
        if best is None or faults < best[0]:
            best = (int(faults), found, skipped)
        if not faults or step > 3600:
            break
    assert best is not None
    return best


def _likeliest_zone(times: Times, empty: NDArray[np.bool_], step: int, shift: int) -> tzinfo:
    """A zone whose clocks change when the file's do; UTC if none fits better."""
    best: tzinfo = UTC
    times, empty = times[:600_000], empty[:600_000]  # Over a year of minutes.
    fewest = _best_reading(times, empty, step, shift, UTC)[0]
    for zone in map(ZoneInfo, _RULES):
        if fewest and (faults := _best_reading(times, empty, step, shift, zone)[0]) < fewest:
            best, fewest = zone, faults
    return best


def _standard_time(zone: tzinfo, change: int) -> tzinfo:
    return timezone(datetime.fromtimestamp(change - 2 * DAY, zone).utcoffset() or timedelta())


def is_regular(moments: Seconds, step: int) -> bool:
    """Whether sorted moments lie on a grid, gaps and changes of interval aside."""
    steps = np.diff(moments)
    if step >= DAY - 3600:
        return bool(np.mean(np.abs(steps - DAY) <= 3600) > 0.5) if len(steps) else True
    grain = step if step % 300 else 300
    return not len(steps) or bool(np.mean(steps % grain == 0) >= 0.98)


def lengths_from_spacing(moments: Seconds, step: int, ends: bool) -> Seconds:
    """Each interval reaches to the next stamp, unless that is further than those around it: then it is a gap."""
    steps = np.diff(moments)[:: -1 if ends else 1]
    if not len(steps):
        return np.array([step])
    if step >= DAY - 3600 or not is_regular(moments, step):
        typical = int(np.median(steps))
        reach = typical * 1.2 if step >= DAY - 3600 else max(2 * typical, 3600)
        lengths = np.append(np.where(steps <= reach, steps, typical), typical)
    else:
        starts = np.flatnonzero(np.diff(steps, prepend=0))
        runs = np.diff(starts, append=len(steps))
        steady = np.repeat(runs >= _RUN, runs) | (steps == step)
        latest = np.maximum.accumulate(np.where(steady, np.arange(len(steps)), steady.argmax()))
        lengths = np.append(np.minimum(steps, steps[latest]), steps[latest[-1]])
    return lengths[:: -1 if ends else 1]
