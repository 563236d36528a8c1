"""The interface that every device shares."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from node.devices.home import Holding, Present
from protocol.model import Model, Vector


class Demand(NamedTuple):
    """What a household asks of a device that it fills and draws on, in kWh for each step."""

    most_kwh: Vector  # The electricity that it can take.
    drawn_kwh: Vector
    least_kwh: Vector  # What it is to hold at the step's end.


@dataclass(frozen=True)
class Outlook:
    """The steps ahead, as a node expects them. The first is what remains of the present slot."""

    hours: Vector
    load_kwh: Vector
    pv_kwh: Vector
    stored_kwh: dict[str, float] = field(default_factory=dict)
    metered_kwh: float = 0.0  # The net energy of the part of the slot that has passed.
    doubt_kwh: Vector | None = None  # By how much the load usually misses such a forecast.
    modes_only: frozenset[str] = frozenset()  # The devices that cannot be told a power.
    demands: dict[str, Demand] = field(default_factory=dict)


@dataclass
class Interval:
    """A stretch of time in a simulated house, as it really is."""

    hours: float
    load_kwh: float
    pv_kwh: float
    net_kwh: float  # Before any device does more than it must.
    stored_kwh: dict[str, float]
    demands: dict[str, tuple[float, float, float]] = field(default_factory=dict)  # One step of a `Demand`.


class Structure(NamedTuple):
    """What never changes in a device's part of the node's problem. Its variables v are in kWh."""

    net: sparse.spmatrix  # net @ v is what the device adds to the home's net energy in each step.
    rows: sparse.spmatrix  # Constrained by `Coefficients.lower` and `Coefficients.upper`.


class Coefficients(NamedTuple):
    """The device costs linear @ v + curvature @ v**2 / 2, with lower <= rows @ v <= upper."""

    linear: Vector
    curvature: Vector
    lower: Vector
    upper: Vector


class Device(Model):
    """An owner's settings for something that can shift a home's net energy, and its physics.

    A device's `energy` is always what it adds to the home's net energy.
    """

    name: ClassVar[str]  # Its key in a member's settings, and under [control].
    column: ClassVar[str]  # Of slots.csv.
    # 1 if its setpoint, its measured power and its column count what it takes; -1 if what it gives.
    sign: ClassVar[int] = 1
    consumes: ClassVar[bool] = False  # What it takes is the household's own use.
    can_export: ClassVar[bool] = False  # It can make a home without panels export.
    stores: ClassVar[bool] = False  # It has a charge, and cannot be steered without knowing it.
    curtails: ClassVar[bool] = False  # Its setpoint is the most that the panels may give.
    runs_itself: ClassVar[bool] = False  # Without a setpoint it serves its home, better than a node can.
    follows_meter: ClassVar[bool] = False  # By itself, it keeps its home's meter at zero.
    obey_seconds: ClassVar[float] = 60.0  # How long a real one may take to follow a setpoint.
    must_read: ClassVar[frozenset[str]] = frozenset()  # What its control reports,
    may_read: ClassVar[frozenset[str]] = frozenset()  # and all that it may.

    @abstractmethod
    def structure(self, steps: int, hours: float) -> Structure: ...

    @abstractmethod
    def coefficients(self, outlook: Outlook) -> Coefficients: ...

    @abstractmethod
    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        """The least and the most energy in each step, taken by itself."""

    @abstractmethod
    def private_cost(self, energy: Vector, hours: Vector) -> float:
        """The owner's private cost of a schedule."""

    @abstractmethod
    def setpoint(self, energy: float, outlook: Outlook) -> float | None:
        """The setting that gives the first step's energy; `None` to leave the device alone."""

    def holding(self, energy: float, net_kwh: float, outlook: Outlook) -> Holding | None:
        """For one that is quick enough to follow the meter: its setpoint, with a band for the meter.

        `net_kwh` is the home's, as planned for what remains of the first step.
        """
        return None

    @abstractmethod
    def run(self, setpoint: float | None, interval: Interval) -> float:
        """The energy that a setting gives in the testbed. A store also updates `interval.stored_kwh`."""

    @abstractmethod
    def within_limits(self, asked_kw: float, seconds: float, present: Present) -> float:
        """The nearest setting that a real one may hold for `seconds`. It is the last word on a setpoint."""

    def left_alone_kw(self, rest_kw: float, seconds: float, present: Present) -> float | None:
        """What one that `runs_itself` would do. None if that might pass a limit which only we know of."""
        return None

    def obeys(self, asked_kw: float, power_kw: float, charge: float | None) -> bool:
        """Whether a measured power bears out a setpoint. Many inverters measure before their own losses."""
        return abs(self.net_kw(power_kw) - self.net_kw(asked_kw)) <= 0.25 + 0.15 * abs(asked_kw)

    def implausible(self, power_kw: float) -> str | None:
        """Why a measured power cannot be this device's, if it cannot."""
        return None

    @classmethod
    def net_kw(cls, power_kw: float) -> float:
        """What a setpoint or a measured power adds to the grid meter's figure."""
        return cls.sign * power_kw

    @classmethod
    def doing(cls, power_kw: float) -> str:
        return "taking" if cls.net_kw(power_kw) > 0 else "giving"

    @property
    def rating(self) -> tuple[str, float] | None:
        """The key that gives its most power, and its value."""
        return None

    def stored_kwh(self, charge: float) -> float:
        """What one that `stores` holds at a charge from 0 to 1."""
        return 0.0

    def initial_state(self) -> dict[str, float]:
        """What the device has stored when a simulation begins."""
        return {}

    def runnable(self, energy: Vector, outlook: Outlook) -> Vector:
        """What the device would really do if asked for a schedule."""
        least, most = self.reach(outlook)
        return np.minimum(np.maximum(energy, least), most)

    def polished(self, values: Vector, outlook: Outlook) -> Vector:
        """The energy of a solver's variables, made exactly runnable. A solver is only nearly exact."""
        return self.runnable(values, outlook)

    def tightened(self, values: Vector, coefficients: Coefficients, tolerance: float) -> Coefficients | None:
        """If the convex model's solution is not physical, coefficients that forbid it."""
        return None
