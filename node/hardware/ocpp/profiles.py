"""A limit on a car's power, as a charging profile that ends by itself.

It is a `TxProfile`, which ends with the charge at the latest and cannot lift an installer's limit. It is
`Absolute`, since a `Relative` one counts from a moment of the charger's choosing, often the start of the
charge, and so cannot be renewed. Its end is given twice, as `duration` and as `validTo`. By the duration,
a clock that is wrong can move a pause, but not stretch it.
"""

import math
from datetime import UTC, datetime
from typing import Any, NamedTuple

PROFILE_ID = 3347
LEAST_AMPERES = 6  # A charger cannot offer a car less, so it pauses.
HIGH_VOLTAGE = 1.1  # A charger may turn watts into amperes by the voltage that it measures.
HEAD_START_SECONDS = 60  # So that it is in force at once on a clock that is a little slow.


class Limit(NamedTuple):
    value: int
    unit: str
    phases: int | None = None


def amperes(power_kw: float, phases: int, volts: float) -> int:
    """Rounded down, but only no power at all gives a pause."""
    return max(int(1000 * power_kw / (phases * volts) + 0.01), LEAST_AMPERES) if power_kw > 0 else 0


def in_watts(current: int, phases: int, volts: float) -> Limit:
    least = LEAST_AMPERES * HIGH_VOLTAGE if current else 0
    return Limit(round(max(current, least) * phases * volts), "W", phases)


def profile(limit: Limit, transaction: int | None, now: float, until: float) -> dict[str, Any]:
    """The times are by the charger's clock. The `ocpp` library leaves out what is None."""
    start, end = math.floor(now) - HEAD_START_SECONDS, math.ceil(until)
    return {
        "chargingProfileId": PROFILE_ID,
        "transactionId": transaction,
        "stackLevel": 0,
        "chargingProfilePurpose": "TxProfile",
        "chargingProfileKind": "Absolute",
        "validTo": stamp(end),
        "chargingSchedule": {
            "startSchedule": stamp(start),
            "duration": end - start,
            "chargingRateUnit": limit.unit,
            "chargingSchedulePeriod": [
                {"startPeriod": 0, "limit": limit.value, "numberPhases": limit.phases}
            ],
        },
    }


def stamp(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
