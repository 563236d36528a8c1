"""A real tank, known by one temperature. What was drawn is what its balance of heat lacks."""

from typing import Any

from node.devices import WaterHeater
from node.devices.water_heater import LEAST_RESERVE, Tap
from node.hardware.controls.base import DeviceState
from node.hardware.uses.tracker import IDLE_KW, LONGEST_STEP_SECONDS, Tracker
from node.hardware.wiring.faults import DeviceError
from protocol.calendar import DAY

NEARLY_HOT_C = 2.0  # A thermostat does not open at the same reading each time.
# A heater that is switched on shows it within this time: in its power, or else in its temperature.
POWER_SECONDS, WARMING_SECONDS = 180.0, 1200.0
HOT_SECONDS = 300.0  # Some sensors show 85 °C as they start.
RETRY_C = 1.0
FROZEN_SECONDS = DAY  # A tank at rest can take most of that to fall by a whole degree.
OVERDUE_SECONDS = 6.5 * DAY


class Heating(Tracker):
    def __init__(self, heater: WaterHeater, snapshot: dict[str, Any] | None = None) -> None:
        super().__init__(heater)
        self._heater = heater
        # A tank that has never been seen full is overdue. That also proves `hot_c`.
        self._full_at: float = (snapshot or {}).get("full_at", 0.0)
        self._last: tuple[float, float] | None = None  # The time and the temperature.
        self._changed_at = self._worked_at = self._left_since = self._cool_at = 0.0
        self._drawn_kwh = self._balance_kwh = 0.0
        self._refused_c: float | None = None  # Its thermostat was seen to be open at this temperature.

    def snapshot(self) -> dict[str, Any]:
        return {"full_at": self._full_at}

    def note(self, reading: DeviceState, allowed_kw: float | None, now: float) -> None:
        heater, degrees, is_on = self._heater, reading.temperature_c, allowed_kw != 0
        assert degrees is not None
        if self._last is None or not 0 <= now - self._last[0] <= LONGEST_STEP_SECONDS:
            self._last = now, degrees
            self._changed_at = self._worked_at = self._left_since = self._cool_at = now
        (at, before), self._last = self._last, (now, degrees)
        hours, held = (now - at) / 3600, heater.heat_kwh(before)
        self._balance_kwh += held * heater.kept(hours) + heater.cop * self.power_kw * hours
        # The total never falls, and a sensor's noise does not ratchet it up.
        least = self._drawn_kwh - 0.1 * heater.capacity_kwh
        self._balance_kwh = max(self._balance_kwh - heater.heat_kwh(degrees), least)
        self._drawn_kwh = max(self._drawn_kwh, self._balance_kwh)

        is_hot, measured = degrees >= heater.hot_c - NEARLY_HOT_C, reading.power_kw is not None
        works = reading.power_kw > IDLE_KW if reading.power_kw is not None else degrees > before
        self._changed_at = now if degrees != before else self._changed_at
        self._worked_at = now if works or not is_on else self._worked_at
        self._left_since = self._left_since if is_on else now
        self._cool_at = self._cool_at if is_hot else now
        self._full_at = now if now - self._cool_at >= HOT_SECONDS else min(self._full_at, now)
        if works or (self._refused_c is not None and degrees < self._refused_c - RETRY_C):
            self._refused_c, self._worked_at = None, now
        elif self._refused_c is None and now - self._worked_at >= (
            POWER_SECONDS if measured else WARMING_SECONDS
        ):
            self._refused_c = degrees
        heats = is_on and self._refused_c is None and degrees < heater.hot_c
        self.power_kw = heater.power_kw * heats if reading.power_kw is None else reading.power_kw
        self.fault = self._fault(degrees, now)

    def _fault(self, degrees: float, now: float) -> DeviceError | None:
        if now - self._changed_at > FROZEN_SECONDS:
            cause = f"the tank has read {degrees:g} °C for a day, so the heater is left on"
            return DeviceError(cause, "Check its sensor.")
        if now - self._full_at > OVERDUE_SECONDS and now - self._left_since > DAY:
            cause = f"left on for a day, the tank has not reached {self._heater.hot_c:g} °C"
            return DeviceError(
                cause, "Set `hot_c` to what the sensor shows when the thermostat switches off."
            )
        return None

    def must_run(self, now: float) -> bool:
        is_low = self._held_kwh < LEAST_RESERVE * self._heater.capacity_kwh
        return is_low or now - self._full_at > OVERDUE_SECONDS

    def told(self, now: float) -> tuple[float, Tap]:
        # Behind an open thermostat it takes nothing, as if it were full. The market must not be told more.
        held = self._held_kwh if self._refused_c is None else self._heater.capacity_kwh
        return held, Tap(self._drawn_kwh, self._full_at)

    @property
    def _held_kwh(self) -> float:
        heater = self._heater
        return min(max(heater.heat_kwh(self._last[1]), 0.0), heater.capacity_kwh) if self._last else 0.0
