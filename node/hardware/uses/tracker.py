"""What stands between a real reservoir's readings and the plan, and between the plan and its control."""

from abc import ABC, abstractmethod
from typing import Any

from node.devices.reservoir import Reservoir, Switch
from node.hardware.controls.base import DeviceState, Need
from node.hardware.wiring.faults import DeviceError

IDLE_KW = 0.2
LONGEST_STEP_SECONDS = 300.0  # Between readings further apart, nothing is taken to have flowed.


class Tracker(ABC):
    def __init__(self, device: Reservoir) -> None:
        self._most_kw, self._switch = device.power_kw, Switch(device.least_kw)
        self.power_kw = 0.0  # As measured, or else as reckoned.
        self.fault: DeviceError | None = None  # While there is one, the device is not steered.

    @abstractmethod
    def note(self, reading: DeviceState, allowed_kw: float | None, now: float) -> None:
        """`allowed_kw` is the setpoint in force, if any."""

    @abstractmethod
    def told(self, now: float) -> tuple[float, Any]:
        """What it has stored, and the use that its `Habit` is to know."""

    @abstractmethod
    def must_run(self, now: float) -> bool:
        """Whether the household's need allows no waiting, whatever the plan says."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]: ...

    def need(self, now: float) -> Need | None:
        return None

    def setpoint_kw(self, asked_kw: float, now: float) -> float | None:
        """None to leave it alone, which is also how it is told to run at full power."""
        power_kw = self._switch.power_kw(asked_kw, self._most_kw * self.must_run(now), now)
        return None if power_kw >= 0.98 * self._most_kw else power_kw
