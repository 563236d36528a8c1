"""What a charger has said of one socket, made into a power. There is no I/O here.

The status decides whether a car is there and whether current flows, because many chargers stop sampling
while they pause. Samples say how much. After an outage a charger first sends the samples that it has queued,
and its clock may be wrong too. The two are told apart by pace: only live samples come as far apart as
their stamps.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

POWER, ENERGY, CURRENT = "Power.Active.Import", "Energy.Active.Import.Register", "Current.Import"
UNITS = {POWER: {"W": 1e-3, "kW": 1.0}, ENERGY: {"Wh": 1e-3, "kWh": 1.0}, CURRENT: {"A": 1.0}}
LINES = {f"L{line}{to}": line for line in (1, 2, 3) for to in ("", "-N")}
# "Preparing" and "Finishing" are left out: a cable that stays in the charger shows them with no car on it.
IN_TRANSACTION = frozenset({"Charging", "SuspendedEV", "SuspendedEVSE"})
ON_TIME_SECONDS = 30.0
LEAST_SPAN_SECONDS, WINDOW_SECONDS = 10.0, 90.0  # A register moves in steps, so its slope needs time.
DRAWING_AMPERES = 3.0

Json = Mapping[str, Any]


class Figure(NamedTuple):
    at: float
    value: float


class Connector:
    def __init__(self) -> None:
        self.status: str | None = None
        self.error: str | None = None
        self.plugged = False
        self.transaction: int | None = None
        self.phases: int | None = None  # On which this car was seen to draw.
        self.ahead_seconds = 0.0  # Of the charger's clock.
        self.power: Figure | None = None  # In kW, while the status is "Charging".
        self._power_told_at = -math.inf
        self._registers: deque[Figure] = deque(maxlen=100)  # By the charger's clock.
        self._pace: Figure | None = None  # A stamp, and how far it was ahead when it came.
        self._last_id = 0

    def note_status(self, status: str, error: str, now: float) -> None:
        if status != self.status:
            self._registers.clear()
            # A car that resumes starts from nothing. One that is found charging may be taking anything.
            self.power = Figure(now, 0.0) if self.status else None
        self.status, self.error = status, error if status == "Faulted" else None
        if status != "Faulted":
            self.plugged = status in IN_TRANSACTION
        if status in ("Available", "Finishing"):
            self.transaction = self.phases = None

    def new_id(self, now: float) -> int:
        """Taken from the time, so that a node which has restarted gives none twice."""
        self._last_id = max(self._last_id + 1, int(now) % 2**31)
        return self._last_id

    def note_samples(self, samples: Sequence[Json], transaction: int | None, now: float) -> None:
        for sample in samples:
            stamp = _seconds(sample.get("timestamp"))
            if stamp is not None and not self._is_live(stamp, now):
                continue
            values = sample["sampled_value"]
            power_kw = _total(values, POWER)
            if transaction is not None and transaction > 0:  # Chargers write 0 or -1 for "none yet".
                self.transaction = transaction
                if self.status is None and (power_kw or 0) > 0.5:  # Not all can be asked for their status.
                    self.note_status("Charging", "NoError", now)
            amperes = _by_line(values, CURRENT)
            if drawing := sum(amperes.get(line, 0) > DRAWING_AMPERES for line in (1, 2, 3)):
                # A charger that names one line only may be silent about the others.
                self.phases = drawing if amperes.keys() >= {1, 2, 3} else None
            if power_kw is not None:
                self.power, self._power_told_at = Figure(now, power_kw), now
            elif (kwh := _total(values, ENERGY)) is not None and now - self._power_told_at > WINDOW_SECONDS:
                self._note_register(Figure(now if stamp is None else stamp, kwh), now)

    def _is_live(self, stamp: float, now: float) -> bool:
        ahead, last = stamp - now, self._pace
        apart = abs(stamp - last.at) if last else math.inf
        if apart >= LEAST_SPAN_SECONDS:
            self._pace = Figure(stamp, ahead)
        if abs(ahead) <= ON_TIME_SECONDS:
            self.ahead_seconds = 0.0
        elif last and apart >= LEAST_SPAN_SECONDS and abs(ahead - last.value) <= min(apart / 4, 5.0):
            self.ahead_seconds = ahead
        return abs(ahead - self.ahead_seconds) <= ON_TIME_SECONDS

    def _note_register(self, new: Figure, now: float) -> None:
        kept = self._registers
        if kept and (new.value < kept[-1].value or new.at < kept[-1].at):
            kept.clear()
        while len(kept) > 1 and new.at - kept[0].at > WINDOW_SECONDS:
            kept.popleft()
        if kept and (seconds := new.at - kept[0].at) >= LEAST_SPAN_SECONDS:
            self.power = Figure(now, 3600 * (new.value - kept[0].value) / seconds)
        kept.append(new)


def _seconds(stamp: Any) -> float | None:
    try:
        time = datetime.fromisoformat(stamp)
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    except (TypeError, ValueError):
        return None


def _total(values: Sequence[Json], measurand: str) -> float | None:
    lines = _by_line(values, measurand)
    return lines.get(0, sum(lines.values())) if lines else None


def _by_line(values: Sequence[Json], measurand: str) -> dict[int, float]:
    """In kW, kWh or A. Line 0 is a figure for all of them together."""
    found, units = {}, UNITS[measurand]
    for each in values:
        # The register as it stood at the start is repeated under later stamps.
        if each.get("measurand", ENERGY) != measurand or each.get("context") == "Transaction.Begin":
            continue
        try:
            line = LINES[each["phase"]] if each.get("phase") else 0
            value = float(each["value"]) * units[each.get("unit") or next(iter(units))]
        except (KeyError, TypeError, ValueError):  # The neutral wire, signed data, or a strange unit.
            continue
        if math.isfinite(value):
            found[line] = value
    return found
