"""Made-up sessions of a car, and draws of hot water. The same street and name always give the same."""

import zlib

import numpy as np

from feira.testbed.homes.generated import Weather
from feira.testbed.homes.uses import Draws, Sessions
from node.devices import Car, WaterHeater
from node.devices.car import Stay
from protocol.calendar import DAY


def sessions(weather: Weather, name: str, car: Car, daily_kwh: float) -> Sessions:
    """A commuter, who plugs in on three evenings out of five."""
    random, stays = np.random.default_rng([weather.seed, 2, zlib.crc32(name.encode())]), []
    comes, goes = random.normal(18.3, 0.8), random.normal(7.3, 0.5)
    for midnight in range(weather.start, weather.end - DAY // 2, DAY):
        hours = np.clip(random.normal([comes, 24 + goes], [1.3, 0.6]), [13, 28], [23.5, 35])
        (plug_in, plug_out), kwh = (
            midnight + (hours * 60).round() * 60,
            daily_kwh / 0.6 * random.gamma(5, 0.2),
        )
        if random.random() < 0.6:
            stays.append(
                Stay(plug_in, plug_out, round(min(kwh, car.power_kw * (plug_out - plug_in) / 3600), 2))
            )
    return Sessions(tuple(stays))


def draws(weather: Weather, name: str, heater: WaterHeater, daily_kwh: float | None) -> Draws:
    """Showers in the morning and the evening, and a little in between."""
    random, hour = np.random.default_rng([weather.seed, 3, zlib.crc32(name.encode())]), weather.hour
    daily_kwh = 0.7 * heater.capacity_kwh if daily_kwh is None else daily_kwh
    morning, evening = random.normal(7, 0.5) + 1.5 * weather.weekend, random.normal(20, 0.8)
    habit = (
        np.exp(-0.5 * ((hour - morning) / 0.8) ** 2)
        + np.exp(-0.5 * ((hour - evening) / 1.3) ** 2)
        + 0.1 * (hour > 6)
    )
    showers = random.poisson(habit / habit.mean() * 5 / 24 / weather.per_hour)
    return Draws(weather.start, weather.step, showers * random.uniform(0.4, 1.6, len(hour)) * daily_kwh / 5)
