"""The base of devices that only take electricity, into a store that the household draws on.

What it holds at a step's end is what it kept of the last, plus what it gained, less what was drawn. It never
holds more than its top. Left alone, it fills as fast as it can.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from node.devices.device import Coefficients, Demand, Device, Interval, Outlook, Structure
from node.devices.home import Present
from protocol.calendar import Calendar
from protocol.model import PositiveSize, Vector


class Habit(ABC):
    """Learns how a household uses its reservoir. A `use` is what the `Home` tells of that now."""

    @abstractmethod
    def expect(self, use: Any, stored_kwh: float, edges: Vector, buy: Vector | None = None) -> Demand:
        """Takes note of the use, and gives the demand in the steps between `edges`, which begin now.

        `buy` is the utility's price in each.
        """

    def snapshot(self) -> Any:  # noqa: B027 (one that knows the future learns nothing)
        """What it has learnt, in plain JSON values."""

    def restore(self, snapshot: Any) -> None:  # noqa: B027
        """Takes up a snapshot."""


class Reservoir(Device):
    consumes = runs_itself = True
    obey_seconds = 180.0
    bottom_kwh: ClassVar[float] = -np.inf  # What would be drawn below this goes missing.

    power_kw: PositiveSize

    @property
    @abstractmethod
    def top_kwh(self) -> float: ...

    @property
    @abstractmethod
    def least_kw(self) -> float:
        """Between this and nothing it cannot run, so a lower mean is made by switching."""

    @abstractmethod
    def habit(self, calendar: Calendar) -> Habit: ...

    @property
    def gain(self) -> float:
        """What it stores of each kWh."""
        return 1.0

    def kept(self, hours: Any) -> Any:
        """The share that is left after some time."""
        return 1.0 + 0 * hours

    @property
    def rating(self) -> tuple[str, float]:
        return "power_kw", self.power_kw

    def initial_state(self) -> dict[str, float]:
        return {self.name: self.top_kwh}

    def step(
        self, stored: float, wanted: float, kept: float, demand: tuple[float, ...]
    ) -> tuple[float, float]:
        """The nearest energy that meets the household's need, and what it holds less what is missing."""
        most, drawn, least = demand
        left, gain = stored * kept - drawn, self.gain
        energy = max(min(max(wanted, (least - left) / gain), most, (self.top_kwh - left) / gain), 0.0)
        return energy, left + gain * energy

    def course(self, energy: Vector, stored: float, hours: Vector, demand: Demand) -> Vector:
        """Three rows: the energy that it would really take, what it would hold, and what would be missing."""
        rows = []
        for wanted, kept, *one in np.array([energy, self.kept(hours), *demand]).T.tolist():
            taken, level = self.step(stored, wanted, kept, tuple(one))
            stored = max(level, self.bottom_kwh)
            rows.append((taken, stored, stored - level))
        return np.array(rows).reshape(-1, 3).T

    def feasible(self, demand: Demand, stored: float, hours: Vector) -> Demand:
        """As much of a demand as can be met, with what each step must hold for the later ones."""
        _, fullest, missing = self.course(demand.most_kwh, stored, hours, demand)
        drawn, least = demand.drawn_kwh - missing, np.minimum(demand.least_kwh, fullest).tolist()
        short, kept = (drawn - self.gain * demand.most_kwh).tolist(), self.kept(hours).tolist()
        for step in range(len(least) - 1, 0, -1):
            least[step - 1] = max(least[step - 1], (least[step] + short[step]) / kept[step])
        return Demand(demand.most_kwh, drawn, np.minimum(least, fullest))

    def structure(self, steps: int, hours: float) -> Structure:
        # Variables: taken, and held at each step's end.
        one = sparse.identity(steps)
        balance = sparse.hstack([-self.gain * one, one - self.kept(hours) * sparse.eye(steps, k=-1)])
        net = sparse.hstack([one, sparse.csc_matrix((steps, steps))])
        return Structure(net, sparse.vstack([sparse.identity(2 * steps), balance]))

    def coefficients(self, outlook: Outlook) -> Coefficients:
        most, drawn, least = outlook.demands[self.name]
        change, zero, stored = -drawn, np.zeros(len(most)), outlook.stored_kwh[self.name]
        change[0] += self.kept(outlook.hours[0]) * stored
        lower, upper = [zero, least, change], [most, zero + max(self.top_kwh, stored), change]
        return Coefficients(np.tile(zero, 2), np.tile(zero, 2), np.concatenate(lower), np.concatenate(upper))

    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        return np.zeros(len(outlook.hours)), outlook.demands[self.name].most_kwh

    def runnable(self, energy: Vector, outlook: Outlook) -> Vector:
        stored, demand = outlook.stored_kwh[self.name], outlook.demands[self.name]
        return np.asarray(self.course(energy, stored, outlook.hours, demand)[0])

    def left_alone(self, outlook: Outlook) -> Vector:
        return self.runnable(outlook.demands[self.name].most_kwh, outlook)

    def polished(self, values: Vector, outlook: Outlook) -> Vector:
        return self.runnable(values[: len(outlook.hours)], outlook)

    def private_cost(self, energy: Vector, hours: Vector) -> float:
        return 0.0

    def setpoint(self, energy: float, outlook: Outlook) -> float:
        return energy / float(outlook.hours[0])

    def within_limits(self, asked_kw: float, seconds: float, present: Present) -> float:
        return min(max(asked_kw, 0.0), self.power_kw)

    def obeys(self, asked_kw: float, power_kw: float, charge: float | None) -> bool:
        """A setpoint is only a limit: a car may be full, and a thermostat open."""
        return power_kw <= 0.25 + 1.15 * asked_kw

    def implausible(self, power_kw: float) -> str | None:
        if -0.25 <= power_kw <= 1.5 * self.power_kw + 0.25:
            return None
        return f"it reads {power_kw:g} kW, but takes from 0 to its `power_kw` of {self.power_kw:g}"

    def run(self, setpoint: float | None, interval: Interval) -> float:
        wanted = np.inf if setpoint is None else setpoint * interval.hours
        stored, demand = interval.stored_kwh[self.name], interval.demands[self.name]
        energy, level = self.step(stored, wanted, self.kept(interval.hours), demand)
        interval.stored_kwh[self.name] = max(level, self.bottom_kwh)
        return energy


class Switch:
    """Makes a mean below a device's least power by switching it, and not too often."""

    DWELL_SECONDS = 600.0

    def __init__(self, least_kw: float) -> None:
        self._least_kw, self._on, self._since = least_kw, False, -np.inf
        self._at, self._lacking_kw = -np.inf, 0.0
        self._owed_kw = 0.0  # What switching has yet to make up, spread over one dwell.

    def power_kw(self, wanted_kw: float, needed_kw: float, now: float) -> float:
        """`needed_kw` is the least that the household's need allows, and does not wait."""
        owed_kw = self._owed_kw + self._lacking_kw * min(max(now - self._at, 0) / self.DWELL_SECONDS, 1)
        self._owed_kw = max(owed_kw, -self._least_kw) * (0.01 < wanted_kw < self._least_kw and not needed_kw)
        on = needed_kw > 0 or wanted_kw + self._owed_kw >= max(self._least_kw, 0.02) / 2
        if on != self._on and (needed_kw > 0 or not 0 <= now - self._since < self.DWELL_SECONDS):
            self._on, self._since = on, now
        power_kw = max(wanted_kw, needed_kw, self._least_kw) if self._on else 0.0
        self._at, self._lacking_kw = now, wanted_kw - power_kw
        return power_kw
