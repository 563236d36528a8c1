"""What the driver wants: this much, by then. Where nobody has said, the car charges at once."""

import math
import re
from datetime import datetime, time, timedelta
from functools import partial
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, StrictBool, field_validator, model_validator

from node.hardware.controls.base import Need
from node.hardware.wiring.context import Context, keep_trying
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_assistant import HomeAssistant, State, connect
from node.hardware.wiring.settings import Table
from node.hardware.wiring.units import number

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
MOST_KWH = 250.0
HELPERS = (
    "input_number.feira_car_energy",
    "input_datetime.feira_car_ready_by",
    "input_button.feira_charge_now",
)
REMEDY = "Install deploy/home-assistant/feira_charging.yaml. Until then the car charges at once."
EVERY_SECONDS, UNHEARD_SECONDS = 10.0, 300.0
EARLY_PRESS_SECONDS = 900.0  # A driver may press "charge now" on the way home.


def _time_of_day(text: str) -> str:
    if not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", text):
        raise ValueError('write a time of day like "07:00"')
    return text.zfill(5)


class ChargingSettings(Table):
    """`[charging]`: the weekly default, and whether Home Assistant may say otherwise."""

    home_assistant: StrictBool = False
    energy_kwh: float | None = Field(None, gt=0, le=MOST_KWH, strict=True)
    ready_by: dict[Weekday, Annotated[str, AfterValidator(_time_of_day)]] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if (self.energy_kwh is None) != (self.ready_by is None):
            raise ValueError("a weekly default needs both `energy_kwh` and `ready_by`")
        if self.ready_by is None and not self.home_assistant:
            raise ValueError("give `energy_kwh` and `ready_by`, or `home_assistant = true`")
        return self

    @field_validator("ready_by", mode="before")
    @classmethod
    def _every_day(cls, given: Any) -> Any:
        given = given.strftime("%H:%M") if isinstance(given, time) else given
        return dict.fromkeys(WEEKDAYS, _time_of_day(given)) if isinstance(given, str) else given


class Said(NamedTuple):
    """What the helpers in Home Assistant showed at a time."""

    at: float
    energy_kwh: float
    ready_by: tuple[float, float]  # In Home Assistant's time zone, and in the community's.
    pressed_at: float


class Wishes:
    def __init__(self, settings: ChargingSettings | None, zone: ZoneInfo) -> None:
        self._settings, self._zone = settings, zone
        self._said: Said | None = None

    def of(self, plug_in: float, now: float) -> Need | None:
        """For the whole of a stay that began then. None is to charge at once."""
        if (settings := self._settings) is None:
            return None
        if settings.home_assistant:
            said = self._said
            # While Home Assistant is unheard, the driver may have asked for anything.
            if said is None or abs(now - said.at) > UNHEARD_SECONDS:
                return None
            if said.pressed_at >= plug_in - EARLY_PRESS_SECONDS:
                return None
            if max(said.ready_by) > plug_in:
                energy_kwh = said.energy_kwh or settings.energy_kwh
                return Need(energy_kwh, min(said.ready_by)) if energy_kwh else None
        if settings.energy_kwh is None or settings.ready_by is None:
            return None
        today = datetime.fromtimestamp(plug_in, self._zone).date()
        times = (
            datetime.combine(day, time.fromisoformat(text), self._zone).timestamp()
            for day in (today + timedelta(days) for days in range(8))
            if (text := settings.ready_by.get(WEEKDAYS[day.weekday()]))
        )
        return Need(settings.energy_kwh, next(at for at in times if at > plug_in))

    async def run(self, context: Context) -> None:
        """Listens to Home Assistant until cancelled, if it is to."""
        if self._settings and self._settings.home_assistant:
            await keep_trying(partial(self._listen, context), context)

    async def _listen(self, context: Context) -> None:
        async with connect(context.home_assistant) as home_assistant:
            while True:
                await self.ask(home_assistant, context.clock.now())
                await context.clock.sleep(EVERY_SECONDS)

    async def ask(self, home_assistant: HomeAssistant, now: float) -> None:
        energy, ready_by, button = [await _helper(home_assistant, each) for each in HELPERS]
        try:
            kwh = min(max(number(energy.text), 0.0), MOST_KWH)
            here = datetime.fromisoformat(ready_by.text).replace(tzinfo=self._zone).timestamp()
            there = number(ready_by.timestamp)
            pressed = (
                -math.inf if button.text == "unknown" else datetime.fromisoformat(button.text).timestamp()
            )
        except ValueError as error:
            raise DeviceError(f"the driver's wish cannot be read: {error!s:.100}", REMEDY) from None
        self._said = Said(now, kwh, (there, here), pressed)


async def _helper(home_assistant: HomeAssistant, entity: str) -> State:
    if (state := await home_assistant.state(entity)) is None or state.text == "unavailable":
        raise DeviceError(f"Home Assistant has no {entity}", REMEDY)
    return state
