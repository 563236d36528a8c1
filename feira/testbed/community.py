"""A community to simulate: its rules, and its members with their devices and data."""

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Protocol, Self

import numpy as np
from pydantic import ValidationError

from feira.files.market.queries import HOUR, Home, queries_about
from feira.testbed.homes.generated import GeneratedProfile
from feira.testbed.homes.uses import Use
from node.devices.abilities import Abilities
from node.planning.irradiance import Irradiance
from node.trading.preferences import Preferences
from protocol.charter import Rules, TradeLink
from protocol.errors import InputError
from protocol.model import Model, Vector
from protocol.sharing import Sharing

MAIN_METER = "(main meter)"


class Profile(Protocol):
    """A member's load and solar, from `start` to `end`, in seconds since 1970."""

    start: int
    end: int
    interval_seconds: int
    warnings: list[str]

    def series(self, start: int, step_seconds: int, count: int) -> tuple[Vector, Vector]: ...

    def longest_gap(self, start: int, end: int) -> tuple[int, int]: ...


@dataclass(frozen=True)
class Member:
    id: str
    preferences: Preferences = field(default_factory=Preferences)
    profile: Profile | None = None
    source: str = ""  # Where the profile came from, for messages.
    load_scale: float = 1.0
    pv_scale: float = 1.0
    connection_kw: float | None = None
    unusual: bool = False  # Its figures are no home's, and are not to be queried.
    control: Abilities | None = None  # Of its battery. Without them, it follows the meter perfectly.
    uses: dict[str, Use] = field(default_factory=dict)  # Of its car and its water heater.
    node: bool = True  # Without one, nothing of it is steered, and its readings come days later.


@dataclass(frozen=True)
class Community:
    rules: Rules
    members: tuple[Member, ...]
    links: tuple[TradeLink, ...] = ()
    generated: bool = False  # The homes are made up, and every report says so.
    start: date | None = None  # Where a run starts by default, if not with the data.
    tariff_warnings: tuple[str, ...] = ()  # From reading the price file.
    investment: float | None = None  # Paid once, for a comparison's payback time.
    weather: Irradiance | None = None  # The forecast that every node gets.
    weather_warnings: tuple[str, ...] = ()

    def changed(self, *, strategy: str | None = None, **rules: Any) -> Self:
        """A copy under other rules, such as `mechanism="auction"`, or with one `strategy` for all."""
        members = self.members
        if strategy is not None:
            members = tuple(
                replace(m, preferences=_changed(m.preferences, strategy=strategy)) for m in members
            )
        warnings = () if "tariff" in rules else self.tariff_warnings
        return replace(self, rules=_changed(self.rules, **rules), members=members, tariff_warnings=warnings)

    def check(self) -> None:
        """Refuses rules that do not fit together, or do not fit the members."""
        rules = self.rules
        if misfit := rules.misfit():
            raise InputError(misfit.cause, remedy=misfit.remedy)
        if rules.sharing.scheme == "key" and not any(lot.share for lot in rules.tariff.lots.values()):
            raise InputError(
                'scheme = "key", but no member has a share', remedy="Give some, as in share = 0.25."
            )
        for member in self.members:
            if member.id == MAIN_METER:
                raise InputError(f"{MAIN_METER} is the testbed's own", remedy="Choose another id.")
            if not member.node and rules.settlement == "contract":
                cause = f'settlement = "contract" cannot honour {member.id}, who has no node to make one'
                raise InputError(cause, remedy='Use settlement = "delivered".')
            for device in () if member.node else member.preferences.owned:
                if not device.runs_itself:
                    cause = f"the {device.name} of {member.id} cannot answer a price without a node"
                    raise InputError(cause, remedy="Give the member a node, or put that energy in its data.")

    @property
    def sharing(self) -> Sharing:
        """With the testbed's own main meter."""
        sharing = self.rules.sharing
        return sharing.model_copy(
            update={"main_meter": MAIN_METER if sharing.scheme == "connection" else None}
        )

    @property
    def with_nodes(self) -> tuple[Member, ...]:
        return tuple(member for member in self.members if member.node)

    def queries(self) -> list[dict[str, Any]]:
        """Figures that no home has, and prices that no tariff has. Generated homes are not queried."""
        homes = (
            _last_year(member, member.profile)
            for member in self.members
            if member.profile and not isinstance(member.profile, GeneratedProfile)
        )
        return queries_about(self.rules, homes)


def _last_year(member: Member, profile: Profile) -> Home:
    """By the hour, and as scaled."""
    hours = (profile.end - profile.start) // HOUR
    count = min(hours, 366 * 24)
    first = profile.start + (hours - count) * HOUR
    load, pv = profile.series(first, HOUR, count) if count else (np.zeros(0), np.zeros(0))
    starts, timed = first + HOUR * np.arange(count), profile.interval_seconds <= HOUR
    return Home(member.id, starts, load * member.load_scale, pv * member.pv_scale, timed, member.unusual)


def _changed(model: Model, **changes: Any) -> Any:
    try:
        return model.model_validate(dict(model) | changes)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        raise InputError(f"{place}: {fault['msg'].removeprefix('Value error, ')}") from None
