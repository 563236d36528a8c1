"""A live community's folder, and the community.toml that its operator edits. See docs/pilot.md."""

import ipaddress
import re
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self, TypeVar

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    SecretStr,
    StrictBool,
    ValidationError,
    field_validator,
    model_validator,
)

from feira.files.market.rules import FOR_READING, LotTable, RulesFile, TariffTable, UtilityTable
from feira.files.toml import read_toml, toml_error
from feira.pilot.files.roster import Roster
from feira.pilot.files.stored import read_stored
from feira.treasury.terms import BillingTable
from node.devices import KINDS
from node.hardware.wiring.settings import checked_url
from protocol.calendar import Calendar
from protocol.charter import Pace, TradeLink
from protocol.errors import InputError
from protocol.links import default_links
from protocol.model import Model, Name

LOOPBACK = "127.0.0.1"

Table = TypeVar("Table", bound=UtilityTable)


def _host(host: str) -> str:
    try:
        return str(ipaddress.ip_address(host))
    except ValueError:
        if len(host) > 253 or not re.fullmatch(r"([a-z0-9-]{1,63}\.)*(?!\d+$)[a-z0-9-]{1,63}", host.lower()):
            raise ValueError(
                f"{host[:80]!r} is not a host; write a name like feira.example.org, without a port"
            ) from None
        return host.lower()


Host = Annotated[str, AfterValidator(_host)]
Port = Annotated[int, Field(ge=1, le=65_535, strict=True)]


class BrokerTable(Model):
    host: Host = "localhost"  # How members reach it.
    port: Port = 8883
    listen: Host | None = None

    @property
    def interface(self) -> str | None:
        """None is every interface. A broker that members know as localhost has no need of those."""
        if self.listen:
            return self.listen
        if self.host == "::1" or re.fullmatch(r"127(\.\d+){3}", self.host):
            return self.host
        return LOOPBACK if self.host == "localhost" else None

    @property
    def local_host(self) -> str:
        """How the coordinator reaches it. Many routers do not let a machine call its own public name."""
        return {None: LOOPBACK, "0.0.0.0": LOOPBACK, "::": "::1"}.get(self.interface) or str(self.interface)


class DashboardTable(Model):
    enabled: StrictBool = True
    listen: Host = LOOPBACK
    port: Port = 8480
    url: str | None = None  # What links begin with, behind a proxy.

    @field_validator("url")
    @classmethod
    def _url(cls, url: str) -> str:
        return checked_url(url, ("http", "https"), "https://feira.example.org")


class AlertsTable(Model):
    model_config = ConfigDict(hide_input_in_errors=True)

    webhook: SecretStr  # Whoever knows such an address can post to it.
    after_minutes: float = Field(30, ge=0, le=10_080, strict=True)

    @field_validator("webhook")
    @classmethod
    def _url(cls, url: SecretStr) -> SecretStr:
        checked_url(url.get_secret_value(), ("http", "https"), "https://chat.example.org/hooks/abc")
        return url


class PaceTable(Model):
    """What is left out is as in `Pace`."""

    rebalance_seconds: int | None = Field(None, ge=10, strict=True)
    round_seconds: float | None = Field(None, gt=0, strict=True)
    negotiation_seconds: float | None = Field(None, gt=0, strict=True)
    auction_lead_seconds: float | None = Field(None, gt=0, strict=True)
    grace_seconds: float | None = Field(None, ge=1, le=86_400, strict=True)
    max_rounds: int | None = Field(None, ge=1, le=1000, strict=True)

    def pace(self) -> Pace:
        return Pace(**self.model_dump(exclude_none=True))


class TariffChange(Model):
    """From its first day on, its other keys replace those of [tariff], or of the one with its `name`."""

    model_config = ConfigDict(extra="allow")

    since: date
    name: Name | None = None

    def applied(self, table: Table, path: Path, index: int) -> Table:
        keys, changed = table.model_dump(exclude_unset=True, by_alias=True), self.model_extra or {}
        if changed.get("prices") == "":  # Its options and formulas end with the file.
            keys |= dict.fromkeys(FOR_READING)
        keys |= {name: None if value == "" else value for name, value in changed.items()}
        try:
            return table.model_validate(keys)
        except ValidationError as error:
            fault = error.errors()[0]
            cause = ": ".join([f"the tariff from {self.since}", *map(str, fault["loc"][:1]), fault["msg"]])
            remedy = f"A change takes the keys of its tariff: {', '.join(type(table).model_fields)}."
            place = "tariff_change", index, *fault["loc"][:1]
            raise toml_error(path, place, cause.replace("Value error, ", ""), remedy) from None


