"""Numbers from devices, brought to kW, kWh, fractions and °C. A unit is never guessed."""

import math
from typing import Literal

Dimension = Literal["power", "energy", "charge", "temperature"]

UNITS: dict[Dimension, dict[str, float]] = {
    "power": {"W": 1e-3, "kW": 1.0, "MW": 1e3},
    "energy": {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3},
    "charge": {"%": 0.01},
    "temperature": {"°C": 1.0, "°F": 5 / 9, "C": 1.0, "F": 5 / 9},
}


def scale(unit: object, dimension: Dimension) -> float:
    """What to multiply by. Case matters: mW is not MW."""
    known = UNITS[dimension]
    if not isinstance(unit, str) or unit not in known:
        found = f"{unit!r:.20} is not a unit of {dimension}" if unit else "the value has no unit"
        raise ValueError(f"{found}; it must be {' or '.join(known)}")
    return known[unit]


def zero(unit: object) -> float:
    """What to subtract before scaling."""
    return 32.0 if unit in ("°F", "F") else 0.0


def number(value: object) -> float:
    """A finite number, which devices send as such or as text."""
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        try:
            parsed = float(value)
        except (ValueError, OverflowError):
            parsed = math.nan
        if abs(parsed) < 1e15:
            return parsed
    raise ValueError(f"{value!r:.40} is not a usable number")
