"""A device that Home Assistant knows. Setpoints go to the script in deploy/home-assistant/feira.yaml."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from node.hardware.controls.base import Command, Control, DeviceState, Port
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_assistant import Entities, HomeAssistant, check_entities, connect

SCRIPT = "feira_command"
WATCHDOG = "automation.feira_watchdog"
# A battery at work changes its charge within this time, unless its integration hangs.
FROZEN_SECONDS = 1800.0
AT_WORK_KW = 0.5


class HomeAssistantControl(Control):
    needs: ClassVar[str | None] = "home_assistant"

    kind: Literal["home-assistant"]
    power: Entities = ()
    charge: Entities = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.charge) > 1:
            raise ValueError("`charge` is one entity, since percentages cannot be added up")
        check_entities("power", self.power, "power")
        check_entities("charge", self.charge, "charge")
        return self

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(name for name in ("power", "charge") if getattr(self, name))

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        async with connect(context.home_assistant) as home_assistant:
            yield HomeAssistantPort(home_assistant, self, context)


class HomeAssistantPort:
    def __init__(
        self, home_assistant: HomeAssistant, control: HomeAssistantControl, context: Context
    ) -> None:
        self._home_assistant, self._control, self._context = home_assistant, control, context

    async def read(self) -> DeviceState:
        power = charge = None
        if self._control.power:
            power, age = await self._home_assistant.total(self._control.power, "power")
        if self._control.charge:
            charge, charge_age = await self._home_assistant.total(self._control.charge, "charge")
            if power and abs(power) > AT_WORK_KW and min(age, charge_age) > FROZEN_SECONDS:
                raise DeviceError(
                    f"the battery shows {power:.1f} kW, yet has not changed for {charge_age:.0f} s",
                    "Reload its integration in Home Assistant.",
                )
        return DeviceState(self._context.clock.now(), power, charge, await self._unguarded())

    async def _unguarded(self) -> DeviceError | None:
        if not self._control.enabled:
            return None
        state = await self._home_assistant.state(WATCHDOG)
        if state is not None and state.text == "on":
            return None
        return DeviceError(
            f"{WATCHDOG} is {'missing' if state is None else 'not on'}, so the device is not steered",
            "Install deploy/home-assistant/feira.yaml, and switch the automation on.",
        )

    async def send(self, command: Command) -> None:
        await self._home_assistant.run_script(SCRIPT, command.fields())
