"""A real house behind the `Home` interface: tasks read its meters and drive its devices."""

import asyncio
import math
from collections.abc import Callable
from contextlib import aclosing
from dataclasses import replace
from functools import partial
from typing import Any

from broker.clock import Clock
from node.devices import KINDS, Battery, Car, Equipment
from node.devices.home import Holding, Metered, Present, Setpoints, Soundness
from node.hardware.controls.base import Command, DeviceState
from node.hardware.controls.driver import LEASE_SECONDS, Driver
from node.hardware.controls.steering import FLOOR_BAND, Steering
from node.hardware.counting.panels import Panels
from node.hardware.counting.tally import Tally
from node.hardware.counting.usage import Flows, Usage, split
from node.hardware.earnings import Storage
from node.hardware.meters.base import Meter, Sample
from node.hardware.plausibility import device_fault, reversed_clamp
from node.hardware.settings import Hardware
from node.hardware.uses.charging import Charging
from node.hardware.uses.heating import Heating
from node.hardware.uses.tracker import Tracker
from node.hardware.uses.wishes import Wishes
from node.hardware.wiring.context import Context, keep_trying
from node.hardware.wiring.faults import DeviceError, Finding, Warnings
from node.hardware.wiring.recording import Recording
from protocol.calendar import Calendar

FOLLOW_SECONDS = 2.0  # The local loop runs at the pace of the grid meter, but no faster than this.
AT_THE_LIMIT = 0.9  # Panels that give this share of their limit are taken to be held back by it.


