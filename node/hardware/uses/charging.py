"""A real car's stay: what it has had, how fast it takes it, and what the driver still needs.

A charger knows neither the car's charge nor its speed. So a stay begins at full power, which shows the speed,
and the driver's wish is a least: once it is met, the car is left to take what it likes.
"""

from dataclasses import asdict, dataclass
from typing import Any

from node.devices import Car
from node.devices.car import Parking, Stay
from node.hardware.controls.base import DeviceState, Need
from node.hardware.uses.tracker import IDLE_KW, LONGEST_STEP_SECONDS, Tracker
from node.hardware.uses.wishes import Wishes

SETTLE_SECONDS = 180.0  # By then a car takes what it is going to.
# Charging is to end this much before the driver's time, and this share of its length more.
SPARE_SECONDS, SPARE_SHARE = 900.0, 0.5
UNKNOWN_HOURS = 0.25  # For this long, a car that takes more than was wished is expected to go on.
FORGET_SECONDS = 1800.0  # Unseen for longer, it may have been out for a drive.


@dataclass
class _Plugged:
    since: float
    seen_at: float
    had_kwh: float = 0.0
    speed_kw: float = 0.0  # The most that it takes now: nothing if it is full.
    drawing_since: float | None = None
    slow_since: float | None = None


class Charging(Tracker):
    def __init__(self, car: Car, wishes: Wishes, snapshot: dict[str, Any] | None = None) -> None:
        super().__init__(car)
        self._car, self._wishes = car, wishes
        self._stay = _Plugged(**snapshot) if snapshot else None

    def snapshot(self) -> dict[str, Any]:
        return asdict(self._stay) if self._stay else {}

    def note(self, reading: DeviceState, allowed_kw: float | None, now: float) -> None:
        before_kw, self.power_kw = self.power_kw, max(reading.power_kw or 0.0, 0.0)
        if not reading.plugged:
            self._stay = None
            return
        if self._stay is None:
            self._stay = _Plugged(now, now)
        elif abs(now - self._stay.seen_at) > FORGET_SECONDS:  # Its need is counted anew, by the same time.
            self._stay = _Plugged(min(self._stay.since, now), now)
        stay = self._stay
        if 0 < now - stay.seen_at <= LONGEST_STEP_SECONDS:
            stay.had_kwh += min(before_kw, self.power_kw) * (now - stay.seen_at) / 3600
        stay.seen_at = now
        if self.power_kw > IDLE_KW and stay.drawing_since is None:
            stay.drawing_since = now
        could_kw = stay.speed_kw if allowed_kw is None else min(allowed_kw, stay.speed_kw)
        # A charger rounds a limit down to whole amperes.
        if self.power_kw >= (0.9 if allowed_kw is None else 0.75) * could_kw:
            stay.speed_kw, stay.slow_since = max(stay.speed_kw, min(self.power_kw, self._car.power_kw)), None
        elif stay.slow_since is None:
            stay.slow_since = now
        elif now - stay.slow_since >= SETTLE_SECONDS:
            stay.speed_kw, stay.slow_since, stay.drawing_since = self.power_kw, None, None

    def setpoint_kw(self, asked_kw: float, now: float) -> float | None:
        speed_kw = self._stay.speed_kw if self._stay else 0.0
        slower = self._car.min_kw / speed_kw if IDLE_KW < speed_kw < self._car.min_kw else 1.0
        return super().setpoint_kw(asked_kw * slower, now)

    def need(self, now: float) -> Need | None:
        if (stay := self._stay) is None or (wish := self._wishes.of(stay.since, now)) is None:
            return None
        return Need(max(wish.energy_kwh - stay.had_kwh, 0.0), wish.by)

    def must_run(self, now: float) -> bool:
        stay, need = self._stay, self.need(now)
        if stay is None or need is None or not need.energy_kwh or stay.speed_kw <= IDLE_KW:
            return True
        if stay.drawing_since is None or now - stay.drawing_since < SETTLE_SECONDS:
            return True
        return self._done_by(need, stay.speed_kw) - now <= 3600 * need.energy_kwh / stay.speed_kw

    def told(self, now: float) -> tuple[float, Parking]:
        if (stay := self._stay) is None:
            return 0.0, Parking((), now)
        need = self.need(now) or Need(0.0, now)
        if stay.speed_kw > IDLE_KW:
            speed_kw = stay.speed_kw
            kwh = need.energy_kwh or self.power_kw * UNKNOWN_HOURS
        else:  # It has yet to start, or it is full.
            speed_kw, kwh = self._car.power_kw, need.energy_kwh * (now - stay.since < SETTLE_SECONDS)
        soonest = now + max(3600 * kwh / speed_kw, 1.0)
        leaves = max(self._done_by(need, speed_kw), soonest) if need.energy_kwh or not kwh else soonest
        return -kwh, Parking((Stay(stay.since, leaves, stay.had_kwh + kwh),), now, speed_kw)

    @staticmethod
    def _done_by(need: Need, speed_kw: float) -> float:
        return need.by - SPARE_SECONDS - SPARE_SHARE * 3600 * need.energy_kwh / speed_kw
