"""An electric car on its charger. It never discharges.

Its store is counted down from zero: it holds minus what the driver still needs. Plugging in draws that need,
and by the time that the car leaves, it must be made up.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from node.devices.device import Demand
from node.devices.reservoir import Habit, Reservoir
from protocol.calendar import DAY, Calendar
from protocol.model import Size, Vector

HABIT_DAYS = 28


class Stay(NamedTuple):
    plug_in: float
    plug_out: float
    energy_kwh: float


class Parking(NamedTuple):
    """The stays that are not over and have begun before `known_until`."""

    stays: tuple[Stay, ...]
    known_until: float
    speed_kw: float | None = None  # Where the car is known to take less than its charger gives.


class Car(Reservoir):
    name = "car"
    column = "car_kwh"
    must_read = may_read = frozenset({"plugged", "power"})

    min_kw: Size = 1.4  # 6 A on one phase, the least that a charger may offer.

    @model_validator(mode="before")
    @classmethod
    def _a_small_charger(cls, data: object) -> object:
        if (
            isinstance(data, dict)
            and isinstance(power_kw := data.get("power_kw"), int | float)
            and power_kw > 0
        ):
            return {"min_kw": min(cls.model_fields["min_kw"].default, power_kw)} | data
        return data

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_kw > self.power_kw:
            raise ValueError(f"min_kw ({self.min_kw:g}) is above power_kw ({self.power_kw:g})")
        return self

    @property
    def top_kwh(self) -> float:
        return 0.0

    @property
    def least_kw(self) -> float:
        return self.min_kw

    def habit(self, calendar: Calendar) -> "Driving":
        return Driving(self)

    def demand(self, stays: Vector, edges: Vector) -> Demand:
        """Of each stay, as a row. One that began before the first edge has drawn its need already."""
        begins, ends, kwh = stays.reshape(-1, 3).T[:, :, None]
        starts, stops, rate = edges[:-1], edges[1:], self.power_kw / 3600
        most = rate * np.maximum(np.minimum(stops, ends) - np.maximum(starts, begins), 0.0)
        drawn = kwh * ((starts <= begins) & (begins < stops))
        return Demand(most, drawn, -np.clip(rate * (ends - stops), 0.0, kwh) * (begins < stops))


class Driving(Habit):
    """Until the car is plugged in, it expects the mean of what the last four weeks brought from then on."""

    def __init__(self, car: Car) -> None:
        self._car = car
        self._stays: dict[float, Stay] = {}
        self._since = np.inf
        self._present: Stay | None = None  # With the energy that it has had so far.

    def recall(self, stays: list[Stay], since: float) -> None:
        self._stays |= {stay.plug_in: stay for stay in stays}
        self._since = min(self._since, since)

    def snapshot(self) -> Any:
        return {"stays": list(self._stays.values()), "since": min(self._since, 1e18)}

    def restore(self, snapshot: Any) -> None:
        self.recall([Stay(*stay) for stay in snapshot["stays"]], snapshot["since"])

    def expect(self, use: Parking, stored_kwh: float, edges: Vector, buy: Vector | None = None) -> Demand:
        now, end = float(edges[0]), float(edges[-1])
        left = self._present
        if left and now < left.plug_out and not (use.stays and use.stays[0].plug_in == left.plug_in):
            self._stays[left.plug_in] = left._replace(plug_out=now)  # It left early, and took only that.
        begun = use.stays[0] if use.stays and use.stays[0].plug_in < now else None
        self._present = begun and begun._replace(energy_kwh=max(begun.energy_kwh + stored_kwh, 0.0))
        self.recall(list(use.stays), now)
        self._stays = {at: stay for at, stay in self._stays.items() if at > now - HABIT_DAYS * DAY}
        known = list(use.stays)
        if known and (known[0].plug_in < now or stored_kwh < -1e-6):  # It has drawn its need.
            known[0] = Stay(min(known[0].plug_in, now - 1), known[0].plug_out, -stored_kwh)
        free_from = max([use.known_until, *(stay.plug_out for stay in known)])
        days = int(min((now - self._since) // DAY, HABIT_DAYS))
        past = np.array([stay for stay in self._stays.values() if stay.plug_in < now]).reshape(-1, 1, 3)
        usual = (past + np.arange(1, days + 1)[:, None] * [DAY, DAY, 0]).reshape(-1, 3)
        stays = np.vstack(
            [np.reshape(known, (-1, 3)), usual[(free_from <= usual[:, 0]) & (usual[:, 0] < end)]]
        )
        car = self._car.model_copy(update={"power_kw": use.speed_kw}) if use.speed_kw else self._car
        most, drawn, least = car.demand(stays, edges)
        # A stay that outlasts the horizon does its share within it, or it would put everything off.
        begins, ends, kwh = stays.T
        least[:, -1] = -kwh * np.maximum(ends - end, 0) / np.maximum(ends - np.maximum(begins, now), 1.0)
        weights = np.where(np.arange(len(stays)) < len(known), 1.0, 1 / max(days, 1))
        return Demand(weights @ most, weights @ drawn, weights @ least)
