"""Settles which tracks are import, export, load and solar, and which only repeat others."""

from dataclasses import replace

import numpy as np

from feira.files.meter.channel import Channel, added
from feira.files.meter.energy import Measured, is_running_count, measure
from feira.files.meter.options import Inquiry, counted
from feira.files.meter.timeline import usual_step
from feira.files.meter.track import Track
from feira.files.meter.words import POWER, meaning
from feira.files.text import fold, quoted
from feira.files.zones import DAY

ROLES = ("import", "export", "load", "pv")
_OPPOSITE = {"import": "export", "export": "import", "load": "pv", "pv": "load"}


def assign(tracks: list[Track], inquiry: Inquiry) -> tuple[dict[str, Channel], dict[str, list[Measured]]]:
    """The channel of each role that the file has, and the parts that it is the sum of."""
    by_role = _asked(tracks, inquiry) if inquiry.options.columns else _named(tracks, inquiry)
    counts = {id(track): is_running_count(track) for group in by_role.values() for track in group}
    told = [count for count in counts.values() if count is not None]
    parts = {}
    for role, group in by_role.items():
        for track in group:
            if inquiry.options.readings:
                counts[id(track)] = inquiry.options.readings == "cumulative"
            elif counts[id(track)] is None:  # A register that stands still is of the same kind as the others.
                counts[id(track)] = any(told) if told else track.meaning.cumulative
        if not inquiry.options.columns:
            group = _without_repeats(role, group, counts, inquiry)
        parts[role] = [measure(track, bool(counts[id(track)]), inquiry) for track in _joined(group)]
    channels = {role: added([part.channel for part in group]) for role, group in parts.items()}
    names = _resolve(channels)
    parts = {names[role]: group for role, group in parts.items() if role in names}
    channels = {names[role]: channel for role, channel in channels.items() if role in names}
    for role in list(channels):
        _turn_negatives(role, channels, parts[role][0].name, inquiry)
    _doubt_direction(channels, parts, inquiry)
    return channels, parts


def _asked(tracks: list[Track], inquiry: Inquiry) -> dict[str, list[Track]]:
    by_role: dict[str, list[Track]] = {}
    for name, role in (inquiry.options.columns or {}).items():
        found = [track for track in tracks if name in (track.name, *track.names)]
        found = found or [track for track in tracks if fold(name) in map(fold, (track.name, *track.names))]
        if not found:
            raise inquiry.error(
                f"there is no column or register {quoted(name)}", f"There are {_listed(tracks)}."
            )
        by_role.setdefault(role, []).extend(track for track in found if not np.isnan(track.values).all())
    if not all(by_role.values()):
        raise inquiry.error("a chosen column has no values", "Choose another.")
    return by_role


def _named(tracks: list[Track], inquiry: Inquiry) -> dict[str, list[Track]]:
    usable = [track for track in tracks if not track.meaning.other and not np.isnan(track.values).all()]
    if not usable:
        cause = f"there are no values of electrical energy or power in {_listed(tracks)}"
        raise inquiry.error(cause, "Give the electricity meter's data.")
    by_role: dict[str, list[Track]] = {}
    unnamed = []
    for track in usable:
        in_titles = {meaning(title).role for title in track.titles if len(title) < 80} - {None}
        alone = not any(other.meaning.role for other in usable if other.titles == track.titles)
        role = track.meaning.role or (in_titles.pop() if alone and len(in_titles) == 1 else None)
        (by_role.setdefault(role, []) if role else unnamed).append(track)
    direction = inquiry.options.direction
    if direction and len(by_role) + bool(unnamed) == 1:
        return {direction: usable}
    if unnamed and not by_role.keys() & {"import", "consumption", "load", "net"}:
        # Beside "Returned energy", plain "Energy" is what came in.
        if not direction and "export" not in by_role:
            inquiry.assume(
                f"The file states no direction for {_listed(unnamed)}; it was taken as import from the grid.",
                "direction",
                "export",
            )
        by_role.setdefault(direction or "import", []).extend(unnamed)
    elif unnamed:
        inquiry.assume(
            f"Left out {_listed(unnamed)}, whose direction is not stated.", "columns", unnamed[0].name
        )
    elif direction:
        inquiry.warn("The file names several directions, so the direction given was not used.")
    if "net" in by_role and by_role.keys() & {"import", "consumption", "load"} and len(by_role) > 2:
        del by_role["net"]
    return by_role


