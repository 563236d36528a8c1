"""A folder of the utility's files, as each member's readings. See docs/without-nodes.md."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from coordinator.ledger.corrections import Progress, Registers
from feira.files.meter import MeterOptions
from feira.files.meter.folder import meter_files, read_offering
from feira.files.text import fold, plain, quoted
from feira.treasury.corrections import readings_by_slot, refuse_assumptions
from protocol.calendar import Calendar
from protocol.errors import InputError

Meters = Mapping[str, Sequence[str]]  # For each member, what the utility calls its meters.


@dataclass
class Download:
    files: list[Path] = field(default_factory=list)
    by_slot: dict[int, Registers] = field(default_factory=dict)

    def kwh(self, register: int) -> float | None:
        """Of import, 0, or export, 1. None if no file has it."""
        given = [wh for each in self.by_slot.values() if (wh := each[register]) is not None]
        return sum(given) / 1000 if given else None


def owners(name: str, meters: Meters) -> list[str]:
    """Whose a file may be. Its name begins with a member's id, or has one of its meters anywhere.

    >>> meters = {"ana": [], "ana-maria": [], "12": ["AT 0030"]}
    >>> [owners(name, meters) for name in ("Ana Maria 2026-12", "export_AT0030", "anabel-12")]
    [['ana-maria'], ['12'], []]
    """
    if name in meters:
        return [name]
    words = re.findall(r"[^\W_]+", plain(name))
    runs = [{"".join(words[a:b]) for b in range(a + 1, len(words) + 1)} for a in range(len(words))]
    by_id = [member for member in meters if runs and fold(member) in runs[0]]
    longest = max((len(fold(member)) for member in by_id), default=0)
    anywhere = set[str]().union(*runs)
    by_meter = {member for member, names in meters.items() if anywhere & set(map(fold, names))}
    return sorted(by_meter | {member for member in by_id if len(fold(member)) == longest})


def read_downloads(
    folder: Path,
    meters: Meters,
    options: MeterOptions,
    calendar: Calendar,
    span: range,
    *,
    accept_assumptions: bool,
    warn: Callable[[str], None],
    progress: Progress,
) -> dict[str, Download]:
    """A member may have several files: for each month, or for each direction."""
    whose = _match(meter_files(folder, warn), meters)
    for inner in sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != "."):
        warn(f"Left out the folder {quoted(inner.name)}. Import it by itself.")
    downloads: dict[str, Download] = {}
    read: dict[Path, dict[int, Registers]] = {}
    for done, (path, member) in enumerate(whose.items()):
        progress(done, len(whose))
        data, _ = read_offering(path, options, calendar.zone.key)
        if data.end <= span.start or span.stop <= data.start:
            warn(f"Left out {quoted(path.name)}, which has none of the past days that were asked for.")
            continue
        for text in data.warnings:
            warn(f"{path.name}: {text}")
        if not accept_assumptions:
            refuse_assumptions(data)
        found = readings_by_slot(data, calendar, span.start, span.stop)
        if found.partial:
            warn(f"{path.name}: Slots that the file does not measure whole are left out: {found.partial:,}.")
        download = downloads.setdefault(member, Download())
        for earlier in download.files:
            _check_agreement(path, found.by_slot, earlier, read[earlier], member, calendar)
        for slot, (taken, given) in found.by_slot.items():
            had = download.by_slot.get(slot, (None, None))
            download.by_slot[slot] = had[0] if taken is None else taken, had[1] if given is None else given
        download.files.append(path)
        read[path] = found.by_slot
    if not downloads:
        raise InputError("no file has any of the past days that were asked for", file=folder)
    return dict(sorted(downloads.items()))


def _match(paths: list[Path], meters: Meters) -> dict[Path, str]:
    found = {path: owners(path.stem, meters) for path in paths}
    if unknown := [quoted(path.name) for path, members in found.items() if not members]:
        more = f" and {len(unknown) - 10} more" if len(unknown) > 10 else ""
        raise InputError(
            f"no member is known for {', '.join(unknown[:10])}{more}",
            file=paths[0].parent,
            remedy="Begin a file's name with its member's id, or tell feira the number in the name: "
            "feira enroll ID --meter NUMBER.",
        )
    for path, members in found.items():
        if len(members) > 1:
            cause = f"by its name, this file may belong to {' or '.join(members)}"
            raise InputError(cause, file=path, remedy="Rename it to its member's id.")
    return {path: members[0] for path, members in found.items()}


def _check_agreement(
    path: Path,
    readings: Mapping[int, Registers],
    other: Path,
    others: Mapping[int, Registers],
    member: str,
    calendar: Calendar,
) -> None:
    for slot in sorted(readings.keys() & others.keys()):
        for name, here, there in zip(("import", "export"), readings[slot], others[slot], strict=True):
            if here is not None and there is not None and here != there:
                raise InputError(
                    f"the {name} of {member} at {calendar.local(slot):%Y-%m-%d %H:%M} is {here / 1000:g} kWh "
                    f"here, and {there / 1000:g} in {quoted(other.name)}",
                    file=path,
                    remedy="Take the outdated file out, or rename one that is another member's.",
                )
