"""A real car and a real tank behind a node's own plan, half a minute at a time."""

import json
from contextlib import asynccontextmanager
from typing import Any

import pytest

from node.devices import Car, Equipment, WaterHeater
from node.hardware.controls.base import Control, DeviceState
from node.hardware.live import LiveHome
from node.hardware.meters.base import Sample
from node.hardware.settings import Controls, Hardware
from node.hardware.uses.wishes import ChargingSettings
from protocol.calendar import Calendar
from tests.node.hardware.controls.inverter import WiredMeter

START, HOUR, STEP = 1_772_582_400, 3600, 30  # 2026-03-04 00:00 UTC
CAR, HEATER = Car(power_kw=7.4), WaterHeater(capacity_kwh=6, power_kw=3)


class Wired(Control):
    rig: Any

    @property
    def reads(self):
        return frozenset(self.rig.reads)

    @asynccontextmanager
    async def connect(self, context):
        yield self.rig


class Rig:
    time, power_kw, command, deaf = START, 0.0, None, False

    def start(self, uses=None):
        control = Wired(rig=self, enabled=True, watchdog=True)
        hardware = Hardware.model_construct(
            meter=WiredMeter(inverter=self),
            control=Controls.model_construct(**{self.device.name: control}),
            charging=ChargingSettings(energy_kwh=20, ready_by="09:00") if self.device is CAR else None,
        )
        equipment = Equipment(**{self.device.name: self.device})
        self.home = LiveHome(hardware, equipment, Calendar("UTC", 15), self, uses=uses)
        return self

    def now(self):
        return self.time

    async def send(self, command):
        self.command = command

    async def run(self, hours, asked_kw=0.0):
        for _ in range(round(hours * HOUR / STEP)):
            self.time += STEP
            held = self.command and self.time <= self.command.expires and not self.deaf
            self.step(self.command.power_kw if held else 99.0)
            self.home.take_grid(Sample(self.time, 0.3 + self.power_kw))
            if asked_kw is not None:
                self.home.steer({self.device.name: asked_kw}, self.time, self.time + 200)
            await self.home._drivers[self.device.name].turn(self)

    @property
    def present(self):
        return self.home.present(self.time)


class Charger(Rig):
    device, reads, plugged, speed_kw, room_kwh, had_kwh = CAR, ("plugged", "power"), True, 7.4, 60.0, 0.0

    def step(self, limit_kw):
        self.power_kw = min(limit_kw, self.speed_kw) * (self.plugged and self.had_kwh < self.room_kwh)
        self.had_kwh += self.power_kw * STEP / HOUR

    async def read(self):
        return DeviceState(self.time, self.power_kw, plugged=self.plugged)


class Tank(Rig):
    device, reads, degrees, draw_kw, closed, shown = HEATER, ("temperature", "power"), 60.0, 0.0, False, None
    thermostat = 60

    def step(self, limit_kw):
        self.closed = self.degrees < (self.thermostat if self.closed else self.thermostat - 5)
        self.power_kw = 3.0 * (self.closed and limit_kw > 0)
        self.degrees += ((self.power_kw - self.draw_kw) * 20 / 6 - 0.005 * (self.degrees - 40)) * STEP / HOUR

    async def read(self):
        power_kw = self.power_kw if "power" in self.reads else None
        return DeviceState(self.time, power_kw, temperature_c=self.shown or round(self.degrees, 1))


@pytest.mark.parametrize("speed_kw", [7.4, 5.0])
async def test_a_plan_that_never_charges_still_leaves_the_car_ready_in_time(speed_kw):
    rig = Charger().start()
    rig.speed_kw = speed_kw
    await rig.run(2)
    assert rig.had_kwh < 1
    assert rig.present.stored_kwh["car"] == pytest.approx(rig.had_kwh - 20, abs=0.2)
    assert rig.present.uses["car"].speed_kw == speed_kw
    await rig.run(6.8)
    assert rig.had_kwh >= 20


