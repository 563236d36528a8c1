"""Holds what a device does against what it was told, and its power against its charge."""

from node.devices import Device
from node.hardware.controls.base import DeviceState
from node.hardware.controls.loop import AUTO, Order
from node.hardware.wiring.faults import DeviceError

LAG_SECONDS = 45.0  # For this long, a reading may still show the order before.
IDLE_KW = 0.25
TELLING_SHARE = 0.08  # Of a store. By the time that this much has flowed, its charge must have moved.
REVERSED = "Charging must read positive: invert its `power`."


class Obedience:
    """`patience_seconds` is how long a difference may last; or twice that in all, if it comes and goes."""

    def __init__(self, device: Device, patience_seconds: float) -> None:
        self._device, self._patience_seconds = device, patience_seconds
        self._order = self._before = AUTO
        self._told_at = self._read_at = self._differed = 0.0
        self._differs_since: float | None = None
        self.proved = False  # It has been seen to follow the present order, which asks for something.

    def told(self, order: Order, now: float) -> None:
        if order != self._order:
            if AUTO in (order, self._order):
                self._differs_since = None
            self._before, self._order, self._told_at, self.proved = self._order, order, now, False

    def follows(self, reading: DeviceState, grid_kw: float) -> bool:
        return self._follows(self._order, reading, grid_kw)

    def fault(self, reading: DeviceState, grid_kw: float) -> DeviceError | None:
        seconds, self._read_at = min(max(reading.at - self._read_at, 0.0), LAG_SECONDS), reading.at
        if reading.power_kw is None or reading.at < self._told_at:
            return None
        lags = reading.at < self._told_at + LAG_SECONDS
        if self._order == AUTO:
            # Left alone, no battery charges from the grid or empties into it at just the old order's power.
            works_for_others = (
                reading.power_kw * grid_kw > 0 and min(abs(reading.power_kw), abs(grid_kw)) > IDLE_KW
            )
            still = (
                self._device.follows_meter
                and self._before != AUTO
                and self._follows(self._before, reading, grid_kw)
            )
            self._before = self._before if still else AUTO
            obeys = not (still and works_for_others)
        elif obeys := self.follows(reading, grid_kw):
            self.proved |= abs(reading.power_kw) > 2 * IDLE_KW
            self._differed = max(self._differed - seconds / 4, 0.0)
        else:
            obeys = lags and self._before != AUTO and self._follows(self._before, reading, grid_kw)
            self._differed += 0.0 if lags else seconds
        if obeys:
            self._differs_since = None
            return None
        self._differs_since = reading.at if self._differs_since is None else self._differs_since
        lasted = max(reading.at - self._differs_since, self._differed / 2)
        if lasted < self._patience_seconds:
            return None
        self._differs_since, self._differed = None, 0.0
        return self._error(reading.power_kw, lasted)

    def _follows(self, order: Order, reading: DeviceState, grid_kw: float) -> bool:
        device, power_kw = self._device, reading.power_kw
        if power_kw is None or order == AUTO:
            return True
        if order.mode == "hold":
            return power_kw > -IDLE_KW
        if order.power_kw is None:  # Told to charge, at a power of its own choosing.
            most_kw = device.rating[1] if device.rating else power_kw
            return IDLE_KW < power_kw <= most_kw or device.obeys(most_kw, power_kw, reading.charge)
        asked_kw = order.power_kw - (grid_kw - power_kw if order.mode == "grid" else 0.0)
        return device.obeys(asked_kw, power_kw, reading.charge)

    def _error(self, power_kw: float, seconds: float) -> DeviceError:
        device, (mode, asked_kw) = self._device, self._order
        if mode == "auto":
            return DeviceError(
                f"it was handed back, but after {seconds:.0f} s still reads {power_kw:.2f} kW",
                "Set the inverter to self-consumption yourself, now. Then check how it takes `auto`.",
            )
        told = f"to {mode}"
        if asked_kw is not None:
            told = f"to hold the meter at {asked_kw:.2f} kW" if mode == "grid" else f"{asked_kw:.2f} kW"
        cause = f"it was told {told}, but after {seconds:.0f} s reads {power_kw:.2f} kW, so it is handed back"
        if device.stores and mode == "setpoint" and asked_kw and device.obeys(asked_kw, -power_kw, None):
            return DeviceError(f"{cause}: its sign is reversed", f"{REVERSED} Or its commands are reversed.")
        return DeviceError(
            cause,
            "Check that commands reach it (its address, `command_topic` or script), that it allows remote "
            "control, that nothing else steers it, and that its limits in this file are its own.",
        )


class Direction:
    """A store that reads as charging while it empties has its sign reversed. This needs no steering."""

    def __init__(self, capacity_kwh: float, stale_seconds: float) -> None:
        self._telling_kwh, self._stale_seconds = TELLING_SHARE * capacity_kwh, stale_seconds
        self._last: DeviceState | None = None
        self._first_charge = self._kwh = 0.0
        self.fault: DeviceError | None = None

    def note(self, reading: DeviceState) -> None:
        last, self._last = self._last, reading
        if reading.charge is None:
            return
        if last is None or last.power_kw is None or not 0 <= reading.at - last.at <= self._stale_seconds:
            self._first_charge, self._kwh = reading.charge, 0.0
            return
        self._kwh += last.power_kw * (reading.at - last.at) / 3600
        if self._telling_kwh and abs(self._kwh) >= self._telling_kwh:
            # As a share of what should have happened. A wrong capacity or a coarse charge is far from this.
            moved = (reading.charge - self._first_charge) / TELLING_SHARE * (1 if self._kwh > 0 else -1)
            cause = "its charge moves against its power, so the power's sign is reversed"
            self.fault = DeviceError(cause, REVERSED) if moved < -0.5 else None if moved > 0 else self.fault
            self._first_charge, self._kwh = reading.charge, 0.0
