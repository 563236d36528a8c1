"""The interface that every device shares."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from protocol.model import Model, Vector


@dataclass(frozen=True)
class Outlook:
    """The steps ahead, as a node expects them. The first is what remains of the present slot."""

    hours: Vector
    load_kwh: Vector
    pv_kwh: Vector
    stored_kwh: dict[str, float] = field(default_factory=dict)
    metered_kwh: float = 0.0  # The net energy of the part of the slot that has passed.


@dataclass
class Interval:
    """A stretch of time in a simulated house, as it really is."""

    hours: float
    load_kwh: float
    pv_kwh: float
    net_kwh: float  # Before any device does more than it must.
    stored_kwh: dict[str, float]


class Structure(NamedTuple):
    """What never changes in a device's part of the node's problem. Its variables v are in kWh."""

    net: sparse.spmatrix  # net @ v is what the device adds to the home's net energy in each step.
    rows: sparse.spmatrix  # Constrained by `Terms.lower` and `Terms.upper`.


class Terms(NamedTuple):
    """The device costs linear @ v + curvature @ v**2 / 2, with lower <= rows @ v <= upper."""

    linear: Vector
    curvature: Vector
    lower: Vector
    upper: Vector


class Device(Model):
    """An owner's settings for something that can shift a home's net energy, and its physics.

    A device's `energy` is always what it adds to the home's net energy.
    """

    name: ClassVar[str]

    @abstractmethod
    def structure(self, steps: int) -> Structure: ...

    @abstractmethod
    def terms(self, outlook: Outlook) -> Terms: ...

    @abstractmethod
    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        """The least and the most energy in each step, taken by itself."""

    @abstractmethod
    def private_cost(self, energy: Vector, hours: Vector) -> float:
        """The owner's private cost of a schedule."""

    @abstractmethod
    def setpoint(self, energy: float, outlook: Outlook) -> float | None:
        """The setting that gives the first step's energy; `None` to leave the device alone."""

    @abstractmethod
    def run(self, setpoint: float | None, interval: Interval) -> float:
        """The energy that a setting gives in the testbed. A store also updates `interval.stored_kwh`."""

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

    def tightened(self, values: Vector, terms: Terms, tolerance: float) -> Terms | None:
        """If the convex model's solution is not physical, terms that forbid it."""
        return None
