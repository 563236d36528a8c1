"""The base of devices without memory: one bounded variable a step, at a quadratic cost."""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from node.devices.device import Coefficients, Device, Outlook, Structure
from protocol.model import Vector


class SimpleDevice(Device):
    """Adding e kWh to the net energy of a step of h hours costs -worth * e + steepness * e**2 / (2 h)."""

    @property
    @abstractmethod
    def worth(self) -> float: ...

    @property
    @abstractmethod
    def steepness(self) -> float: ...

    def structure(self, steps: int, hours: float) -> Structure:
        return Structure(sparse.identity(steps), sparse.identity(steps))

    def coefficients(self, outlook: Outlook) -> Coefficients:
        linear = np.full(len(outlook.hours), -self.worth)
        return Coefficients(linear, self.steepness / outlook.hours, *self.reach(outlook))

    def private_cost(self, energy: Vector, hours: Vector) -> float:
        return float(np.sum(-self.worth * energy + self.steepness * energy**2 / (2 * hours)))

    def response(self, price: Vector, outlook: Outlook) -> Vector:
        """The best energy at a given price. Where it makes no difference, the device stays idle."""
        gain = self.worth - price
        if self.steepness:
            return self.runnable(gain * outlook.hours / self.steepness, outlook)
        return self.runnable(np.sign(gain) * 1e18, outlook)
