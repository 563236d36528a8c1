"""Between wall-clock times and UTC, for whole columns at once. Both are counted in seconds from 1970."""

import difflib
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
from numpy.typing import NDArray

from feira.files.text import fold, quoted
from protocol.errors import InputError

DAY = 86_400

Seconds = NDArray[np.int64]


def find_zone(name: str) -> tzinfo:
    """A zone by its name, such as Europe/Lisbon, or a fixed offset, such as UTC+10 or -03:00."""
    if fixed := re.fullmatch(r"(?:UTC|GMT)?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", name.strip(), re.IGNORECASE):
        offset = timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        names = sorted(available_timezones())
        known = {fold(zone.rpartition("/")[2]): zone for zone in names} | {fold(zone): zone for zone in names}
        close = difflib.get_close_matches(fold(name), known, 1, 0.75)
        raise InputError(
            f"there is no time zone {quoted(name)}",
            remedy=f"Did you mean {known[close[0]]}?" if close else "Give a name such as Europe/Lisbon.",
        ) from None


def zone_named_in(text: str) -> tzinfo | None:
    """The zone in a header such as "MTU (CET/CEST)" or "Time (America/Chicago)"."""
    if named := re.search(r"\b(CET|MEZ|EET|WET)\b", text):
        # With its summer time, unless the times themselves show that there is none.
        return ZoneInfo({"EET": "Europe/Athens", "WET": "Europe/Lisbon"}.get(named[1], "Europe/Brussels"))
    if named := re.search(r"\b(Eastern|Central|Mountain|Pacific) Standard Time \([ECMP]ST\)", text):
        return timezone(timedelta(hours=-5 - "ECMP".index(named[1][0])))
    named = re.search(r"[A-Z][a-z]+(?:/[A-Z][\w-]+)+", text)
    return ZoneInfo(named[0]) if named and named[0] in available_timezones() else None


def iso_time(moment: int, zone: tzinfo, *, with_offset: bool) -> str:
    local = datetime.fromtimestamp(moment, zone)
    return (local if with_offset else local.replace(tzinfo=None)).isoformat()


def offsets(utc: Seconds, zone: tzinfo) -> Seconds:
    """How far the zone's clocks are ahead of UTC at each moment."""

    def at(moment: int) -> int:
        offset = (datetime.fromtimestamp(0, UTC) + timedelta(seconds=moment)).astimezone(zone).utcoffset()
        return int(offset.total_seconds()) if offset else 0

    if not len(utc):
        return utc
    # No zone has changed its clocks and changed them back within five days.
    probes = range(int(utc.min()), int(utc.max()) + 5 * DAY, 5 * DAY)
    changes, values = [], [at(probes[0])]
    for probe in probes[1:]:
        if (offset := at(probe)) != values[-1]:
            before, after = probe - probes.step, probe
            while after - before > 1:
                middle = (before + after) // 2
                before, after = (before, middle) if at(middle) == offset else (middle, after)
            changes.append(after)
            values.append(offset)
    return np.array(values, dtype=np.int64)[np.searchsorted(changes, utc, side="right")]


def to_utc(wall: Seconds, zone: tzinfo) -> tuple[Seconds, NDArray[np.bool_]]:
    """The moments, and which of the times never happened because the clocks went forward.

    A time that happened twice is the earlier moment when the column first has it, and the later one after
    that; the reverse, if the column runs from newest to oldest.
    """
    before, after = offsets(wall - DAY, zone), offsets(wall + DAY, zone)
    utc, skipped = wall - before, np.zeros(len(wall), dtype=bool)
    near = np.flatnonzero(before != after)
    if not len(near):
        return utc, skipped
    early, late = utc[near], wall[near] - after[near]
    early_fits, late_fits = offsets(early, zone) == before[near], offsets(late, zone) == after[near]
    utc[near] = np.where(late_fits & ~early_fits, late, early)
    skipped[near] = ~early_fits & ~late_fits
    twice = near[early_fits & late_fits]
    steps = np.diff(wall)
    onward = -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1
    twice = twice[::onward]
    # The very moment of a change may be written in the old time, which the rows around it then show.
    for row in near[~early_fits & (offsets(early - 1, zone) == before[near])]:
        previous, following = (
            wall[at] - wall[row] if 0 <= at < len(wall) else DAY for at in (row - onward, row + onward)
        )
        if after[row] > before[row]:
            skipped[row] = not (3600 < following < DAY or (following == 3600 and -3600 < previous < 0))
        elif -3600 <= previous < 0 and -3600 <= following <= 0:
            unrepeated = np.count_nonzero(np.abs(wall[twice] - wall[row]) <= 3600) == 1
            utc[row] = wall[row] - (before if following < 0 or unrepeated else after)[row]
    for day in np.unique((wall[twice] + DAY // 2) // DAY):
        rows = twice[(wall[twice] + DAY // 2) // DAY == day]
        second = rows[_second_pass(wall[rows])]
        utc[second] = wall[second] - after[second]
    return utc, skipped


def _second_pass(wall: Seconds) -> NDArray[np.bool_]:
    """Which of the times within one repeated hour belong to its second passing."""
    back = np.flatnonzero(np.diff(wall) < 0)
    if len(back) == 1:
        return np.asarray(np.arange(len(wall)) > back[0])
    second = np.zeros(len(wall), dtype=bool)
    for time in np.unique(wall):
        rows = np.flatnonzero(wall == time)
        second[rows[(len(rows) + 1) // 2 :]] = True
    return second
