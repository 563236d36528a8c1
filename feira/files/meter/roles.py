"""Settles which tracks are import, export, load and solar."""

import re
from dataclasses import replace

import numpy as np

from feira.files.meter.channel import Channel, added
from feira.files.meter.counts import mark_running_counts
from feira.files.meter.energy import Measured, measure
from feira.files.meter.options import Inquiry, counted
from feira.files.meter.parts import joined, without_repeats
from feira.files.meter.track import Track, listed
from feira.files.meter.words import meaning
from feira.files.text import fold, quoted

ROLES = {"import": "Import", "export": "Export", "load": "Load", "pv": "Solar"}
_OPPOSITE = {"import": "export", "export": "import", "load": "pv", "pv": "load"}


def assign(tracks: list[Track], inquiry: Inquiry) -> tuple[dict[str, Channel], dict[str, list[Measured]]]:
    """The channel of each role that the file has, and the parts that it is the sum of."""
    options = inquiry.options
    by_role = _asked(tracks, inquiry) if options.columns else _named(tracks, inquiry)
    mark_running_counts([track for group in by_role.values() for track in group], inquiry)
    if not options.columns:
        by_role = {role: without_repeats(role, group, inquiry) for role, group in by_role.items()}
    parts = measure({role: joined(group) for role, group in by_role.items()}, inquiry)
    channels = {role: _sum(group, inquiry) for role, group in parts.items()}
    names = _resolve(channels)
    for role in parts.keys() - names.keys():
        name = parts[role][0].name
        inquiry.assume(f"Left out {quoted(name)}, which seems to repeat another column.", "columns", name)
    parts = {names[role]: group for role, group in parts.items() if role in names}
    channels = {names[role]: channel for role, channel in channels.items() if role in names}
    for role in parts:
        _turn_negatives(role, channels, parts[role][0].name, inquiry)
    if list(channels) == ["export"] and not (options.direction or options.columns):
        # Names mislead: to some, "feed in" is what flows into the house.
        text = f"By its name, {quoted(parts['export'][0].name)} was taken as export; the file has no import."
        inquiry.assume(text, "direction", "import")
    return channels, parts


def _asked(tracks: list[Track], inquiry: Inquiry) -> dict[str, list[Track]]:
    by_role: dict[str, list[Track]] = {}
    for name, role in (inquiry.options.columns or {}).items():
        found = [track for track in tracks if name in (track.name, *track.names)]
        found = found or [track for track in tracks if fold(name) in map(fold, (track.name, *track.names))]
        found = [track for track in found if not np.isnan(track.values).all()]
        if not found:
            cause = f"no column or register called {quoted(name)} has values"
            raise inquiry.error(cause, f"There are {listed(tracks)}.")
        by_role.setdefault(role, []).extend(found)
    return by_role


def _named(tracks: list[Track], inquiry: Inquiry) -> dict[str, list[Track]]:
    by_role: dict[str, list[Track]] = {}
    unnamed: list[Track] = []
    usable = _usable(tracks, inquiry)
    for track in usable:
        alone = not any(other.meaning.role for other in usable if other.titles == track.titles)
        role = track.meaning.role or (_role_in_titles(track, inquiry) if alone else None)
        (by_role.setdefault(role, []) if role else unnamed).append(track)
    direction = inquiry.options.direction
    if direction and len(by_role) + bool(unnamed) == 1:
        return {direction: usable}
    if unnamed and not by_role.keys() & {"import", "consumption", "load", "net"}:
        if not direction and "export" not in by_role:  # Beside "Returned energy", "Energy" is what came in.
            text = f"The file states no direction for {listed(unnamed)}; import from the grid was assumed."
            inquiry.assume(text, "direction", "export")
        by_role.setdefault(direction or "import", []).extend(unnamed)
    elif unnamed:
        text = f"Left out {listed(unnamed)}, for which no direction is stated."
        inquiry.assume(text, "columns", unnamed[0].name)
    elif direction:
        inquiry.warn("The file names several directions, so the direction given was not used.")
    if "import" in by_role and all("demand" in fold(track.name) for track in by_role.get("consumption", [])):
        by_role.pop("consumption", None)  # Beside import, demand is its power and not the home's load.
    if by_role.keys() & {"import", "consumption"} and by_role.keys() & {"export", "generation"}:
        by_role.pop("net", None)
    return by_role