class LiveHome:
    """Store `snapshot()` in the same transaction as the slots that `finished()` has just returned.

    A node that is killed at any moment, and starts again from that snapshot, then loses and doubles nothing.
    """

    def __init__(
        self,
        hardware: Hardware,
        equipment: Equipment,
        calendar: Calendar,
        clock: Clock,
        *,
        series: Recording | None = None,
        snapshot: dict[str, Any] | None = None,
        writes_left: dict[str, float] | None = None,
        uses: dict[str, Any] | None = None,
        connection_kw: float | None = None,
    ) -> None:
        hardware.check_against(equipment, series)
        self._hardware, self._equipment, self._clock, self._calendar = hardware, equipment, clock, calendar
        self._devices = {device.name: device for device in equipment.devices}
        self._warnings = Warnings()
        self._contexts = {
            table: hardware.context(
                table,
                clock=clock,
                timezone=calendar.zone.key,
                series=series,
                warn=partial(self._warn, table),
                patience_seconds=adapter.stale_seconds,
            )
            for table, adapter in hardware.adapters().items()
        }
        self._tally = Tally(hardware.meter, calendar, partial(self._warn, "meter"), snapshot, connection_kw)
        self._usage = Usage(calendar, hardware.meter.stale_seconds)
        self._drivers = {
            name: Driver(control, self._contexts[f"control.{name}"], partial(self._command, name))
            for name, control in hardware.control.present().items()
        }
        self._steering = {
            name: Steering(self._devices[name], driver.control, (writes_left or {}).get(name))
            for name, driver in self._drivers.items()
            if driver.control.enabled
        }
        self.wishes, kept = Wishes(hardware.charging, calendar.zone), uses or {}
        self._trackers: dict[str, Tracker] = {}
        if equipment.car and Car.name in self._steering:
            least_kw = min(
                max(equipment.car.min_kw, self._drivers[Car.name].control.least_kw), equipment.car.power_kw
            )
            car = equipment.car.model_copy(update={"min_kw": least_kw})
            self._trackers[Car.name] = Charging(car, self.wishes, kept.get(Car.name))
        if (heater := equipment.water_heater) and heater.name in self._steering:
            self._trackers[heater.name] = Heating(heater, kept.get(heater.name))
        self._modes_only = frozenset(name for name, d in self._drivers.items() if d.control.takes == "modes")
        self._followed_at = -math.inf
        self._solar: Sample | None = None
        solar = hardware.solar_meter
        self._panels = Panels(solar.includes_battery, solar.invert) if solar else Panels(False, False)
        self._unlimited_solar_kw = 0.0
        self._setpoints: Setpoints = {}
        self._expires = 0.0

    async def run(self) -> None:
        """Until cancelled. Cancel it and then await it: on its way out it hands the devices back."""
        async with asyncio.TaskGroup() as tasks:
            for table, meter, take in (
                ("meter", self._hardware.meter, self.take_grid),
                ("solar_meter", self._hardware.solar_meter, self.take_solar),
            ):
                if meter is not None:
                    context = self._contexts[table]
                    tasks.create_task(keep_trying(partial(_read, meter, context, take), context))
            for driver in self._drivers.values():
                tasks.create_task(driver.run())
            context = replace(self._contexts["meter"], role="charging", warn=partial(self._warn, "charging"))
            tasks.create_task(self.wishes.run(context))

    def present(self, now: float) -> Present | None:
        if (grid_kw := self._believed_grid_kw(now)) is None:
            return None
        solar_kw = self._solar_kw(now)
        controlled = {name for name in self._drivers if self._in_control(name, now)}
        stored_kwh = {}
        for name, driver in self._drivers.items():
            if KINDS[name].stores and driver.control.enabled:
                reading = driver.reading(now)
                if reading is None or self._device_kw(name, now) is None:
                    return None
                assert reading.charge is not None
                empty = reading.charge <= (self._steering[name].floor or -1) + FLOOR_BAND
                stored_kwh[name] = 0.0 if empty else self._devices[name].stored_kwh(min(reading.charge, 1.0))
        devices_kw = sum(self._device_kw(name, now) or 0.0 for name in controlled)
        load_kw, pv_kw = split(grid_kw - devices_kw, solar_kw or 0.0)
        if self._curtailed(now):
            pv_kw = max(pv_kw, self._unlimited_solar_kw)
        uses = {}
        for name in controlled & self._trackers.keys():
            stored_kwh[name], uses[name] = self._trackers[name].told(now)
        return Present(load_kw, pv_kw, frozenset(controlled), stored_kwh, self._modes_only, uses)

    def net_kwh(self, slot: int) -> float:
        return self._tally.net_kwh(slot)

    def finished(self, now: float) -> list[Metered]:
        estimated = self._tally.estimated
        return [
            Metered(
                slot,
                imported,
                exported,
                *self._usage.load_and_pv_kwh(slot, (imported - exported) / 1000),
                estimated=slot in estimated,
            )
            for slot, imported, exported in self._tally.finished(now)
        ]

    def steer(self, setpoints: Setpoints, now: float, expires: float) -> None:
        self._setpoints, self._expires = dict(setpoints), expires
        for driver in self._drivers.values():
            driver.nudge()

    def snapshot(self) -> dict[str, Any]:
        """Plain JSON values, with a version: a few hundred bytes."""
        return self._tally.snapshot()

    def writes_left(self) -> dict[str, float]:
        return {name: round(steering.loop.budget.left, 1) for name, steering in self._steering.items()}

    def uses(self) -> dict[str, Any]:
        return {name: tracker.snapshot() for name, tracker in self._trackers.items()}

    def storage(self, name: str, now: float) -> Storage | None:
        """A store that the node may steer, as it is now."""
        grid_kw, driver = self._tally.power_kw(now), self._drivers.get(name)
        if grid_kw is None or driver is None or name not in self._steering:
            return None
        reading, adds_kw = driver.reading(now), self._device_kw(name, now)
        if reading is None or reading.power_kw is None or reading.charge is None or adds_kw is None:
            return None
        stored_kwh = self._devices[name].stored_kwh(min(reading.charge, 1.0))
        return Storage(grid_kw - adds_kw, reading.power_kw, stored_kwh, driver.is_steered(now))

    def soundness(self, now: float) -> Soundness:
        meter = self._believed_grid_kw(now) is not None
        control = all(
            self._drivers[name].in_control(now)
            and not self._fault(name)
            and self._device_kw(name, now) is not None
            for name in self._steering
        )
        return Soundness(meter and self._tally.is_sound, not self._tally.clock_is_behind, control)

    def lasting_faults(self) -> list[Finding]:
        """Those that take longer to show than a health check can wait."""
        faults = {f"control.{name}": self._fault(name) for name in self._steering}
        return [
            Finding(table, False, fault.cause, fault.remedy)
            for table, fault in {"meter": self._tally.fault, **faults}.items()
            if fault
        ]

    def warnings(self, now: float) -> list[Finding]:
        """What has gone wrong in the last hour. Each was also logged, once."""
        return self._warnings.recent(now)

    def take_grid(self, sample: Sample) -> None:
        self._tally.add(sample)
        if abs(sample.at - self._followed_at) >= FOLLOW_SECONDS:
            self._followed_at = sample.at
            for name, asked in self._setpoints.items():
                if isinstance(asked, Holding) and name in self._drivers:
                    self._drivers[name].nudge()
        self._usage.note(sample.at, self._flows(sample.at))

    def take_solar(self, sample: Sample) -> None:
        meter = self._hardware.solar_meter
        if meter is None or sample.power_kw is None:
            return
        if fault := meter.too_much(sample.power_kw):
            self._warn("solar_meter", fault)
            return
        self._solar = sample
        hour = self._calendar.local(sample.at).hour
        if news := self._panels.note(sample.power_kw, self._battery_kw(sample.at), hour):
            self._warn("solar_meter", news)
        if not self._curtailed(sample.at):
            self._unlimited_solar_kw = self._solar_kw(sample.at) or 0.0
        self._usage.note(sample.at, self._flows(sample.at))

    def _believed_grid_kw(self, now: float) -> float | None:
        grid_kw = self._tally.power_kw(now)
        if grid_kw is None or reversed_clamp(grid_kw, self._hardware, self._equipment):
            return None
        return grid_kw

    def _flows(self, now: float) -> Flows | None:
        grid_kw = self._tally.power_kw(now)
        if grid_kw is None:
            return None
        if fault := reversed_clamp(grid_kw, self._hardware, self._equipment):
            self._warn("meter", fault)
            return None
        devices_kw = 0.0
        for name, driver in self._drivers.items():
            # What answers the house, steered or not, is no part of the load that the forecast learns.
            if KINDS[name].follows_meter or driver.control.enabled:
                power_kw = self._device_kw(name, now)
                if power_kw is None:
                    return None
                devices_kw += power_kw
        return Flows(devices_kw, self._solar_kw(now) or 0.0, self._curtailed(now))

    def _device_kw(self, name: str, now: float) -> float | None:
        """What a device adds to the grid meter's figure; None if that is unknown."""
        driver = self._drivers[name]
        if name in self._trackers and driver.reading(now) is None:
            return None
        if "power" not in driver.control.reads:
            power_kw = (
                self._trackers[name].power_kw if name in self._trackers else driver.setpoint_kw(now) or 0.0
            )
        elif (reading := driver.reading(now)) is None or reading.power_kw is None:
            return None
        elif fault := device_fault(name, reading.power_kw, self._equipment):
            self._warn(f"control.{name}", fault)
            return None
        else:
            power_kw = reading.power_kw
        return KINDS[name].net_kw(power_kw) if self._hardware.meter.sees_devices else 0.0

    def _fault(self, name: str) -> DeviceError | None:
        return self._steering[name].fault or (self._trackers[name].fault if name in self._trackers else None)

    def _in_control(self, name: str, now: float) -> bool:
        blind = KINDS[name].curtails and self._solar_kw(now) is None
        if name in self._trackers:
            blind = self._trackers[name].fault is not None or self._device_kw(name, now) is None
        return self._drivers[name].in_control(now) and not blind and self._steering[name].is_trusted(now)

    def _solar_kw(self, now: float) -> float | None:
        """Many inverters switch off at night, so a silent one leaves the home with just its grid meter."""
        sample, meter = self._solar, self._hardware.solar_meter
        if (
            sample is None
            or sample.power_kw is None
            or meter is None
            or abs(now - sample.at) > meter.stale_seconds
        ):
            return None
        return self._panels.kw(sample.power_kw, self._battery_kw(now))

    def _battery_kw(self, now: float) -> float:
        return (self._device_kw(Battery.name, now) or 0.0) if Battery.name in self._drivers else 0.0

    def _curtailed(self, now: float) -> bool:
        caps = (driver.setpoint_kw(now) for name, driver in self._drivers.items() if KINDS[name].curtails)
        solar_kw = self._solar_kw(now)
        return solar_kw is not None and any(
            cap is not None and solar_kw >= AT_THE_LIMIT * cap for cap in caps
        )

    def _command(self, name: str, now: float) -> Command:
        self._watch(name, now)
        expires = min(self._expires, now + LEASE_SECONDS)
        present, asked_kw = self.present(now), self._setpoints.get(name, math.nan)
        if present and name in present.controlled and math.isfinite(asked_kw) and expires - now >= 1:
            if (tracker := self._trackers.get(name)) is None:
                return self._steering[name].command(asked_kw, present, now, expires)
            if (power_kw := tracker.setpoint_kw(asked_kw, now)) is not None:
                command = self._steering[name].command(power_kw, present, now, expires)
                return replace(command, need=tracker.need(now))
        return self._steering[name].hand_back(now)

    def _watch(self, name: str, now: float) -> None:
        reading, grid_kw = self._drivers[name].reading(now), self._tally.power_kw(now)
        if reading and (tracker := self._trackers.get(name)) and self._device_kw(name, now) is not None:
            tracker.note(reading, self._drivers[name].setpoint_kw(now), now)
            if tracker.fault:
                self._warn(f"control.{name}", tracker.fault)
        if KINDS[name].curtails and self._solar:
            reading = DeviceState(self._solar.at, self._solar_kw(now))
        if reading and grid_kw is not None and (adds_kw := self._device_kw(name, now)) is not None:
            grid = Sample(self._tally.power_at, grid_kw)
            if fault := self._steering[name].watch(reading, grid, adds_kw, now):
                if fault is self._steering[name].disobeyed:
                    self._drivers[name].say_again()
                self._warn(f"control.{name}", fault)

    def _warn(self, table: str, error: DeviceError) -> None:
        self._warnings.add(table, error, self._clock.now())


async def _read(meter: Meter, context: Context, take: Callable[[Sample], None]) -> None:
    async with aclosing(meter.samples(context)) as samples:
        async for sample in samples:
            take(sample)
