"""The community file. docs/community-file.md describes it."""

from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Self

from pydantic import Field, StrictBool, model_validator

from feira.files.market.rules import LotTable, RulesFile, beside
from feira.files.market.weather import read_forecast
from feira.files.meter import MeterOptions, read_meter
from feira.files.toml import read_toml, toml_error
from feira.testbed.community import Community, Member, Profile
from feira.testbed.homes import made_up
from feira.testbed.homes.generated import GeneratedProfile, Sizes, Street, Weather
from feira.testbed.homes.tables import read_draws, read_sessions
from feira.testbed.homes.uses import Use
from node.devices import Car, WaterHeater
from node.devices.abilities import Abilities
from node.trading.preferences import Preferences
from protocol.errors import InputError
from protocol.model import Model, PositiveSize, Size


class CarTable(Car):
    sessions: str | None = None
    select: str | None = None


class HeaterTable(WaterHeater):
    draws: str | None = None
    draws_column: str | None = Field(None, alias="column")


class MemberTable(Preferences, LotTable):
    car: CarTable | None = None
    water_heater: HeaterTable | None = None
    node: StrictBool = True
    data: str | None = None
    meter: MeterOptions = MeterOptions()
    pv_scale: Size = 1.0
    load_scale: Size = 1.0
    connection_kw: PositiveSize | None = None
    generate: Sizes | None = None
    unusual: bool = False
    control: Abilities | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.data is not None and self.generate is not None:
            raise ValueError("a member has either data or generate, not both")
        if self.control and not self.battery:
            raise ValueError("control describes a battery's inverter, and this member has no battery")
        return self


class WeatherTable(Model):
    forecast: str


class CommunityFile(RulesFile):
    weather: WeatherTable | None = None
    generate: Street | None = None
    investment: float | None = Field(None, ge=0, le=1e15)
    member: tuple[MemberTable, ...] = Field(min_length=1)


def load_community(path: str | Path, *, seed: int | None = None) -> Community:
    """Read a community file, and the meter and price files that it names. `seed` redraws generated homes."""
    path = Path(path)
    file = read_toml(path, CommunityFile)
    _check_names(path, file)
    warnings: list[str] = []
    rules, street = file.rules(path, warnings.append), file.generate
    if street and seed is not None:
        if seed < 0:
            raise InputError(f"the seed is {seed}", remedy="Give 0 or more.")
        street = street.model_copy(update={"seed": seed})
    weather = Weather(street, file.timezone) if street else None
    read = cache(partial(_read_data, timezone=file.timezone))  # Many members may share one file.
    members = []
    for index, table in enumerate(file.member):
        profile: Profile | None = None
        source = table.id
        if table.data is not None:
            data = beside(path, table.data)
            if not data.is_file():
                cause = f"the data file of {table.id}, {data}, does not exist"
                raise toml_error(
                    path, ("member", index, "data"), cause, "Paths are relative to the community file."
                )
            profile, source = read(data, table.meter.model_dump_json()), str(data)
        elif table.generate is not None:
            if weather is None:
                cause = "generated homes need a [generate] table"
                raise toml_error(path, ("member", index, "generate"), cause, "Add one, with start and days.")
            profile = GeneratedProfile(weather, table.id, table.generate)
        # A node is given its devices, and never the tables of their use.
        hidden = {"car": {"sessions", "select"}, "water_heater": {"draws", "draws_column"}}
        preferences = Preferences(**table.model_dump(include=set(Preferences.model_fields), exclude=hidden))
        uses = _uses(path, index, table, file.timezone, weather)
        sizes = table.load_scale, table.pv_scale, table.connection_kw
        members.append(
            Member(
                table.id, preferences, profile, source, *sizes, table.unusual, table.control, uses, table.node
            )
        )
    generated = any(
        t.generate or (t.car and not t.car.sessions) or (t.water_heater and not t.water_heater.draws)
        for t in file.member
    )
    start = street.start if street else None
    community = Community(
        rules, tuple(members), file.link, generated, start, tuple(warnings), file.investment
    )
    if file.weather is None:
        return community
    if not (source_file := beside(path, file.weather.forecast)).is_file():
        cause = f"the weather forecast, {source_file}, does not exist"
        raise toml_error(path, ("weather", "forecast"), cause, "Paths are relative to the community file.")
    said: list[str] = []
    forecast = read_forecast(source_file, file.timezone, said.append)
    return replace(community, weather=forecast, weather_warnings=tuple(said))


def _uses(
    path: Path, index: int, table: MemberTable, timezone: str, weather: Weather | None
) -> dict[str, Use]:
    def found(device: str, key: str, name: str | None) -> Path:
        if name is None:
            remedy = f'Give it {key} = "file.csv"; or give the file a [generate] table, to make them up.'
            raise toml_error(
                path, ("member", index, device), f"the {device} of {table.id} has no {key}", remedy
            )
        if not (file := beside(path, name)).is_file():
            cause, remedy = (
                f"the {key} of {table.id}, {file}, do not exist",
                "Paths are relative to the community file.",
            )
            raise toml_error(path, ("member", index, device, key), cause, remedy)
        return file

    uses: dict[str, Use] = {}
    sizes = table.generate or Sizes()
    if (car := table.car) and car.sessions is None and weather:
        uses[car.name] = made_up.sessions(weather, table.id, car, sizes.car_daily_kwh)
    elif car:
        uses[car.name] = read_sessions(found(car.name, "sessions", car.sessions), car, timezone, car.select)
    if (heater := table.water_heater) and heater.draws is None and weather:
        uses[heater.name] = made_up.draws(weather, table.id, heater, sizes.hot_water_daily_kwh)
    elif heater:
        file = found(heater.name, "draws", heater.draws)
        uses[heater.name] = read_draws(file, heater, timezone, heater.draws_column)
    return uses


def _read_data(path: Path, options: str, timezone: str) -> Profile:
    return read_meter(path, MeterOptions.model_validate_json(options), default_timezone=timezone)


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
