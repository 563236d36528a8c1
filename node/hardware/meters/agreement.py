"""A meter's power and its registers tell the same story, unless one has the wrong unit, sign or source."""

from node.hardware.wiring.faults import DeviceError

WINDOW_SECONDS = 3600.0
MARGIN_KWH = 1.0  # The step of the coarsest registers. Power is only sampled, so half may differ anyway.


class Agreement:
    def __init__(self, stale_seconds: float) -> None:
        self._stale_seconds = stale_seconds
        self._last: tuple[float, float] | None = None  # (at, kW)
        self._since = self._by_power = self._by_registers = 0.0

    def _start(self, at: float) -> None:
        self._since, self._by_power, self._by_registers = at, 0.0, 0.0

    def note_energy(self, net_kwh: float, since: float) -> None:
        if since >= self._since:
            self._by_registers += net_kwh

    def note_power(self, at: float, power_kw: float) -> DeviceError | None:
        last, self._last = self._last, (at, power_kw)
        if last is None or not 0 <= at - last[0] <= self._stale_seconds:
            self._start(at)
            return None
        self._by_power += last[1] * (at - last[0]) / 3600
        if at - self._since < WINDOW_SECONDS:
            return None
        by_power, by_registers = self._by_power, self._by_registers
        self._start(at)
        if abs(by_power - by_registers) <= max(MARGIN_KWH, abs(by_power) / 2, abs(by_registers) / 2):
            return None
        return DeviceError(
            f"in the last hour the registers counted {by_registers:.2f} kWh net, "
            f"but the power adds up to {by_power:.2f} kWh",
            "Bills follow the registers. Check the unit and sign of each, and that exports have a register.",
        )
