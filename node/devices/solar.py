"""Solar, or any generation in a member's data, which may be curtailed at no cost."""

import numpy as np

from node.devices.device import Interval, Outlook
from node.devices.simple import SimpleDevice
from protocol.model import Vector


class Solar(SimpleDevice):
    """Its energy is what is curtailed."""

    name = "solar"

    @property
    def worth(self) -> float:
        return 0.0

    @property
    def steepness(self) -> float:
        return 0.0

    def reach(self, outlook: Outlook) -> tuple[Vector, Vector]:
        return np.zeros(len(outlook.hours)), outlook.pv_kwh

    def setpoint(self, energy: float, outlook: Outlook) -> float | None:
        available = float(outlook.pv_kwh[0])
        # A cap that is only the solver's noise would throw away any sun beyond the forecast.
        return (available - energy) / float(outlook.hours[0]) if energy > 1e-3 * available else None

    def run(self, setpoint: float | None, interval: Interval) -> float:
        return 0.0 if setpoint is None else max(interval.pv_kwh - max(setpoint, 0.0) * interval.hours, 0.0)
