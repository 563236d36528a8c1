"""A battery."""

import math
from itertools import accumulate
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from node.devices.device import Coefficients, Device, Interval, Outlook, Structure
from node.devices.home import Holding, Present
from protocol.model import Charge, Size, Vector

NOISE = 0.003  # A planned power under this share of the battery's is the solver's noise.
NEAR_HOURS = 0.05  # A reserve that full power would reach this soon is near.
TAPERS_FROM = 0.85  # From this charge on, a battery may take less than it is offered.


class Battery(Device):
    """Power holds at the house side. The round trip's loss is split evenly between the two directions."""

    name = "battery"
    column = "battery_kwh"
    can_export = stores = runs_itself = follows_meter = True
    must_read = may_read = frozenset({"power", "charge"})

    capacity_kwh: Size
    power_kw: Size
    efficiency: float = Field(0.9, gt=0, le=1, strict=True)
    wear_per_kwh: Charge = 0.0
    initial_kwh: Size = 0.0
    reserve_kwh: Size = 0.0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for key in ("initial_kwh", "reserve_kwh"):
            if getattr(self, key) > self.capacity_kwh:
                raise ValueError(
                    f"{key} ({getattr(self, key):g}) is above capacity_kwh ({self.capacity_kwh:g})"
                )
        return self

    @property
    def one_way(self) -> float:
        return math.sqrt(self.efficiency)

    def step(self, stored_kwh: float, energy: float, hours: float) -> tuple[float, float]:
        """As much of `energy` as the battery can take or give, and what it then holds."""
        one_way = self.one_way
        if energy >= 0:
            energy = min(energy, self.power_kw * hours, max(self.capacity_kwh - stored_kwh, 0.0) / one_way)
            return energy, stored_kwh + energy * one_way
        energy = max(energy, -self.power_kw * hours, -max(stored_kwh - self.reserve_kwh, 0.0) * one_way)
        return energy, stored_kwh + energy / one_way

    def structure(self, steps: int, hours: float) -> Structure:
        # Variables: charged, discharged, and stored at each step's end.
        one, nothing = sparse.identity(steps), sparse.csc_matrix((steps, steps))
        balance = sparse.hstack([-self.one_way * one, one / self.one_way, one - sparse.eye(steps, k=-1)])
        return Structure(
            sparse.hstack([one, -one, nothing]), sparse.vstack([sparse.identity(3 * steps), balance])
        )

    def coefficients(self, outlook: Outlook) -> Coefficients:
        steps, stored = len(outlook.hours), outlook.stored_kwh[self.name]
        linear, lower, upper = np.zeros(3 * steps), np.zeros((4, steps)), np.zeros((4, steps))
        linear[steps : 2 * steps] = self.wear_per_kwh
        upper[1], upper[0] = self._most(outlook)
        lower[0, 0] = self._forced(outlook)
        # A battery found below its reserve is planned from there, and discharges no further.
        lower[2], upper[2] = min(self.reserve_kwh, stored), max(self.capacity_kwh, stored)
        lower[3, 0] = upper[3, 0] = stored
        return Coefficients(linear, np.zeros(3 * steps), lower.ravel(), upper.ravel())

    def tightened(self, values: Vector, coefficients: Coefficients, tolerance: float) -> Coefficients | None:
        charged, discharged, stored = values.reshape(3, -1)
        steps = len(stored)
        # At negative prices the convex model burns energy by charging and discharging at once.
        both = np.minimum(charged, discharged) * (1 - self.efficiency) > tolerance
        # And what a battery that began below its reserve has made up, it may not spend again.
        dips = coefficients.lower[2 * steps] < self.reserve_kwh and self.dips_into_reserve(
            discharged, stored, 10 * tolerance
        )
        if not (dips or both.any()):
            return None
        lower, upper = coefficients.lower.reshape(4, -1).copy(), coefficients.upper.reshape(4, -1).copy()
        filling = charged * self.one_way > discharged / self.one_way + tolerance
        upper[0, both & ~filling] = upper[1, both & filling] = 0.0
        lower[0] = np.minimum(lower[0], upper[0])
        if dips and not both.any():
            restored = np.maximum.accumulate(stored) >= self.reserve_kwh + 10 * tolerance
            upper[1, ~restored], lower[2, restored] = 0.0, self.reserve_kwh
        return coefficients._replace(lower=lower.ravel(), upper=upper.ravel())

    def dips_into_reserve(self, discharged: Vector, stored: Vector, tolerance: float) -> bool:
        return bool(((discharged > tolerance) & (stored < self.reserve_kwh - tolerance)).any())

    def polished(self, values: Vector, outlook: Outlook) -> Vector:
        steps = len(outlook.hours)
        return self.runnable(values[:steps] - values[steps : 2 * steps], outlook)

    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        given, taken = (np.minimum(most, self.capacity_kwh / self.one_way) for most in self._most(outlook))
        return -given, taken

    def limits(self, outlook: Outlook) -> tuple[Vector, Vector]:
        """The least and the most energy that its power and its controls allow in each step."""
        given, taken = self._most(outlook)
        least = -given
        least[0] = self._forced(outlook) or least[0]
        return least, taken

    def _forced(self, outlook: Outlook) -> float:
        """No mode keeps it from taking its own home's surplus."""
        if self.name not in outlook.modes_only:
            return 0.0
        surplus = max(float(outlook.pv_kwh[0] - outlook.load_kwh[0]), 0.0)
        return self.step(outlook.stored_kwh[self.name], surplus, float(outlook.hours[0]))[0]

    def _most(self, outlook: Outlook) -> tuple[Vector, Vector]:
        """What it can give in each step, and take. No mode makes it give more than its home uses."""
        most = self.power_kw * outlook.hours
        if self.name in outlook.modes_only:
            return np.clip(outlook.load_kwh - outlook.pv_kwh, 0, most), most
        return most, most

    def runnable(self, energy: Vector, outlook: Outlook) -> Vector:
        given, taken = self._most(outlook)
        energy, one_way = np.minimum(np.maximum(energy, -given), taken), self.one_way
        stored, reserve, capacity = outlook.stored_kwh[self.name], self.reserve_kwh, self.capacity_kwh
        changes = np.minimum(energy * one_way, energy / one_way).tolist()
        path, dust = list(accumulate(changes, initial=stored)), 1e-13 * capacity
        if reserve - dust <= min(path) and max(path) <= capacity + dust:
            return np.asarray(energy)
        for index, change in enumerate(changes):
            if reserve <= stored + change <= capacity:
                stored += change
            elif change:
                energy[index], stored = self.step(stored, energy.item(index), outlook.hours.item(index))
        return np.asarray(energy)

    def private_cost(self, energy: Vector, hours: Vector) -> float:
        return self.wear_per_kwh * float(np.maximum(-energy, 0).sum())

    def setpoint(self, energy: float, outlook: Outlook) -> float:
        return energy / float(outlook.hours[0])

    def holding(self, energy: float, net_kwh: float, outlook: Outlook) -> Holding:
        """It serves its own home, except on the side of zero where the plan has the meter."""
        hours, stored = float(outlook.hours[0]), outlook.stored_kwh[self.name]
        power, target, noise = energy / hours, net_kwh / hours, NOISE * self.power_kw
        target = target if abs(target) > noise else 0.0
        # One that the plan runs flat out would do more, if the house gave it the chance.
        flat_out = abs(power) > self.power_kw - noise
        low = high = 0.0
        if power > noise:
            low, high = max(target, 0.0) if flat_out else target, math.inf if target > 0 else 0.0
        elif power < -noise:
            low, high = -math.inf if target < 0 else 0.0, min(target, 0.0) if flat_out else target
        elif target > 0 and stored > self.reserve_kwh + noise * hours:
            high = math.inf  # The charge is worth more later.
        elif target < 0 and stored < self.capacity_kwh - noise * hours:
            low = -math.inf  # And so is the room.
        return Holding(power, low, high)

    def run(self, setpoint: float | None, interval: Interval) -> float:
        wanted = -interval.net_kwh if setpoint is None else setpoint * interval.hours
        energy, interval.stored_kwh[self.name] = self.step(
            interval.stored_kwh[self.name], wanted, interval.hours
        )
        return energy

    def initial_state(self) -> dict[str, float]:
        return {self.name: self.initial_kwh}

    @property
    def rating(self) -> tuple[str, float]:
        return "power_kw", self.power_kw

    def stored_kwh(self, charge: float) -> float:
        return charge * self.capacity_kwh

    def within_limits(self, asked_kw: float, seconds: float, present: Present) -> float:
        # The node may die right after sending this, so it must be safe until it expires.
        hours = seconds / 3600
        return self.step(present.stored_kwh[self.name], asked_kw * hours, hours)[0] / hours

    def left_alone_kw(self, rest_kw: float, seconds: float, present: Present) -> float | None:
        near_reserve = 0 < self.reserve_kwh > present.stored_kwh[self.name] - self.power_kw * NEAR_HOURS
        return None if near_reserve and rest_kw > 0 else self.within_limits(-rest_kw, seconds, present)

    def obeys(self, asked_kw: float, power_kw: float, charge: float | None) -> bool:
        tapers = charge is not None and charge >= TAPERS_FROM and -0.25 <= power_kw <= asked_kw
        return tapers or super().obeys(asked_kw, power_kw, charge)

    def implausible(self, power_kw: float) -> str | None:
        # An owner may lend the market only part of the inverter's power, so the margin is wide.
        if abs(power_kw) <= 10 * self.power_kw + 20:
            return None
        return f"a battery of {self.power_kw:g} kW reads {power_kw:.0f} kW"

    @classmethod
    def doing(cls, power_kw: float) -> str:
        return "discharging" if power_kw < 0 else "charging"
