"""Settles which tracks are import, export, load and solar."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from feira.files.meter.channel import Channel, added
from feira.files.meter.counts import mark_running_counts
from feira.files.meter.energy import Measured, measure
from feira.files.meter.evidence import cross_check, total_rows
from feira.files.meter.options import Inquiry
from feira.files.meter.parts import Doubt, joined, number_twins, rests, sum_among, without_repeats
from feira.files.meter.track import Track, listed
from feira.files.meter.words import meaning
from feira.files.text import counted, fold, quoted

ROLES = {"import": "Import", "export": "Export", "load": "Load", "pv": "Solar"}
_OPPOSITE = {"import": "export", "export": "import", "load": "pv", "pv": "load"}


def assign(tracks: list[Track], inquiry: Inquiry) -> tuple[dict[str, Channel], dict[str, list[Measured]]]:
    """The channel of each role that the file has, and the parts that it is the sum of."""
    options, doubts = inquiry.options, list[Doubt]()
    for track in tracks:
        if rows := total_rows(track):
            text = f"{counted(len(rows), 'row')} with the total of other rows"
            inquiry.warn(f"Left out {text}; the first is line {track.times.lines[rows].min()}.")
            track.keep(np.delete(np.arange(len(track.values)), rows))
    number_twins(tracks)
    if options.readings != "cumulative":
        cross_check(tracks)
    by_role = _asked(tracks, inquiry) if options.columns else _named(tracks, doubts, inquiry)
    mark_running_counts([track for group in by_role.values() for track in group], inquiry)
    if not options.columns:
        by_role = {role: without_repeats(role, group, doubts) for role, group in by_role.items()}
    if not by_role.keys() & {"generation", "pv"}:  # Then roles need no values, and the question comes first.
        _voice([doubt for doubt in doubts if doubt.fatal], by_role, _resolve(by_role, {}), inquiry)
    parts = measure({role: joined(group) for role, group in by_role.items()}, inquiry)
    channels = {role: _sum(group, inquiry) for role, group in parts.items()}
    names = _resolve(channels, channels)
    for role in sorted(parts.keys() - names.keys()):
        text = f"Left out {quoted(parts[role][0].name)}, which seems to repeat another column."
        doubts.append(Doubt(text, {"pv" if role == "generation" else "import": by_role[role]}))
    _voice(doubts, by_role, names, inquiry)
    parts = {names[role]: group for role, group in parts.items() if role in names}
    channels = {names[role]: channel for role, channel in channels.items() if role in names}
    for role in parts:
        _turn_negatives(role, channels, parts[role][0].name, inquiry)
    if list(names) in (["export"], ["generation"]) and not (options.direction or options.columns):
        # Names mislead: to some, "feed in" and "Lieferung" are what flows into the house.
        (role,), track = names.values(), by_role[min(names)][0]
        other = "export" if role == "pv" and rests(track) == 2 else "import"
        text = f"By its name, {quoted(track.name)} was taken as {ROLES[role].lower()}"
        inquiry.assume(f"{text}; the file has no import.", "direction", other)
    return channels, parts


def _voice(
    doubts: list[Doubt], by_role: dict[str, list[Track]], names: dict[str, str], inquiry: Inquiry
) -> None:
    for doubt in doubts:
        chosen = {names[role]: by_role[role] for role in names}
        chosen |= {names.get(role, role): group for role, group in doubt.instead.items()}
        advice = {track.name: role for role in ROLES for track in chosen.get(role, [])}
        if doubt.fatal:
            raise inquiry.ask(doubt.text, "columns", advice)
        inquiry.assume(doubt.text, "columns", advice)


def _asked(tracks: list[Track], inquiry: Inquiry) -> dict[str, list[Track]]:
    by_role: dict[str, list[Track]] = {}
    filled, asked = [track for track in tracks if not track.empty], inquiry.options.columns or {}
    for name, role in asked.items():
        found = [track for track in filled if name == track.name]
        found = found or [track for track in filled if name in (" / ".join(track.names), *track.names)]
        found = found or [t for t in filled if fold(name) in filter(None, map(fold, (t.name, *t.names)))]
        found = [track for track in found if track.repeats not in found]
        if not found:
            cause = f"no column or register called {quoted(name)} has values"
            raise inquiry.error(cause, f"There are {listed(tracks)}.")
        if len(found) > 1 and any(track.twin for track in found):
            advice = {found[0].name if key == name else key: str(value) for key, value in asked.items()}
            raise inquiry.ask(f"{quoted(name)} could be any of {listed(found)}", "columns", advice)
        by_role.setdefault(role, []).extend(track for track in found if track not in by_role[role])
    for group in by_role.values():
        total = sum_among(group) if len(group) > 2 else None
        again = [track for track in group if track.repeats in group or total not in (None, track)]
        if again:
            inquiry.warn(f"Left out {listed(again)}, which the other columns given count already.")
            group[:] = [track for track in group if track not in again]
    return by_role


def _named(tracks: list[Track], doubts: list[Doubt], inquiry: Inquiry) -> dict[str, list[Track]]:
    by_role: dict[str, list[Track]] = {}
    unnamed: list[Track] = []
    usable = [track for track in _usable(tracks, inquiry) if not track.repeats]
    for track in usable:
        alone = not any(other.meaning.role for other in usable if other.titles == track.titles)
        role = track.meaning.role or (_role_in_titles(track, inquiry) if alone else None)
        (by_role.setdefault(role, []) if role else unnamed).append(track)
    direction = inquiry.options.direction
    if direction and len(by_role) + bool(unnamed) == 1:
        return {direction: usable}
    if by_role.keys() == {"import", "consumption"} and _is_split_up(by_role, unnamed):
        text = f"{listed(by_role['import'])} is a part of {listed(by_role['consumption'])}"
        inquiry.warn(f"{text}, and there is no solar, so the whole was taken as the meter's import.")
        return {"import": by_role["consumption"]}
    if unnamed and not by_role.keys() & {"import", "consumption", "load", "net"}:
        if not direction and "export" not in by_role:  # Beside "Returned energy", "Energy" is what came in.
            text = f"The file states no direction for {listed(unnamed)}; import from the grid was assumed."
            inquiry.assume(text, "direction", "export")
        by_role.setdefault(direction or "import", []).extend(unnamed)
    elif unnamed:
        text = f"Left out {listed(unnamed)}, for which no direction is stated."
        doubts.append(Doubt(text, {"export" if rests(unnamed[0]) else "import": unnamed[:1]}))
    elif direction:
        inquiry.warn("The file names several directions, so the direction given was not used.")
    if "import" in by_role and all("demand" in fold(track.name) for track in by_role.get("consumption", [])):
        by_role.pop("consumption", None)  # Beside import, demand is its power and not the home's load.
    if by_role.keys() & {"import", "consumption"} and by_role.keys() & {"export", "generation"}:
        by_role.pop("net", None)
    return by_role


def _is_split_up(by_role: dict[str, list[Track]], others: list[Track]) -> bool:
    """An energy community divides what a meter drew into its own share and the rest, perhaps days later."""
    whole, rest = by_role["consumption"][0], by_role["import"][0]
    others = [track for track in others + by_role["consumption"][1:] if len(track.values) == len(rest.values)]
    known = ~np.isnan(rest.values)
    return len(whole.values) == len(known) and any(
        np.isclose(whole.values, rest.values + share, rtol=0.01, atol=0.002)[known].mean() > 0.95
        for share in (np.zeros(1), *(np.nan_to_num(track.values) for track in others))
    )


def _usable(tracks: list[Track], inquiry: Inquiry) -> list[Track]:
    other = [track for track in tracks if track.meaning.other]
    empty = [track for track in tracks if not track.meaning.other and track.empty]
    usable = [track for track in tracks if not track.meaning.other and not track.empty]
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
    said = [meaning(title) for title in (*titles, sheet) if len(title) < 80]
    roles = {one.role for one in said if not one.identifier} - {None, "net"}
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


def _resolve(roles: Collection[str], channels: dict[str, Channel]) -> dict[str, str]:
    """A utility's "consumption" and "generation" are import and export; an inverter's are load and solar."""
    names = {role: role for role in roles if role in ROLES}
    made = next((role for role in ("generation", "pv") if role in roles), None)
    if "consumption" in roles and not {"import", "load"} <= names.keys():
        if "import" in names or "load" in names:
            names["consumption"] = "load" if "import" in names else "import"
        elif made and _flow_together(channels["consumption"], channels[made]):
            names["consumption"] = "load"
        else:
            names["consumption"] = "import"
            if made and "export" not in names:
                names[made] = "export"
    if "generation" in roles and "generation" not in names:
        lone_import = "import" in roles and "export" not in names.values()
        if lone_import and not _flow_together(channels["import"], channels["generation"]):
            names["generation"] = "export"
        elif "pv" not in names.values():
            names["generation"] = "pv"
    if "net" in roles and "import" not in names.values():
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
