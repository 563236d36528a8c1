"""Chooses the reader for a file, and accounts for what is missing from it."""

import re
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from feira.files.meter import nem12, tabular
from feira.files.meter.channel import Channel, added
from feira.files.meter.data import MeterData
from feira.files.meter.layout import Layout, find_layouts
from feira.files.meter.options import Inquiry, MeterOptions
from feira.files.meter.roles import ROLES, assign
from feira.files.meter.track import Track
from feira.files.tabular.dates import ABSENT
from feira.files.tabular.grid import Grid
from feira.files.tabular.sources import grids_of, is_long_table, read_content, read_grids, within_memory
from feira.files.text import counted, duration, quoted
from feira.files.zones import DAY, find_zone

MAX_YEARS = 50
NO_OPTIONS = MeterOptions()

Mask = NDArray[np.bool_]


def read_meter(
    path: str | Path, options: MeterOptions = NO_OPTIONS, *, default_timezone: str | None = None
) -> MeterData:
    """Reads a meter file of any layout. Local times are in `options.timezone`, or else `default_timezone`."""
    name = options.timezone or default_timezone
    inquiry = Inquiry(Path(path), options, find_zone(name) if name else None, zone_stated=bool(name))
    with within_memory(inquiry.path):
        return _understood(_read_tracks(inquiry), inquiry)


def _understood(tracks: list[Track], inquiry: Inquiry) -> MeterData:
    refuse_long_span(tracks, inquiry)
    channels, parts = assign(tracks, inquiry)
    zone_known = inquiry.zone_stated or inquiry.zone is None
    if inquiry.zone is None:  # Every time has its offset; show them all with the earliest one's.
        first = tracks[0].times.offset[tracks[0].times.days.argmin()]
        inquiry.zone = inquiry.own_zone or timezone(timedelta(seconds=0 if first == ABSENT else int(first)))
    listed = added(list(channels.values()))
    every = [part for group in parts.values() for part in group]
    main = max(every, key=lambda part: len(part.channel.kwh))
    step = main.step or int(np.median(main.channel.ends - main.channel.starts))
    regular = all(part.step for part in every)
    gaps, missing = _account_for_gaps(channels, listed, step, inquiry)
    if step > 3600 * 1.5:
        inquiry.warn(f"Values are {duration(step)} apart, so a simulation sees no pattern within that time.")
    if "pv" in channels and "import" in channels and not channels.keys() & {"load", "export"}:
        inquiry.warn("The file has import and solar but no export, so a simulation takes import as the load.")
    return MeterData(
        path=inquiry.path,
        format=inquiry.format,
        start=int(listed.starts[0]),
        end=int(listed.ends[-1]),
        interval_seconds=step,
        regular=regular,
        intervals=len(listed.kwh),
        channels=channels,
        parts=parts,
        zone=inquiry.zone,
        zone_known=zone_known,
        gaps=gaps,
        missing_intervals=missing,
        duplicates=inquiry.duplicates,
        resets=inquiry.resets,
        warnings=inquiry.warnings,
        assumed=inquiry.assumed,
    )


def _read_tracks(inquiry: Inquiry) -> list[Track]:
    path, sheet = inquiry.path, inquiry.options.sheet
    content = None if is_long_table(path) else read_content(path)
    if isinstance(content, str) and _is_feed(content):
        from feira.files.meter import green_button  # Needs the coordinator extra.

        return green_button.read_tracks(content, inquiry)
    grids = list(filter(len, read_grids(path) if content is None else grids_of(content, path, sheet)))
    del content
    if grids and nem12.recognises(grids[0]):
        return nem12.read_tracks(grids[0], inquiry)
    return [track for layout in layouts_of(grids, inquiry) for track in tabular.read_tracks(layout, inquiry)]


def layouts_of(grids: list[Grid], inquiry: Inquiry) -> list[Layout]:
    if not grids:
        raise inquiry.error("the file is empty", "Download it again.")
    layouts = [layout for grid in grids for layout in find_layouts(grid)]
    if layouts:  # A cover sheet may have a date or two, but no table.
        last = [layout for layout in layouts if layout.grid.sheet == layouts[-1].grid.sheet]
        return [layout for layout in layouts if len(layout.grid) - layout.top > 12] or last
    grid = grids[0]
    if not any(re.match(r"[-+]?[\d.,]+$", cell) for cell in grid.row(len(grid) - 1)) and len(grid) < 30:
        raise inquiry.error("the file has no rows of dates and values", "Download a period that has data.")
    raise inquiry.error(
        f"no column holds dates; the last row is {quoted(', '.join(grid.row(len(grid) - 1)))}",
        "The file needs a column with times such as 2025-01-31 18:00, and one with values.",
        line=int(grid.lines[-1]),
    )


