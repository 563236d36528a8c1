"""A device that Home Assistant knows. Commands go to the script in deploy/home-assistant/feira.yaml."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from node.hardware.controls.base import THERMOMETER_SECONDS, Command, Control, DeviceState, Port
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.home_assistant import Entities, HomeAssistant, check_entities, connect, total

SCRIPT = "feira_command"
WATCHDOG = "automation.feira_watchdog"
# Only a package that says how a command went has this script.
ANSWERING_SCRIPT = "feira_steer"
# A battery that has moved this much energy reports its charge within this time, unless its integration hangs.
TELLING_KWH, FROZEN_SECONDS = 1.0, 1800.0
AT_WORK_KW = 0.5


class HomeAssistantControl(Control):
    needs: ClassVar[str | None] = "home_assistant"

    kind: Literal["home-assistant"]
    power: Entities = ()
    charge: Entities = ()
    plugged: Entities = ()
    temperature: Entities = ()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.charge) > 1:
            raise ValueError("`charge` is one entity, since percentages cannot be added up")
        for name in ("plugged", "temperature"):
            if len(getattr(self, name)) > 1:
                raise ValueError(f"`{name}` is one entity")
        if any(each.unit is not None for each in self.plugged):
            raise ValueError("`plugged` has no `unit`")
        if any(each.invert for each in self.temperature):
            raise ValueError("`temperature` cannot be inverted")
        check_entities("temperature", self.temperature, "temperature")
        check_entities("power", self.power, "power")
        check_entities("charge", self.charge, "charge")
        return self

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(
            name for name in ("power", "charge", "plugged", "temperature") if getattr(self, name)
        )

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        async with connect(context.home_assistant) as home_assistant:
            yield HomeAssistantPort(home_assistant, self, context)


class HomeAssistantPort:
    def __init__(
        self, home_assistant: HomeAssistant, control: HomeAssistantControl, context: Context
    ) -> None:
        self._home_assistant, self._control, self._context = home_assistant, control, context
        self._last: DeviceState | None = None
        self._unseen_kwh = 0.0  # What has flowed since the charge last changed.

    async def read(self) -> DeviceState:
        home_assistant, control = self._home_assistant, self._control
        power = await home_assistant.figures(control.power, "power")
        charge = await home_assistant.figures(control.charge, "charge")
        await home_assistant.check_power_alive(power, control.stale_seconds, may_rest=True)
        # A charger at rest may say nothing for days. When it dies, its entities become unavailable.
        plugged = await home_assistant.plugged(control.plugged[0]) if control.plugged else None
        if temperature := await home_assistant.figures(control.temperature, "temperature"):
            await home_assistant.check_alive(temperature, max(THERMOMETER_SECONDS, control.stale_seconds))
        reading = DeviceState(
            self._context.clock.now(),
            total(power) if power else None,
            total(charge) if charge else None,
            await self._unguarded(),
            plugged,
            total(temperature) if temperature else None,
        )
        self._count_flow(reading)
        if charge and abs(self._unseen_kwh) > TELLING_KWH:
            await home_assistant.check_alive(charge, max(FROZEN_SECONDS, control.stale_seconds))
        return reading

    def _count_flow(self, reading: DeviceState) -> None:
        last, self._last = self._last, reading
        if last is None or last.charge != reading.charge:
            self._unseen_kwh = 0.0
        elif last.power_kw and abs(last.power_kw) > AT_WORK_KW:
            seconds = min(max(reading.at - last.at, 0.0), self._control.stale_seconds)
            self._unseen_kwh += last.power_kw * seconds / 3600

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
        """Home Assistant's status is 200 even if nothing was written, so only the script's answer tells."""
        answer = await self._home_assistant.run_script(SCRIPT, command.fields())
        if fault := answer.get("fault"):
            failed = "handed back" if command.mode == "auto" else "steered"
            raise DeviceError(
                f"it could not be {failed}: {' '.join(str(fault).split()):.300}",
                "Check the device's integration in Home Assistant, and its entities in feira_devices.yaml.",
            )
        if "fault" in answer:
            return
        if await self._home_assistant.has_script(ANSWERING_SCRIPT):
            raise DeviceError(
                f"script.{SCRIPT} ended without saying how the command went",
                "Read the script's trace in Home Assistant, and keep Home Assistant up to date.",
            )
        if command.mode not in ("setpoint", "auto"):
            raise DeviceError(
                f'the package in Home Assistant does not know the mode "{command.mode}"',
                "Replace it with the current files of deploy/home-assistant/.",
            )