async def test_a_car_that_slows_down_is_given_more_time():
    rig = Charger().start()
    await rig.run(1)
    rig.speed_kw = 3.0
    await rig.run(0.5, 7.4)
    await rig.run(7.4)
    assert rig.had_kwh >= 20


async def test_a_car_that_turns_out_a_quarter_slower_at_the_last_moment_is_still_ready():
    rig = Charger().start()
    await rig.run(1)
    rig.speed_kw = 5.6
    await rig.run(8)
    assert rig.had_kwh >= 20


async def test_a_wish_is_a_least_and_a_full_car_is_not_planned_for():
    rig = Charger().start()
    rig.room_kwh = 24
    await rig.run(2.8, 7.4)
    await rig.run(1)
    assert rig.had_kwh >= 24
    assert (rig.present.stored_kwh["car"], rig.present.load_kw) == (0, 0.3)


async def test_a_car_that_is_full_early_needs_no_more():
    rig = Charger().start()
    rig.room_kwh = 3
    await rig.run(0.6, 7.4)
    assert (rig.present.stored_kwh["car"], rig.command.mode) == (0, "auto")


async def test_when_the_market_falls_silent_the_car_charges():
    rig = Charger().start()
    await rig.run(1)
    assert rig.power_kw == 0
    await rig.run(0.1, None)
    assert rig.power_kw == 7.4


async def test_a_restart_keeps_the_stay_and_unplugging_ends_it():
    rig = Charger().start()
    await rig.run(1, 7.4)
    await rig.start(json.loads(json.dumps(rig.home.uses()))).run(0.05)
    assert rig.present.stored_kwh["car"] == pytest.approx(rig.had_kwh - 20, abs=0.3)
    rig.plugged = False
    await rig.run(0.05)
    assert (rig.present.uses["car"].stays, rig.command.mode) == ((), "auto")


async def test_a_deaf_charger_is_named_and_counts_as_load():
    rig = Charger().start()
    rig.deaf = True
    await rig.run(0.15)
    assert [fault.subject for fault in rig.home.lasting_faults()] == ["control.car"]
    assert (rig.present.controlled, rig.present.load_kw) == (frozenset(), pytest.approx(7.7))


@pytest.mark.parametrize("reads", [("temperature", "power"), ("temperature",)])
async def test_a_shower_is_counted_and_brings_the_heater_on_whatever_the_plan(reads):
    rig = Tank()
    rig.reads = reads
    await rig.start().run(1)
    assert rig.command.power_kw == 0
    rig.draw_kw = 22
    await rig.run(0.25)
    rig.draw_kw = 0
    await rig.run(0.05)
    assert rig.power_kw == 3
    assert rig.present.uses["water_heater"].drawn_kwh == pytest.approx(5.5, abs=0.2)
    assert rig.present.load_kw == pytest.approx(0.3)


async def test_behind_an_open_thermostat_the_market_is_promised_no_load():
    rig = Tank().start({"water_heater": {"full_at": START}})
    rig.degrees = 56.5
    await rig.run(0.1, 3.0)
    assert (rig.power_kw, rig.present.stored_kwh["water_heater"]) == (0, 6)


async def test_an_overdue_tank_is_left_on_until_it_is_hot():
    rig = Tank().start({"water_heater": {"full_at": START - 6.4 * 24 * HOUR}})
    rig.degrees = 50
    await rig.run(1)
    rig.shown = 85  # As a sensor that has just started.
    await rig.run(0.02)
    rig.shown = None
    await rig.run(1)
    assert rig.degrees < 50
    await rig.run(1.5)
    assert rig.degrees > 57.5


async def test_a_hung_sensor_or_a_wrong_hot_c_leaves_the_heater_on_and_is_named():
    hung, cooler = Tank().start(), Tank().start()
    hung.shown, cooler.thermostat, cooler.degrees = 60, 52, 50
    await hung.run(24.1)
    await cooler.run(24.1)
    assert (hung.command.mode, cooler.command.mode) == ("auto", "auto")
    assert "sensor" in hung.home.lasting_faults()[0].remedy
    assert "hot_c" in cooler.home.lasting_faults()[0].remedy
