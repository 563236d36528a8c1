import json

import numpy as np
import pytest

from node.devices import Car, WaterHeater
from node.devices.car import Parking, Stay
from node.devices.reservoir import Switch
from node.devices.water_heater import Tap
from protocol.calendar import DAY, Calendar

START, HOUR, CALENDAR = 1_772_582_400, 3600, Calendar("UTC", 60)
EDGES = START + HOUR * np.arange(25.0)


def restarted(device, habit):
    fresh = device.habit(CALENDAR)
    fresh.restore(json.loads(json.dumps(habit.snapshot())))
    return fresh


def test_a_car_that_came_every_other_evening_is_half_expected_also_after_a_restart():
    car = Car(power_kw=7)
    habit = car.habit(CALENDAR)
    stays = [Stay(START - day * DAY + 18 * HOUR, START - day * DAY + 22 * HOUR, 10) for day in (2, 4)]
    habit.recall(stays, START - 4 * DAY)
    demand = restarted(car, habit).expect(Parking((), START), 0.0, EDGES)
    assert demand.drawn_kwh[18] == demand.drawn_kwh.sum() == 5
    assert demand.most_kwh[17:23] == pytest.approx([0, 3.5, 3.5, 3.5, 3.5, 0])


def test_a_car_plugged_in_since_the_plan_began_is_not_counted_twice():
    habit = Car(power_kw=7).habit(CALENDAR)
    demand = habit.expect(Parking((Stay(START + 5, START + 4 * HOUR, 10),), START + 6), -10.0, EDGES)
    assert (demand.drawn_kwh.sum(), demand.least_kwh[3]) == (0, 0)


def test_a_tank_keeps_more_for_the_hour_of_the_bath_also_after_a_restart():
    heater = WaterHeater(capacity_kwh=9, power_kw=3)
    habit = heater.habit(CALENDAR)
    habit.recall(START - 7 * DAY, np.tile(5.0 * (np.arange(24) == 19), 7))
    demand = restarted(heater, habit).expect(Tap(0.0, START), 9.0, EDGES)
    assert demand.drawn_kwh[19] == demand.drawn_kwh.sum() == 5
    assert demand.least_kwh[18] > 4 > 1.5 > demand.least_kwh[3] > 1


def test_a_car_that_left_early_is_remembered_for_what_it_took():
    habit, errand = Car(power_kw=7).habit(CALENDAR), Stay(START - 60, START + 19 * HOUR, 20)
    habit.expect(Parking((errand,), START), -19.0, EDGES)
    habit.expect(Parking((), START + HOUR), 0.0, EDGES + HOUR)
    assert habit.snapshot()["stays"] == [(START - 60, START + HOUR, 1)]


@pytest.mark.parametrize("wanted_kw", [0.4, 1.2, 2.5])
def test_switching_gives_the_mean_that_was_asked_for(wanted_kw):
    switch = Switch(3.0)
    given = np.array([switch.power_kw(wanted_kw, 0.0, 60.0 * minute) for minute in range(1200)])
    assert given.mean() == pytest.approx(wanted_kw, rel=0.05)
    assert np.diff(np.flatnonzero(np.diff(given))).min() >= 10