def _usable(tracks: list[Track], inquiry: Inquiry) -> list[Track]:
    other = [track for track in tracks if track.meaning.other]
    empty = [track for track in tracks if not track.meaning.other and np.isnan(track.values).all()]
    usable = [track for track in tracks if not track.meaning.other and not np.isnan(track.values).all()]
    if not usable:
        cause = f"there are no values of electrical energy or power in {listed(tracks)}"
        raise inquiry.error(cause, "Give the electricity meter's data.")
    if other:
        inquiry.warn(f"Left out {listed(other)}: not the electricity that is traded.")
    if empty:
        inquiry.warn(f"Left out {listed(empty)}: no values.")
    return usable


def _role_in_titles(track: Track, inquiry: Inquiry) -> str | None:
    *titles, sheet = track.titles or ("",)
    # In a title, "exported" and "generated" mostly speak of the file itself.
    titles = [title for title in titles if not re.search("export|generat|gerad|produced", fold(title))]
    roles = {meaning(title).role for title in (*titles, sheet) if len(title) < 80} - {None, "net"}
    role = roles.pop() if len(roles) == 1 else None
    if role in ("load", "pv", "generation") and not inquiry.options.direction:
        text = f"By the file's title, {quoted(track.name)} was taken as {role.replace('pv', 'solar')}."
        inquiry.assume(text, "direction", "import")
    return role


def _sum(parts: list[Measured], inquiry: Inquiry) -> Channel:
    for part in parts if len(parts) > 1 else []:
        blank = np.isnan(part.channel.kwh)
        if 0 < blank.mean() < 0.1:  # More would be a tariff that rests.
            inquiry.warn(
                f"{quoted(part.name)} has {counted(blank.sum(), 'blank value')}, the first at "
                f"{inquiry.when(part.channel.starts[blank][0])}; the other registers count alone there."
            )
    return added([part.channel for part in parts])


def _resolve(channels: dict[str, Channel]) -> dict[str, str]:
    """A utility's "consumption" and "generation" are import and export; an inverter's are load and solar."""
    names = {role: role for role in channels if role in ROLES}
    made = next((role for role in ("generation", "pv") if role in channels), None)
    if "consumption" in channels and not {"import", "load"} <= names.keys():
        if "import" in names or "load" in names:
            names["consumption"] = "load" if "import" in names else "import"
        elif made and _flow_together(channels["consumption"], channels[made]):
            names["consumption"] = "load"
        else:
            names["consumption"] = "import"
            if made and "export" not in names:
                names[made] = "export"
    if "generation" in channels and "generation" not in names:
        lone_import = "import" in channels and "export" not in names.values()
        if lone_import and not _flow_together(channels["import"], channels["generation"]):
            names["generation"] = "export"
        elif "pv" not in names.values():
            names["generation"] = "pv"
    if "net" in channels and "import" not in names.values():
        names["net"] = "import"
    return names


def _flow_together(taken: Channel, made: Channel) -> bool:
    """A home goes on consuming while its panels make most; its grid meter then takes almost nothing."""
    edges = np.append(taken.starts, taken.ends[-1])
    used, sent = taken.energy(edges), np.abs(made.energy(edges))
    if sent.max() < 1e-9:
        return False
    sunny = sent >= np.median(sent[sent > 1e-9])
    return bool(np.mean(used[sunny] <= 0.05 * used.mean()) < 0.5)


def _turn_negatives(role: str, channels: dict[str, Channel], name: str, inquiry: Inquiry) -> None:
    channel, opposite = channels[role], _OPPOSITE[role]
    negative = channel.kwh < 0
    if not negative.any():
        return
    if not (channel.kwh > 0).any() and (role != "import" or opposite in channels):
        inquiry.warn(f"{quoted(name)} is written with minus signs, which were dropped.")
        channels[role] = replace(channel, kwh=np.abs(channel.kwh))
        return
    text = f"{quoted(name)} has {counted(negative.sum(), 'negative value')}, the first at "
    text += f"{inquiry.when(channel.starts[negative][0])}; counted as {ROLES[opposite].lower()}."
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