def _without_repeats(
    role: str, tracks: list[Track], counts: dict[int, bool | None], inquiry: Inquiry
) -> list[Track]:
    """Tariffs and phases add up. A total beside them, or power beside energy, is the same thing again."""
    if len(tracks) == 1 or _take_turns(tracks):
        return tracks

    def kind(track: Track) -> tuple[bool, bool, bool]:
        coarse = (usual_step(track.times.days * DAY + track.times.clock) or DAY) > 3600 * 12 and len(
            track.values
        ) > 1
        power = track.meaning.unit in POWER or (track.meaning.power and not track.meaning.unit)
        return coarse, power, bool(counts[id(track)])

    best = min(map(kind, tracks))
    tracks = [track for track in tracks if kind(track) == best]
    extras = [track for track in tracks if track.meaning.extra]
    parts = [track for track in tracks if track.meaning.part and not track.meaning.extra]
    wholes = [track for track in tracks if not track.meaning.part and not track.meaning.extra]
    if not wholes or _take_turns(parts + wholes):
        return tracks
    whole = next((track for track in wholes if track.meaning.total), wholes[0])
    others = [track for track in wholes if not np.array_equal(track.values, whole.values, equal_nan=True)]
    if others and not whole.meaning.total:
        if not whole.meaning.role or len(others) > 1:
            cause = f"{_listed(wholes)} could each be the meter's {role.replace('consumption', 'import')}"
            raise inquiry.ask(cause, "columns", whole.names[-1])
        inquiry.assume(
            f"Used {quoted(whole.name)} and left out {_listed(others)}, which seems to measure the same.",
            "columns",
            others[0].names[-1],
        )
    elif (
        parts
        and not best[2]
        and not np.isclose(np.nansum(whole.values), sum(np.nansum(p.values) for p in parts), 0.02)
    ):
        inquiry.assume(
            f"Used {quoted(whole.name)} and left out {_listed(parts)}.", "columns", parts[0].names[-1]
        )
    return [whole, *extras]


def _take_turns(tracks: list[Track]) -> bool:
    """Whether the tracks have values at different times, as a day and a night register do."""
    times = [np.unique((t.times.days * DAY + t.times.clock)[~np.isnan(t.values)]) for t in tracks]
    return bool(np.count_nonzero(np.diff(np.sort(np.concatenate(times))) == 0) <= 0.01 * max(map(len, times)))


def _joined(tracks: list[Track]) -> list[Track]:
    """Makes one track of registers that take turns, so that its interval is not judged from a few rows."""
    first = tracks[0]
    alike = all(
        (t.meaning.unit, t.times.stamps, t.times.lengths is None, t.titles[:-1], bool(is_running_count(t)))
        == (first.meaning.unit, first.times.stamps, first.times.lengths is None, first.titles[:-1], False)
        for t in tracks[1:]
    )
    if len(tracks) == 1 or not alike or is_running_count(first) or not _take_turns(tracks):
        return tracks
    if any(np.isnan(track.values).mean() > 0.1 for track in tracks):
        return tracks  # They are columns side by side, each blank while another counts.
    fields = {
        name: np.concatenate([getattr(track.times, name) for track in tracks])
        for name in ("days", "clock", "offset", "lines", "lengths")
        if getattr(first.times, name) is not None
    }
    one_sheet = all(track.titles == first.titles for track in tracks)
    order = np.argsort(fields["lines"], kind="stable") if one_sheet else np.arange(len(fields["lines"]))
    # The first track is changed in place, since its caller knows it by identity.
    first.names = (" + ".join(dict.fromkeys(track.name for track in tracks)),)
    first.values = np.concatenate([track.values for track in tracks])[order]
    first.times = replace(first.times, **fields)[order]
    return [first]


