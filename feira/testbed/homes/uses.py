"""How a household really uses its car and its hot water, and what of that its node is told."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from node.devices import Car, WaterHeater
from node.devices.car import Driving, Parking, Stay
from node.devices.device import Demand
from node.devices.water_heater import FULL, HABIT_DAYS, HOUR, Tap, Washing
from protocol.calendar import DAY
from protocol.model import Vector


class Course(ABC):
    """One device's use over a period, whose intervals lie between `edges`."""

    demand: Demand

    @abstractmethod
    def told(self, done: int, sees_interval: bool) -> Any:
        """What the node knows once so many intervals have run."""

    def ran(self, index: int, stored_kwh: float) -> None:  # noqa: B027 (optional hook)
        """What the device held at an interval's end."""


class Use(ABC):
    warnings: tuple[str, ...] = ()

    @abstractmethod
    def course(self, device: Any, edges: Vector) -> Course: ...

    @abstractmethod
    def teach(self, device: Any, habit: Any, until: int) -> None:
        """Gives a habit the past."""

    @abstractmethod
    def values(self) -> Vector:
        """All that it consists of, to tell it from another."""

    def span(self) -> tuple[int, int] | None:
        """If a period must lie within the data."""
        return None


@dataclass(frozen=True, eq=False)
class Sessions(Use):
    stays: tuple[Stay, ...]  # In order, and apart.
    warnings: tuple[str, ...] = ()

    def course(self, device: Car, edges: Vector) -> Course:
        return _Parked(self, device, edges)

    def teach(self, device: Car, habit: Driving, until: int) -> None:
        if past := [_possible(stay, device) for stay in self.stays if stay.plug_out <= until]:
            habit.recall(past, past[0].plug_in)

    def values(self) -> Vector:
        return np.array(self.stays, dtype=float)


def _possible(stay: Stay, car: Car) -> Stay:
    return stay._replace(
        energy_kwh=min(stay.energy_kwh, car.power_kw * (stay.plug_out - stay.plug_in) / HOUR)
    )


class _Parked(Course):
    """A stay across the period's start has charged at once until then. One across its end must be done by it,
    so that no plan gains by putting energy off beyond the period."""

    def __init__(self, sessions: Sessions, car: Car, edges: Vector) -> None:
        start, end, self._edges = float(edges[0]), float(edges[-1]), edges
        self._stays: list[Stay] = []
        self.demand = Demand(*np.zeros((3, len(edges) - 1)))
        for plug_in, plug_out, kwh in sessions.stays:
            if plug_out > start and plug_in < end:
                kwh = max(kwh - car.power_kw * max(start - plug_in, 0) / HOUR, 0.0)
                stay = _possible(Stay(max(plug_in, start), min(plug_out, end), kwh), car)
                self._stays.append(stay)
                first, last = (
                    np.searchsorted(edges, stay.plug_in, "right") - 1,
                    np.searchsorted(edges, stay.plug_out),
                )
                for whole, own in zip(
                    self.demand, car.demand(np.array(stay), edges[first : last + 1]), strict=True
                ):
                    whole[first:last] += own[0]
        self._ins, self._outs = (np.array([stay[side] for stay in self._stays]) for side in (0, 1))

    def told(self, done: int, sees_interval: bool) -> Parking:
        now, until = self._edges[done], self._edges[done + sees_interval]
        first, last = np.searchsorted(self._outs, now, "right"), np.searchsorted(self._ins, until)
        return Parking(tuple(self._stays[first:last]), float(until))


@dataclass(frozen=True, eq=False)
class Draws(Use):
    """Heat in kWh, over equal intervals from `start`."""

    start: int
    seconds: int
    kwh: Vector
    warnings: tuple[str, ...] = ()

    def over(self, edges: Vector) -> Vector:
        known = self.start + self.seconds * np.arange(len(self.kwh) + 1.0)
        return np.asarray(np.diff(np.interp(edges, known, np.pad(self.kwh.cumsum(), (1, 0)))).round(9))

    def course(self, device: WaterHeater, edges: Vector) -> Course:
        return _Tank(self.over(edges), device, edges)

    def teach(self, device: WaterHeater, habit: Washing, until: int) -> None:
        hours = min((until - self.start) // HOUR, HABIT_DAYS * DAY // HOUR)
        habit.recall(until - HOUR * hours, self.over(until + HOUR * np.arange(-hours, 1.0)))

    def values(self) -> Vector:
        return np.concatenate([[self.start, self.seconds], self.kwh])

    def span(self) -> tuple[int, int]:
        return self.start, self.start + self.seconds * len(self.kwh)


class _Tank(Course):
    def __init__(self, drawn: Vector, heater: WaterHeater, edges: Vector) -> None:
        self._edges, self._heater, self._full_at = edges, heater, float(edges[0])
        self._hours, self._totals = np.diff(edges) / HOUR, np.pad(drawn.cumsum(), (1, 0))
        self.demand = Demand(heater.power_kw * self._hours, drawn, np.zeros(len(drawn)))

    def told(self, done: int, sees_interval: bool) -> Tap:
        coming = (
            (float(self.demand.drawn_kwh[done]), float(self._hours[done])) if sees_interval else (0.0, 0.0)
        )
        return Tap(float(self._totals[done]), self._full_at, coming)

    def ran(self, index: int, stored_kwh: float) -> None:
        if stored_kwh >= FULL * self._heater.capacity_kwh:
            self._full_at = float(self._edges[index + 1])