class MemberTable(LotTable):
    """A member's tariff and share, in place of those in any table of an earlier `since`."""

    since: date = date.min

    @model_validator(mode="before")
    @classmethod
    def _no_devices(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.keys() & {"data", "generate", *KINDS}:
            raise ValueError(
                "in a live community, [[member]] has only id, tariff, share and since. Invite members with "
                "feira enroll; their devices go in each node's own file"
            )
        return data


class Tables(NamedTuple):
    common: TariffTable
    named: dict[str, UtilityTable]
    members: list[MemberTable]


class OperatorFile(RulesFile):
    member: tuple[MemberTable, ...] = ()
    tariff_change: tuple[TariffChange, ...] = ()
    billing: BillingTable = BillingTable()
    broker: BrokerTable = BrokerTable()
    dashboard: DashboardTable = DashboardTable()
    alerts: AlertsTable | None = None
    pace: PaceTable = PaceTable()

    @model_validator(mode="after")
    def _pace_fits(self) -> Self:
        pace, slot = self.pace.pace(), self.slot_minutes * 60
        beat = min(pace.rebalance_seconds or slot, slot)
        if slot % beat:
            raise ValueError(f"pace.rebalance_seconds must divide the slot's {slot} s")
        if not pace.round_seconds < pace.negotiation_seconds <= beat - pace.round_seconds:
            raise ValueError(
                f"pace.negotiation_seconds must be longer than a round, and leave a round of the {beat} s "
                "between negotiations"
            )
        if 2 * pace.auction_lead_seconds >= slot:
            raise ValueError("pace.auction_lead_seconds must be less than half a slot")
        return self

    @model_validator(mode="after")
    def _has_its_main_meter(self) -> Self:
        if self.sharing.scheme == "connection" and self.sharing.main_meter is None:
            raise ValueError('scheme = "connection" needs the id of its meter, as in main_meter = "main"')
        return self

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.timezone, self.slot_minutes)

    def tables_by_day(self, path: Path) -> dict[date, Tables]:
        """All that makes the tariff, from each day on which some of it changes. The first is `date.min`."""
        dated: dict[str, list[tuple[str | None, date]]] = {
            "tariff_change": [(change.name, change.since) for change in self.tariff_change],
            "member": [(member.id, member.since) for member in self.member],
        }
        for key, changes in dated.items():
            for index, (whose, since) in enumerate(changes):
                if (whose, since) in changes[:index] or not (since == date.min or 2000 <= since.year <= 2200):
                    cause = f"a change of {whose or 'tariff'} cannot start on {since}"
                    cause = f"{whose} is given twice" if since == date.min else cause
                    remedy = "Check the year, and give each its own day."
                    raise toml_error(path, (key, index, "since"), cause, remedy)
        common, named, found = self.tariff, dict(self.tariffs), {}
        members = sorted(self.member, key=lambda member: member.since)
        for day in sorted({date.min, *(since for changes in dated.values() for _, since in changes)}):
            for index, change in enumerate(self.tariff_change):
                if change.since == day and change.name is None:
                    common = change.applied(common, path, index)
                elif change.since == day and change.name in named:
                    named = named | {change.name: change.applied(named[change.name], path, index)}
                elif change.since == day:
                    cause, remedy = f"the tariff {change.name!r} is unknown", "Name one of the [tariffs]."
                    raise toml_error(path, ("tariff_change", index, "name"), cause, remedy)
            found[day] = Tables(common, named, [member for member in members if member.since <= day])
        return found

    def links(self, members: list[str]) -> tuple[TradeLink, ...]:
        """Between those who have joined. A link may name a member who has yet to, or has left."""
        if self.mechanism != "p2p":
            return ()
        if not self.link:
            return default_links(sorted(members))
        return tuple(link for link in self.link if set(link.between) <= set(members))


@dataclass(frozen=True)
class CommunityFolder:
    path: Path

    @classmethod
    def open(cls, path: Path) -> Self:
        folder = cls(path.parent if path.name == "community.toml" else path)
        if not folder.roster.is_file():
            raise InputError(
                "this is not a live community's folder",
                file=path,
                remedy="Name the folder that feira init made, or make one with it.",
            )
        return folder

    @property
    def settings(self) -> Path:
        return self.path / "community.toml"

    @property
    def roster(self) -> Path:
        return self.path / "members.json"

    @property
    def key(self) -> Path:
        return self.path / "coordinator.key"

    @property
    def ledger(self) -> Path:
        return self.path / "ledger.db"

    @property
    def notes(self) -> Path:
        return self.path / "notes.db"

    @property
    def announced(self) -> Path:
        return self.path / "announced.json"

    @property
    def dashboard_secret(self) -> Path:
        return self.path / "dashboard.key"

    @property
    def broker(self) -> Path:
        return self.path / "broker"

    @property
    def authority(self) -> Path:
        return self.broker / "ca.pem"

    def read_settings(self) -> OperatorFile:
        file = read_toml(self.settings, OperatorFile)
        file.check_links(self.settings, [end for link in file.link for end in link.between])
        return file

    def read_roster(self) -> Roster:
        return read_stored(self.roster, Roster)