def _resolve(channels: dict[str, Channel]) -> dict[str, str]:
    """A utility's "consumption" and "generation" are import and export; an inverter's are load and solar."""
    names = {role: role for role in channels if role in ROLES}
    made = next((role for role in ("generation", "pv") if role in channels), None)
    if "consumption" in channels and not {"import", "load"} <= names.keys():
        if "import" in names or "load" in names:
            names["consumption"] = "load" if "import" in names else "import"
        elif made and (_take_turns_by_day(channels["consumption"], channels[made]) is False):
            names["consumption"] = "load"
        else:
            names["consumption"] = "import"
            if made and "export" not in names:
                names[made] = "export"
    if "generation" in channels and "generation" not in names:
        at_the_meter = "import" in names.values() and "export" not in names.values()
        if (
            at_the_meter
            and _take_turns_by_day(channels.get("import") or channels["consumption"], channels["generation"])
            is not False
        ):
            names["generation"] = "export"
        elif "pv" not in names.values():
            names["generation"] = "pv"
    if "net" in channels and "import" not in names.values():
        names["net"] = "import"
    return names


def _take_turns_by_day(taken: Channel, made: Channel) -> bool | None:
    """A grid meter takes almost nothing while it sends most; a home goes on consuming. None if nothing is made."""
    edges = np.append(taken.starts, taken.ends[-1])
    used, sent = taken.energy(edges), np.abs(made.energy(edges))
    if sent.max() < 1e-9:
        return None
    sunny = sent >= np.median(sent[sent > 1e-9])
    return bool(np.mean(used[sunny] <= 0.05 * used.mean()) >= 0.5)


def _turn_negatives(role: str, channels: dict[str, Channel], name: str, inquiry: Inquiry) -> None:
    channel, opposite = channels[role], _OPPOSITE[role]
    negative = channel.kwh < 0
    if not negative.any():
        return
    if not (channel.kwh > 0).any() and (role in ("export", "pv") or opposite in channels):
        inquiry.warn(f"{quoted(name)} is written with minus signs, which were dropped.")
        channels[role] = replace(channel, kwh=np.abs(channel.kwh))
        return
    text = (
        f"{quoted(name)} has {counted(np.count_nonzero(negative), 'negative value')}, counted as {opposite}."
    )
    if len(channels) == 1 and not inquiry.options.direction and role == "import":
        inquiry.assume(text, "direction", opposite)
    else:
        inquiry.warn(text)
    turned = replace(channel, kwh=np.maximum(-channel.kwh, 0))
    channels[role] = replace(channel, kwh=np.maximum(channel.kwh, 0))
    if opposite not in channels:
        channels[opposite] = turned
    elif not np.isclose(turned.total, abs(channels[opposite].total), rtol=0.01):  # Else it is there already.
        channels[opposite] = added([channels[opposite], turned])


def _doubt_direction(
    channels: dict[str, Channel], parts: dict[str, list[Measured]], inquiry: Inquiry
) -> None:
    """Names mislead: "feed in" may mean into the house. So a file that takes nothing from the grid is queried."""
    if list(channels) == ["export"] and not (inquiry.options.direction or inquiry.options.columns):
        name = quoted(parts["export"][0].name)
        inquiry.assume(
            f"By its name, {name} was taken as export; the file has no import.", "direction", "import"
        )


def _listed(tracks: list[Track]) -> str:
    return ", ".join(quoted(track.name) for track in tracks[:8]) + (", ..." if len(tracks) > 8 else "")
