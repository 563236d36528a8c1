"""A tank of hot water, heated by an element or a heat pump. Its store is the heat that can be drawn."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from node.devices.device import Demand
from node.devices.reservoir import Habit, Reservoir
from protocol.calendar import DAY, Calendar
from protocol.model import PositiveSize, Vector

HOUR = 3600
HABIT_DAYS = 28
FULL = 0.99
FULL_EVERY_DAYS = 6  # Against Legionella. It leaves a day in hand, of the week that is promised.
LEAST_RESERVE, MOST_RESERVE = 0.15, 0.45  # Shares of the capacity.
FULLEST_SHARE = 0.95  # No doubt about later draws keeps the tank fuller than this.
PEAK_HOURS, DEARER = 6, 0.3  # A peak: within this time, the price falls by this share.
DOUBT = 2.0  # In standard deviations of the draws until then.


class Tap(NamedTuple):
    drawn_kwh: float  # A running total.
    full_at: float  # When the tank was last full.
    # Where the testbed's data are too coarse to hide them: the present interval's draw, and its hours.
    coming: tuple[float, float] = (0.0, 0.0)


class WaterHeater(Reservoir):
    """`power_kw` is electric. `capacity_kwh` is the heat between a full tank and one too cool to use."""

    name = "water_heater"
    column = "heater_kwh"
    bottom_kwh = 0.0
    must_read, may_read = frozenset({"temperature"}), frozenset({"temperature", "power"})

    capacity_kwh: PositiveSize
    cop: float = Field(1.0, ge=0.5, le=8, strict=True)
    loss_per_hour: float = Field(0.005, ge=0, le=0.2, strict=True)
    # What a real tank's sensor shows when its thermostat opens, and when the water is too cool to use.
    hot_c: float = Field(60.0, ge=40, le=95, strict=True)
    cool_c: float = Field(40.0, ge=5, le=80, strict=True)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.cool_c > self.hot_c - 5:
            raise ValueError(f"cool_c ({self.cool_c:g}) must be at least 5 below hot_c ({self.hot_c:g})")
        return self

    def heat_kwh(self, temperature_c: float) -> float:
        return self.capacity_kwh * (temperature_c - self.cool_c) / (self.hot_c - self.cool_c)

    @property
    def top_kwh(self) -> float:
        return self.capacity_kwh

    @property
    def least_kw(self) -> float:
        return self.power_kw

    @property
    def gain(self) -> float:
        return self.cop

    def kept(self, hours: Any) -> Any:
        return (1 - self.loss_per_hour) ** hours

    def habit(self, calendar: Calendar) -> "Washing":
        return Washing(self, calendar)


class Washing(Habit):
    """It expects four weeks' mean for each hour of the day, and keeps a reserve for the worst of them."""

    def __init__(self, heater: WaterHeater, calendar: Calendar) -> None:
        self._heater, self._calendar = heater, Calendar(calendar.zone.key, 60)
        self._drawn: dict[int, float] = {}  # By the hour's start.
        self._last: tuple[int, float] | None = None  # The hour of the last look, and the running total.
        self._learnt = -1, np.zeros((3, 24))

    def recall(self, first: int, hourly_kwh: Vector) -> None:
        self._drawn |= {first + HOUR * index: kwh for index, kwh in enumerate(hourly_kwh.tolist())}

    def snapshot(self) -> Any:
        return [[hour, round(kwh, 2)] for hour, kwh in self._drawn.items()]

    def restore(self, snapshot: Any) -> None:
        self._drawn |= dict(snapshot)

    def expect(self, use: Tap, stored_kwh: float, edges: Vector, buy: Vector | None = None) -> Demand:
        heater, hour, hours = self._heater, self._calendar.slot_at(edges[0]), np.diff(edges) / HOUR
        if self._last and 0 <= hour - self._last[0] <= HOUR:
            self._drawn[self._last[0]] = self._drawn.get(self._last[0], 0.0) + use.drawn_kwh - self._last[1]
        self._last = hour, use.drawn_kwh
        if self._learnt[0] != hour:
            self._learnt = hour, self._learn(hour)
        clock = self._calendar.wall_slots(hour, int(edges[-1] - hour) // HOUR + 1).astype(int) % 24
        mean, variance, _ = self._learnt[1][:, clock[((edges[:-1] - hour) // HOUR).astype(int)]]
        surprise = self._learnt[1][2, clock[((edges[1:] - hour) // HOUR).astype(int)]]
        hours_unseen = np.concatenate([[max(hours[0] - use.coming[1], 0.0)], hours[1:]])
        drawn = mean * hours_unseen
        drawn[0] += use.coming[0]
        # Heat to spare costs only its loss, while heat that is lacking costs the peak's price.
        if buy is not None:  # The reserve is there to be used: a passing peak's price does not restore it.
            ahead = max(round(PEAK_HOURS / hours[-1]), 1)
            cheapest = sliding_window_view(np.pad(buy, (0, ahead), "edge"), ahead + 1).min(axis=1)
            surprise = surprise * (buy - cheapest <= DEARER * np.abs(buy))
        reserve = np.clip(surprise / heater.capacity_kwh, LEAST_RESERVE, MOST_RESERVE) * heater.capacity_kwh
        doubt = DOUBT * np.sqrt(np.cumsum(variance * hours_unseen * (np.arange(len(hours)) > 0)))
        doubted = np.minimum(LEAST_RESERVE + doubt / heater.capacity_kwh, FULLEST_SHARE) * heater.capacity_kwh
        least = np.maximum(reserve, doubted)
        due = int(np.searchsorted(edges[1:], use.full_at + FULL_EVERY_DAYS * DAY))
        least[due : due + 1] = heater.capacity_kwh
        return Demand(heater.power_kw * hours, drawn, least)

    def _learn(self, hour: int) -> Vector:
        """By hour of the day: the mean draw, its variance, and the most by which it outran the heating."""
        self._drawn = {at: kwh for at, kwh in self._drawn.items() if at >= hour - HABIT_DAYS * DAY}
        past = {at: kwh for at, kwh in self._drawn.items() if at < hour}
        capacity, heat_kw = self._heater.capacity_kwh, self._heater.power_kw * self._heater.cop
        if len(past) < 72:  # Until it knows better: a tankful a day, at any time.
            return np.outer([capacity / 24, (capacity / 8) ** 2, capacity], np.ones(24))
        first = min(past)
        wall = self._calendar.wall_slots(first, (hour - first) // HOUR)
        clock = np.array([int(wall[(at - first) // HOUR]) % 24 for at in past])
        kwh = np.array(list(past.values()))
        count = np.maximum(np.bincount(clock, minlength=24), 1)
        mean = np.bincount(clock, kwh, 24) / count
        worst = np.zeros(24)
        # Within its own hour a draw gets little help from the heater; into the next, an hour's worth.
        outran = np.maximum(kwh, kwh + np.append(kwh[1:], 0) - heat_kw) - heat_kw / 4
        np.maximum.at(worst, clock, outran)
        worst = np.max([np.roll(worst, hours) for hours in (-1, 0, 1)], axis=0)
        return np.array([mean, np.bincount(clock, (kwh - mean[clock]) ** 2, 24) / count, worst])
