"""A battery that is read and steered by a register map."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from node.hardware.controls.base import LOADS, Command, Control, DeviceState, Port
from node.hardware.modbus.address import Address
from node.hardware.modbus.line import Refused, Unit, not_kept, reach, unguarded
from node.hardware.modbus.register_map import BatteryMap, RegisterMap, with_its_map
from node.hardware.modbus.registers import Timer, Write, no_figure, total
from node.hardware.wiring.context import Context
from node.hardware.wiring.faults import DeviceError
from node.hardware.wiring.units import scale


class ModbusControl(Address, Control):
    serves: ClassVar[frozenset[str]] = Control.serves - LOADS

    kind: Literal["modbus"]
    map: RegisterMap

    @model_validator(mode="before")
    @classmethod
    def _mapped(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = with_its_map(table)
        if (battery := table["map"].battery) is None:
            raise ValueError("its map has no [battery]")
        defaults = {name: getattr(battery, name) for name in ("least_kw", "step_kw", "writes_per_day")}
        return defaults | ({"takes": battery.orders.takes[0]} if battery.orders else {}) | table

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        """A timer in the map stands in for the owner's word, since the port checks it with every order."""
        orders = self.battery.orders
        if orders and self.takes not in orders.takes:
            raise ValueError(f"under its map, `takes` is {' or '.join(map(repr, orders.takes))}")
        if self.enabled and not orders:
            raise ValueError("its map has no [battery.orders], so the battery can only be read")
        if self.enabled and not self.watchdog and not self.battery.timer:
            raise ValueError(
                "its map has no timer that ends an order when it expires, and a dead node cannot. Install a "
                "watchdog on the device's side (see docs/modbus.md), then set `watchdog = true`"
            )
        return self

    @property
    def battery(self) -> BatteryMap:
        assert self.map.battery is not None
        return self.map.battery

    @property
    def reads(self) -> frozenset[str]:
        return frozenset({"power", "charge"})

    @asynccontextmanager
    async def connect(self, context: Context) -> AsyncIterator[Port]:
        async with reach(self) as unit:
            yield ModbusPort(self, unit, context)


class ModbusPort:
    def __init__(self, control: ModbusControl, unit: Unit, context: Context) -> None:
        self._control, self._map, self._unit, self._clock = control, control.battery, unit, context.clock
        self._order: str | None = None  # Unknown at first, and after one that was cut short.
        self._command: Command | None = None
        self._written: dict[int, tuple[list[int], float]] = {}  # By address: what, and when.
        self._timer_failed = False

    async def read(self) -> DeviceState:
        power_kw = await total(self._unit, self._map.power, "power")
        charge = await total(self._unit, [self._map.charge], "charge")
        unsafe = await self._unsafe()
        # A heartbeat may be due sooner than the lease is renewed. It stops with the lease, or with a reading.
        if self._order and self._command and self._clock.now() < self._command.expires and not unsafe:
            for write in self._writes(self._order):
                if write.repeat_seconds:
                    await self._put(write, self._command)
        return DeviceState(self._clock.now(), power_kw, charge, unsafe)

    async def send(self, command: Command) -> None:
        order, before = self._order_for(command), self._order
        self._order = None
        if order != "auto" and self._map.timer:
            await self._arm(self._map.timer, command.expires - command.at)
        # Direction and size are two registers. Whichever went first would run with the other's old value.
        if order in ("charging", "discharging") and before not in (order, "idle", "auto"):
            await self._give("idle", command)
        await self._give(order, command)
        self._order, self._command = order, command

    def _order_for(self, command: Command) -> str:
        if command.mode != "setpoint" or self._writes("setpoint"):
            return command.mode
        return "idle" if not command.power_kw else "charging" if command.power_kw > 0 else "discharging"

    def _writes(self, order: str) -> tuple[Write, ...]:
        return getattr(self._map.orders, order, ())

    async def _give(self, order: str, command: Command) -> None:
        if not self._writes(order):
            raise DeviceError(f"the map has no order `{order}`", "Add it to [battery.orders].")
        failed = None
        for write in self._writes(order):
            try:
                await self._put(write, command)
            except Refused as refusal:
                if order != "auto":
                    raise
                failed = failed or refusal  # A later write may be the one that frees the battery.
        if failed:
            raise failed

    async def _put(self, write: Write, command: Command) -> None:
        words, now = await self._words(write, command), self._clock.now()
        last, at = self._written.get(write.address, (None, now))
        if write.repeat_seconds:
            stands = last == words and 0 <= now - at < write.repeat_seconds
        else:
            stands = await self._holds(write, words) if write.read_back else last == words
        if stands:
            return
        self._written.pop(write.address, None)
        await write.put(self._unit, words)
        if write.read_back and await write.held(self._unit) != words:
            raise not_kept(self._unit, write.address)
        self._written[write.address] = words, now

    async def _holds(self, write: Write, words: list[int]) -> bool:
        try:
            return await write.held(self._unit) == words
        except Refused:  # Some registers cannot be read until they have been written.
            return False

    async def _words(self, write: Write, command: Command) -> list[int]:
        number = write.value
        if write.copy_of:
            number = write.copy_of.number(await write.copy_of.held(self._unit))
        elif write.power:
            power_kw = command.power_kw or 0.0
            if self._order_for(command) == "discharging":
                power_kw = -power_kw
            number = power_kw / scale(write.power, "power") * (-1 if write.invert else 1)
        if number is None:
            raise no_figure(self._unit, write.copy_of or write)
        try:
            return write.words(number)
        except ValueError as error:
            raise DeviceError(
                f"register {write.address}: {error}", "Check its `type` and `scale` in the map."
            ) from None

    async def _arm(self, timer: Timer, seconds: float) -> None:
        try:
            words = timer.lasting(seconds)
        except ValueError as error:
            raise DeviceError(f"the timer: {error}", "Check its `type` and `scale` in the map.") from None
        await timer.put(self._unit, words)
        if not self._control.watchdog:
            left = timer.number(await timer.held(self._unit)) or 0  # One that counts down reads less.
            if not 0 < left <= (timer.number(words) or 0):
                self._timer_failed = True
                raise unguarded(self._unit, "did not take its time")

    async def _unsafe(self) -> DeviceError | None:
        timer = self._map.timer
        if timer is None or self._control.watchdog or not self._control.enabled:
            return None
        if self._timer_failed:
            return unguarded(self._unit, "did not take its time")
        left = timer.number(await timer.held(self._unit))
        if left is None:
            return unguarded(self._unit, "is not implemented")
        steered = self._order != "auto" and self._command and self._clock.now() < self._command.expires
        return unguarded(self._unit, "is off while an order is in force") if steered and not left else None
