"""The options that settle what a meter file leaves open, and the messages that name them."""

import json
import re
import shlex
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, field_validator

from feira.files.tabular.dates import DateOrder
from feira.files.zones import find_zone
from protocol.errors import InputError

Unit = Literal["Wh", "kWh", "MWh", "W", "kW", "MW"]
Direction = Literal["import", "export", "load", "pv"]
Answer = str | dict[str, str]  # An option's value. That of `columns` is a direction for each name.


def _known_zone(name: str) -> str:
    find_zone(name)
    return name


ZoneName = Annotated[str, AfterValidator(_known_zone)]


class MeterOptions(BaseModel):
    """Each is a flag of `feira meter inspect`, and a key of a member's `meter = {...}`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    timezone: ZoneName | None = None
    unit: Unit | None = None
    direction: Direction | None = None
    date_order: DateOrder | None = None
    stamps: Literal["start", "end"] | None = None
    readings: Literal["interval", "cumulative"] | None = None
    decimal: Literal["point", "comma"] | None = None
    columns: dict[str, Direction] | None = None
    select: str | None = None
    sheet: str | None = None

    @field_validator("unit", mode="before")
    @classmethod
    def _unit_in_any_case(cls, unit: object) -> object:
        return {name.lower(): name for name in ("Wh", "kWh", "W", "kW")}.get(str(unit).lower(), unit)


class OpenQuestion(InputError):
    """The file cannot be read until the option named in `option` is given."""

    option: str


def settle_with(option: str, value: Answer, table: str = "meter") -> str:
    """
    >>> settle_with("date_order", "mdy")
    '--date-order mdy, or meter = { date_order = "mdy" } in the community file'
    """
    text = partial(json.dumps, ensure_ascii=False)
    if isinstance(value, str):
        flag, written = f"--{option.replace('_', '-')} {shlex.quote(value)}", text(value)
    else:
        flag = " ".join(f"--column {shlex.quote(f'{name}={role}')}" for name, role in value.items())
        written = "{ " + ", ".join(f"{text(name)} = {text(role)}" for name, role in value.items()) + " }"
    advice = f"{flag}, or {table} = {{ {option} = {written} }} in the community file"
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", advice)


@dataclass
class Inquiry:
    """The reading of one file: what the user said, and what there is to tell them."""

    path: Path
    options: MeterOptions
    zone: tzinfo | None  # Of times that carry no offset.
    zone_stated: bool
    format: str = "table"
    table: str = "meter"  # Where the community file takes the options.
    own_zone: tzinfo | None = None  # The one that the file names or describes.
    warnings: list[str] = field(default_factory=list)
    assumed: set[str] = field(default_factory=set)  # The options whose value had to be assumed.
    duplicates: int = 0
    resets: int = 0
    long_steps: tuple[int, int] = (0, 0)  # How often a running count misses readings; the longest wait.

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def assume(self, text: str, option: str, alternative: Answer) -> None:
        self.assumed.add(option)
        self.warn(
            f"{text} If that is wrong, give for example {settle_with(option, alternative, self.table)}."
        )

    def ask(self, cause: str, option: str, example: Answer, *, line: int | None = None) -> OpenQuestion:
        remedy = f"Settle it with, for example, {settle_with(option, example, self.table)}."
        question = OpenQuestion(cause, file=self.path, line=line, remedy=remedy)
        question.option = option
        return question

    def error(self, cause: str, remedy: str, *, line: int | None = None) -> InputError:
        return InputError(cause, file=self.path, line=line, remedy=remedy)

    def when(self, moment: int) -> str:
        return f"{datetime.fromtimestamp(int(moment), self.zone or UTC):%Y-%m-%d %H:%M}"
