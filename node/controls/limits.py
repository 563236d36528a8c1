"""The owner's limits: the last word on a setpoint, whatever the market asked for."""

import math

from node.devices import Equipment
from node.home import Present
from protocol.model import MAX_KW


def within_limits(
    device: str, asked_kw: float, seconds: float, equipment: Equipment, present: Present
) -> float | None:
    """The nearest power that the device may hold for `seconds`; None to let it run by itself."""
    if not math.isfinite(asked_kw) or device not in present.controlled:
        return None
    if device == "battery" and equipment.battery:
        # The node may die right after sending this, so it must be safe until it expires.
        hours = seconds / 3600
        return equipment.battery.step(present.stored_kwh[device], asked_kw * hours, hours)[0] / hours
    if device == "generator" and equipment.generator:
        return min(max(asked_kw, equipment.generator.min_kw), equipment.generator.max_kw)
    if device == "elastic" and equipment.elastic:
        most = equipment.elastic.share * present.load_kw
        return min(max(asked_kw, -most), most)
    if device == "solar":
        return min(max(asked_kw, 0.0), MAX_KW)
    return None
