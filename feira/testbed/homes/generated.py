"""Made-up homes with believable load, sun, clouds and wind. A street shares its weather."""

import zlib
from datetime import date, timedelta
from functools import cached_property
from itertools import accumulate

import numpy as np
from pydantic import Field

from protocol.calendar import DAY, Calendar
from protocol.model import Model, Size, Vector


class Street(Model):
    """When and where the homes are. They also get `history_days` of data before `start`."""

    start: date = Field(ge=date(1972, 1, 1), le=date(2200, 1, 1))
    days: int = Field(ge=1, le=3660)
    history_days: int = Field(14, ge=0, le=366)
    interval_minutes: int = Field(60, ge=1, le=60)
    latitude: float = Field(-23.5, ge=-65, le=65)
    seed: int = Field(0, ge=0)


class Sizes(Model):
    daily_kwh: Size = 0.0
    pv_kwp: Size = 0.0
    wind_kw: Size = 0.0
    # For a car or a water heater that has no table of its own.
    car_daily_kwh: Size = 7.0
    hot_water_daily_kwh: Size | None = None


def _drift(random: np.random.Generator, count: int, memory: float) -> Vector:
    """Standard normal noise that forgets itself in about `memory` steps."""
    keep = np.exp(-1 / memory)
    noise = random.standard_normal(count) * np.sqrt(1 - keep**2)
    noise[0] = random.standard_normal()
    return np.array(list(accumulate(noise.tolist(), lambda last, new: keep * last + new)))


class Weather:
    def __init__(self, street: Street, timezone: str) -> None:
        calendar = Calendar(timezone, 60)
        self.seed, self.step = street.seed, street.interval_minutes * 60
        self.start = calendar.midnight(street.start - timedelta(days=street.history_days))
        self.end = calendar.midnight(street.start + timedelta(days=street.days))
        self.per_hour = 3600 / self.step
        middles = np.arange(self.start + self.step / 2, self.end + self.step / 2, self.step)
        clocks = [calendar.local(moment) for moment in middles]
        self.hour = np.array([clock.hour + clock.minute / 60 for clock in clocks])
        self.weekend = np.array([clock.weekday() >= 5 for clock in clocks])

        summer_time = np.array([(clock.dst() or timedelta()).total_seconds() / 3600 for clock in clocks])
        tilt = np.radians(-23.44) * np.cos(2 * np.pi * (middles / DAY + 10) / 365.2422)
        turn, latitude = np.radians(15 * (self.hour - summer_time - 12)), np.radians(street.latitude)
        height = np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.cos(turn)
        random, count = np.random.default_rng([street.seed, 0]), len(middles)
        # Fronts pass in a day or so, and single clouds within the hour.
        self.cloud = 1 / (
            1
            + np.exp(
                1.2 - 1.5 * _drift(random, count, 20 * self.per_hour) - _drift(random, count, self.per_hour)
            )
        )
        self.sun = 0.85 * np.maximum(height, 0) ** 1.15 * (1 - 0.85 * self.cloud)
        speed = 5.2 * np.hypot(*(_drift(random, count, 30 * self.per_hour) for _ in range(2)))
        self.wind = np.clip((speed**3 - 3**3) / (12**3 - 3**3), 0, 1)


class GeneratedProfile:
    """The same street, name and sizes always give the same data."""

    def __init__(self, weather: Weather, name: str, sizes: Sizes) -> None:
        self.start, self.end, self.interval_seconds = weather.start, weather.end, weather.step
        self.warnings: list[str] = []
        self._weather, self._name, self._sizes = weather, name, sizes

    def series(self, start: int, step_seconds: int, count: int) -> tuple[Vector, Vector]:
        known = self.start + np.arange(self._totals.shape[1]) * self.interval_seconds
        wanted = start + np.arange(count + 1) * step_seconds
        load, pv = (np.diff(np.interp(wanted, known, total)).round(6) for total in self._totals)
        return load, pv

    def longest_gap(self, start: int, end: int) -> tuple[int, int]:
        return start, 0

    @cached_property
    def _totals(self) -> Vector:
        weather, sizes, count = self._weather, self._sizes, len(self._weather.hour)
        random = np.random.default_rng([weather.seed, 1, zlib.crc32(self._name.encode())])

        def peak(at: float | Vector, width: float) -> Vector:
            return np.asarray(np.exp(-0.5 * (((weather.hour - at + 12) % 24 - 12) / width) ** 2))

        rises, dines, at_home = random.normal(7, 0.6), random.normal(19.5, 0.8), random.uniform(0.1, 0.7)
        habit = 0.45 + 0.7 * peak(rises + 1.5 * weather.weekend, 1.0) + 1.5 * peak(dines, 1.9)
        habit += (at_home + 0.4 * weather.weekend) * peak(13.0, 2.8)
        # A shower, an oven, a washing machine: about three bursts a day, when people are about.
        bursts = random.poisson(habit / habit.mean() * 3 / 24 / weather.per_hour) * random.uniform(
            0.5, 2.0, count
        )
        bursts = np.convolve(bursts, np.ones(max(round(weather.per_hour / 2), 1)))[:count]
        load = habit * np.exp(0.25 * _drift(random, count, 2 * weather.per_hour)) + bursts
        load *= sizes.daily_kwh / 24 / load.mean()
        shade = 1 - 0.3 * weather.cloud * random.random(count)
        made = sizes.pv_kwp * weather.sun * shade + sizes.wind_kw * weather.wind
        return np.pad(np.cumsum([load, made], axis=1) / weather.per_hour, ((0, 0), (1, 0)))
