"""A battery behind a SunSpec inverter, steered through storage model 124.

An order arms the revert timer, then sets the limits, and only then switches them on. Handing back switches
them off first. So the battery never runs on an old order's limits, or on any without the timer.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import ClassVar, Literal, Self

from pydantic import StrictBool, model_validator

from node.devices.abilities import WritesPerDay
from node.hardware.controls.base import LOADS, Command, Control, DeviceState, Port
from node.hardware.modbus.address import Address
from node.hardware.modbus.line import Refused, Unit, reach, unguarded
from node.hardware.modbus.register_map import CAUTIOUS_WRITES_PER_DAY
from node.hardware.modbus.storage import (
    BANK,
    BOTH_LIMITS,
    FROM_GRID,
    MODE,
    MOST,
    STORAGE,
    TIMER,
    Storage,
    charge_and_power,
)
from node.hardware.modbus.sunspec import Chain, discover
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError

WINDOWS = {"auto": (-100.0, 100.0), "hold": (0.0, 100.0), "charge": (100.0, 100.0)}


class SunSpecControl(Address, Control):
    serves: ClassVar[frozenset[str]] = Control.serves - LOADS

    kind: Literal["sunspec"]
    invert_power: StrictBool = False  # For model 802, where the device does not say which way it runs.
    writes_per_day: WritesPerDay = CAUTIOUS_WRITES_PER_DAY

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        """In place of the owner's word for a watchdog, the port checks the inverter's own timer."""
        return self

    @model_validator(mode="after")
    def _takes_no_grid(self) -> Self:
        if self.takes == "grid":
            raise ValueError('SunSpec storage has no grid setpoint: `takes` is "power" or "modes"')
        return self

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"power", "charge"})

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        async with reach(self) as unit:
            yield SunSpecPort(self, unit, context)


class SunSpecPort:
    def __init__(self, control: SunSpecControl, unit: Unit, context: Context) -> None:
        self._control, self._unit, self._context = control, unit, context
        self._chain: Chain | None = None
        self._timer_failed = False
        self._steered = False
        self._allowed_the_grid = False

    async def read(self) -> DeviceState:
        chain, storage = await self._look()
        try:
            charge, power_kw = await charge_and_power(chain, storage, self._control.invert_power)
        except DeviceError:
            self._chain = None
            raise
        unsafe = self._unsafe(storage) if self._control.enabled else None
        return DeviceState(self._context.clock.now(), power_kw, charge, unsafe)

    async def send(self, command: Command) -> None:
        _, storage = await self._look()
        if command.mode == "auto":
            if storage and storage[MODE] is not None:
                await self._hand_back(storage)
            return
        if fault := self._unsafe(storage):
            raise fault
        assert storage is not None
        await self._arm(storage, command.expires - command.at)
        self._steered = True
        if command.power_kw is None:
            least, most = WINDOWS[command.mode]
        else:
            least = most = max(-100.0, min(100.0, command.power_kw * 1000 / (storage[MOST] or 1) * 100))
        if least > 0 and storage[FROM_GRID] == 0:
            self._allowed_the_grid = True
            await storage.set(FROM_GRID, 1)
        await storage.set_window(least, most)
        await storage.set(MODE, BOTH_LIMITS)

    async def _look(self) -> tuple[Chain, Storage | None]:
        # After any fault the models are looked for again: a device that restarts may have moved them.
        chain, self._chain = self._chain or await discover(self._unit), None
        if not chain.find([STORAGE, BANK]):
            raise chain.lacks("battery", 'Check `unit`. Some makes need kind = "modbus" and a map.')
        storage = Storage(chain) if chain.find([STORAGE]) else None
        if storage:
            await storage.refresh()
        self._chain = chain
        return chain, storage

    def _unsafe(self, storage: Storage | None) -> DeviceError | None:
        if storage is None or not storage.has_limits:
            return DeviceError(
                f"{self._unit.name} offers no limits in model 124 to steer its battery by",
                'Check that the battery is on. Or set `enabled = false`, or use kind = "modbus" and a map.',
            )
        if self._control.watchdog:
            return None
        if storage[TIMER] is None:
            return unguarded(self._unit, "is not implemented")
        if self._timer_failed:
            return unguarded(self._unit, "did not take its time")
        if storage[MODE] and not storage[TIMER]:
            return unguarded(self._unit, "is off while limits are in force")
        return None

    async def _arm(self, storage: Storage, seconds: float) -> None:
        if storage[TIMER] is None or self._timer_failed:  # The owner has a watchdog, or this were unsafe.
            return
        try:
            self._timer_failed = not await storage.arm(seconds)
        except Refused:
            if not self._control.watchdog:
                raise
        if fault := self._unsafe(storage):
            raise fault

    async def _hand_back(self, storage: Storage) -> None:
        self._steered |= bool(storage[MODE])
        await storage.set(MODE, 0)
        if self._steered and storage.has_limits:  # Or whoever next switches the limits on would get ours.
            await storage.set_window(*WINDOWS["auto"])
        if self._allowed_the_grid:
            await storage.set(FROM_GRID, 0)
        self._steered = self._allowed_the_grid = False
