"""A battery that evcc steers, by modes. With a `loadpoint` it is a car, which `evcc_loadpoint.py` steers.

evcc forgets a mode after a minute, and that is the watchdog. An order's lease is longer, so each reading
repeats the mode when that is due. There is no task for it: a driver that hangs must let the minute run out.
"""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, Self

from pydantic import Field, StrictBool, model_validator

from node.devices import Battery, Car, Device
from node.hardware.controls.base import Command, Control, DeviceState, Port
from node.hardware.controls.evcc_loadpoint import LoadpointPort
from node.hardware.wiring.context import Context
from node.hardware.wiring.evcc import MODE_SECONDS, Evcc, connect
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.http import Endpoint
from node.hardware.wiring.polling import RESTING_KW, STEADY_SECONDS, Stillness

REPEAT_SECONDS = 20.0
# When its minute has run out, evcc starts no timer for a new mode until its next cycle has reset the battery.
RESET_SECONDS = 120.0


class EvccControl(Control, Endpoint):
    serves: ClassVar[frozenset[str]] = frozenset({Battery.name, Car.name})

    kind: Literal["evcc"]
    loadpoint: int | None = Field(None, ge=1, strict=True)
    takes: Literal["modes", "power"] = "modes"
    watchdog: StrictBool = True
    # evcc passes a mode on in one cycle and reads the result in the next, each of 30 s by default.
    obey_seconds: float | None = Field(150.0, ge=10, le=3600)

    @model_validator(mode="before")
    @classmethod
    def _a_car_takes_power(cls, table: object) -> object:
        return {"takes": "power"} | table if isinstance(table, dict) and table.get("loadpoint") else table

    @model_validator(mode="after")
    def _a_battery_takes_modes(self) -> Self:
        if self.loadpoint is None and self.takes != "modes":
            raise ValueError('evcc steers a battery only with takes = "modes"')
        return self

    def check_for(self, device: type[Device]) -> None:
        if device is Car and self.loadpoint is None:
            raise ValueError("[control.car] needs the number of its `loadpoint` in evcc, counted from 1")
        if device is not Car and self.loadpoint is not None:
            raise ValueError(f"`loadpoint` does not apply to [control.{device.name}]")

    @property
    def only_switches(self) -> bool:
        return self.loadpoint is not None

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"power", "plugged" if self.loadpoint else "charge"})

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        async with connect(self) as evcc:
            if self.loadpoint:
                yield LoadpointPort(evcc, self.loadpoint, self.stale_seconds, context)
            else:
                yield EvccPort(evcc, self, context)


class EvccPort:
    def __init__(self, evcc: Evcc, control: EvccControl, context: Context) -> None:
        self._evcc, self._control, self._clock = evcc, control, context.clock
        self._stillness = Stillness("evcc", max(control.stale_seconds, STEADY_SECONDS))
        self._order: Command | None = None  # What is being kept alive.
        self._told_at: float | None = None  # When evcc's minute began, while it runs.
        self._reset_until = -math.inf

    async def read(self) -> DeviceState:
        site = await self._evcc.site(self._clock, self._control.stale_seconds)
        power_kw, charge = site.battery_kw, site.battery_charge
        figures = site.measured("grid", "pv"), power_kw, charge
        self._stillness.check(figures, self._clock.now(), resting=abs(power_kw) <= RESTING_KW)
        await self._keep_alive(self._clock.now())
        return DeviceState(site.at, power_kw, charge, self._unsafe(site.battery_is_controllable))

    async def send(self, command: Command) -> None:
        now, mode = self._clock.now(), command.mode
        self._note_lapse(now)
        self._order = None  # What evcc refuses is not repeated.
        if mode == "auto" or now >= command.expires:
            await self._evcc.release_battery()
            self._note_lapse(self._clock.now())  # Its minute may have run out while we waited.
            self._told_at = None
        elif mode == "hold" or mode == "charge":
            await self._evcc.set_battery_mode(mode)
            self._order, self._told_at = command, now
        else:
            raise DeviceError(f"evcc cannot be given a {mode}", 'Its only ability is takes = "modes".')

    async def _keep_alive(self, now: float) -> None:
        self._note_lapse(now)
        if self._order is None or self._told_at is None:
            return
        if now >= self._order.expires or abs(now - self._told_at) >= REPEAT_SECONDS:
            await self.send(self._order)

    def _note_lapse(self, now: float) -> None:
        if self._told_at is not None and now - self._told_at > MODE_SECONDS:
            self._reset_until = self._told_at + MODE_SECONDS + RESET_SECONDS
            self._order = self._told_at = None

    def _unsafe(self, controllable: bool) -> DeviceError | None:
        if self._control.enabled and not controllable:
            return DeviceError(
                "evcc can read this battery, but not control it",
                "See whether evcc's page for the make lists battery control, and what it needs.",
            )
        if self._clock.now() < self._reset_until:
            return DeviceError(
                "evcc was not reached for a minute, and has taken the battery back",
                "Steering resumes by itself. If this recurs, check the network to evcc.",
            )
        return None