def _is_feed(text: str) -> bool:
    """XML with entities goes to the feed's reader too, which refuses it for that reason."""
    return text[:500].lstrip().startswith("<") and any(sign in text for sign in ("IntervalBlock", "<!ENTITY"))


def refuse_long_span(tracks: list[Track], inquiry: Inquiry) -> None:
    days = np.concatenate([track.times.days for track in tracks])
    if np.ptp(days) > MAX_YEARS * 366:
        lines = np.concatenate([track.times.lines for track in tracks])
        line = int(lines[np.abs(days - np.median(days)).argmax()])
        raise inquiry.error(
            f"the dates span more than the limit of {MAX_YEARS} years", "Check this date.", line=line
        )


def _account_for_gaps(
    channels: dict[str, Channel], listed: Channel, step: int, inquiry: Inquiry
) -> tuple[int, int]:
    """Counts the gaps and the intervals in them, and says what is done about them."""
    filling = (
        "Totals leave them out; a simulation fills them with the mean of the nearby days at the same time."
    )
    starts, ends = listed.holes(listed.starts[0], listed.ends[-1])
    gaps, missing = len(starts), int(np.maximum(np.rint((ends - starts) / step), 1).sum())
    if gaps:
        longest = (ends - starts).argmax()
        inquiry.warn(
            f"{counted(gaps, 'gap')} with {counted(missing, 'missing interval')}; the longest lasts "
            f"{duration(ends[longest] - starts[longest])} from {inquiry.when(starts[longest])}. {filling}"
        )
    known = ~np.isnan(listed.kwh)
    edges = np.append(listed.starts, listed.ends[-1])
    for role, channel in list(channels.items()) if len(channels) > 1 else []:
        absent = known & (channel.covered(edges) < 0.5)
        zero = _meant_as_zero(role, channels, absent, listed)
        for chosen, outcome in ((zero, "These count as zero."), (absent & ~zero, filling)):
            if chosen.any():
                text = f"{ROLES[role]} has no value in {counted(chosen.sum(), 'interval')}, the first at "
                inquiry.warn(f"{text}{inquiry.when(listed.starts[chosen][0])}. {outcome}")
        if zero.any():
            channels[role] = added(
                [channel, Channel(listed.starts[zero], listed.ends[zero], np.zeros(zero.sum()))]
            )
        gaps += int(np.count_nonzero(np.diff((absent & ~zero).astype(int), prepend=0) == 1))
        missing += int(np.count_nonzero(absent & ~zero))
    if (count := inquiry.long_steps[0]) and step < DAY:
        gaps += count
        missing += int(np.maximum(np.rint((listed.ends - listed.starts) / step) - 1, 0).sum())
        inquiry.warn(
            f"{counted(count, 'gap')} between readings, the longest of {duration(inquiry.long_steps[1])}. "
            "The meter went on counting, so the energy was spread evenly over each."
        )
    return gaps, missing


def _meant_as_zero(role: str, channels: dict[str, Channel], absent: Mask, listed: Channel) -> Mask:
    """Many files write no zeros: solar is blank at night. And there is none before the panels went up."""
    zeros_unwritten = absent.mean() > 0.05 and not (channels[role].kwh == 0).any()
    if role in ("export", "pv"):
        before_first = np.cumsum(~np.isnan(listed.kwh) & ~absent) == 0
        return np.asarray(absent & (before_first | zeros_unwritten | (not channels[role].total)))
    # A home draws nothing only while it has energy of its own, and not for a whole day.
    own_energy = any(channels[own].total for own in channels.keys() & {"export", "pv"})
    if role == "load" or not (zeros_unwritten and own_energy):
        return np.zeros_like(absent)
    run = np.cumsum(~absent)
    return np.asarray(absent & (np.bincount(run, absent * (listed.ends - listed.starts))[run] < DAY - 3600))
