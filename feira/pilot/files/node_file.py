"""A node's folder, and the node.toml that its owner edits. See docs/home.md and docs/hardware.md."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from feira.files.toml import read_toml
from feira.pilot.files.invitation import Membership
from feira.pilot.files.stored import read_stored
from node.hardware.meters.replay import ReplayMeter
from node.hardware.modbus.register_map import RegisterMap, own_maps
from node.hardware.settings import Hardware
from node.hardware.wiring.recording import Recording
from node.hardware.wiring.settings import checked_url
from node.trading.preferences import Preferences
from protocol.errors import InputError


class NodeFile(Hardware, Preferences):
    format: int = Field(1, ge=1, le=1)
    broker: str | None = None  # In place of the invitation's, should the community's broker move.
    steer_in_shadow: StrictBool = False  # Work for the neighbours even while nobody pays for it.

    @field_validator("broker")
    @classmethod
    def _url(cls, url: str) -> str:
        return checked_url(url, ("mqtts",), "mqtts://feira.example.org:8883")

    @model_validator(mode="before")
    @classmethod
    def _has_a_meter(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.keys() <= cls.model_fields.keys() - {"meter"}:
            raise ValueError("there is no [meter] table. Add one: docs/hardware.md has each kind of meter")
        return data

    @property
    def preferences(self) -> Preferences:
        return Preferences(**{name: getattr(self, name) for name in Preferences.model_fields})


@dataclass(frozen=True)
class NodeFolder:
    path: Path

    @classmethod
    def open(cls, path: Path) -> Self:
        folder = cls(path.parent if path.name == "node.toml" else path)
        if not folder.membership.is_file():
            raise InputError(
                "this is not a node's folder",
                file=path,
                remedy="Name the folder that feira join made, or ask the operator for an invitation.",
            )
        return folder

    @property
    def settings(self) -> Path:
        return self.path / "node.toml"

    @property
    def membership(self) -> Path:
        return self.path / "membership.json"

    @property
    def key(self) -> Path:
        return self.path / "node.key"

    @property
    def next_key(self) -> Path:
        """Kept from the request to join until its answer, so that an interrupted join can be repeated."""
        return self.path / "joining.key"

    @property
    def state(self) -> Path:
        return self.path / "node.db"

    @property
    def weather(self) -> Path:
        return self.path / "weather.json"

    @property
    def faults(self) -> Path:
        """What the running node finds wrong, for the doctor."""
        return self.path / "faults.json"

    def read_settings(self) -> NodeFile:
        # A service's working directory is not the folder, and the file's paths are relative to the file.
        with own_maps(lambda name: read_toml(self.path / name, RegisterMap)):
            file = read_toml(self.settings, NodeFile)
        moved = {
            name: table.model_copy(update={"ca_file": str(self.path / table.ca_file)})
            for name in ("home_broker", "home_assistant")
            if (table := getattr(file, name)) and table.ca_file
        }
        return file.model_copy(update=moved)

    def read_membership(self) -> Membership:
        return read_stored(self.membership, Membership)

    def read_series(self, file: NodeFile, timezone: str) -> Recording | None:
        if not isinstance(file.meter, ReplayMeter):
            return None
        from feira.pilot.files.replay import replay_series

        return replay_series(file, self.path, timezone)


def settings_text(*, p1: str | None = None, replay: Path | None = None) -> str:
    from tomlkit import string

    meter = '# [meter]\n# kind = "dsmr"\n# device = "/dev/ttyUSB0"'
    if p1:
        key = "url" if "://" in p1 else "device"
        meter = f'[meter]\nkind = "dsmr"\n{key} = {string(p1).as_string()}'
    elif replay:
        meter = f'[meter]\nkind = "replay"\nfile = {string(str(replay.resolve())).as_string()}'
    return f"""# This home's own file. Nothing in it leaves the node. After a change, restart the node.
# docs/hardware.md has each kind of meter and control, and `feira doctor` checks them.

{meter}

# [battery]
# capacity_kwh = 10
# power_kw = 5
# efficiency = 0.9
# wear_per_kwh = 0.03
# reserve_kwh = 1

# A device is steered only once it has a [control.NAME] table with `enabled = true`.

# With solar, a weather forecast from Open-Meteo improves the plan. It is told this place.
# [weather]
# latitude = 52.09
# longitude = 5.12
"""
