"""The community file. docs/community-file.md describes it."""

from pathlib import Path

from pydantic import Field

from feira.community import Community, Member
from feira.files.meter import MeterData, MeterOptions, read_meter
from feira.files.rules import RulesFile, beside
from feira.files.toml import read_toml, toml_error
from node.household import Preferences
from protocol.model import Name, PositiveSize, Size


class MemberTable(Preferences):
    id: Name
    data: str | None = None
    meter: MeterOptions = MeterOptions()
    pv_scale: Size = 1.0
    load_scale: Size = 1.0
    connection_kw: PositiveSize | None = None


class CommunityFile(RulesFile):
    generated: bool = False
    member: tuple[MemberTable, ...] = Field(min_length=1)


def load_community(path: str | Path) -> Community:
    """Read a community file, and the meter and price files that it names."""
    path = Path(path)
    file = read_toml(path, CommunityFile)
    _check_names(path, file)
    rules = file.rules(path)
    profiles: dict[tuple[Path, str], MeterData] = {}  # Many members may share one file.
    members = []
    for index, table in enumerate(file.member):
        profile, source = None, ""
        if table.data is not None:
            data = beside(path, table.data)
            if not data.is_file():
                cause = f"the data of {table.id}, {data}, is not a file"
                raise toml_error(
                    path, ("member", index, "data"), cause, "Paths are relative to the community file."
                )
            key = data, table.meter.model_dump_json()
            if key not in profiles:
                profiles[key] = read_meter(data, table.meter, default_timezone=file.timezone)
            profile, source = profiles[key], str(data)
        preferences = Preferences(**{name: getattr(table, name) for name in Preferences.model_fields})
        members.append(
            Member(
                table.id, preferences, profile, source, table.load_scale, table.pv_scale, table.connection_kw
            )
        )
    return Community(rules, tuple(members), file.link, file.generated)


def _check_names(path: Path, file: CommunityFile) -> None:
    known = set()
    for index, table in enumerate(file.member):
        if table.id in known:
            raise toml_error(
                path, ("member", index, "id"), f"duplicate member {table.id!r}", "Give each its own id."
            )
        known.add(table.id)
    for index, table in enumerate(file.member):
        for key in ("partners", "avoid"):
            for name in getattr(table, key) or ():
                if name not in known:
                    raise toml_error(
                        path, ("member", index, key), f"{name!r} is not a member", "Use a member's id."
                    )
    file.check_links(path, list(known))
