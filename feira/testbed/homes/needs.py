"""Whether drivers got their energy and households their hot water, from what the devices really took."""

from collections.abc import Iterable

import numpy as np

from node.devices.device import Demand
from node.devices.reservoir import Reservoir
from protocol.model import Vector

SHORT_KWH = 0.01


def needs(
    runs: Iterable[tuple[Reservoir, Demand, Vector]], interval_hours: float
) -> dict[str, dict[str, float]]:
    """By kind of device. A run is a device, what was asked of it, and the energy that it took."""
    found: dict[str, dict[str, float]] = {}
    for device, demand, energy in runs:
        hours = np.full(len(energy), interval_hours)
        # With no guard, so that this is what happened and not what should have.
        unguarded = demand._replace(least_kwh=np.full(len(hours), -np.inf))
        _, held, missing = device.course(energy, device.top_kwh, hours, unguarded)
        behind = np.diff(np.maximum.accumulate(np.maximum(demand.least_kwh - held, 0.0)), prepend=0.0)
        figures = {
            "wanted_kwh": demand.drawn_kwh.sum(),
            "missing_kwh": missing.sum() + behind[behind > SHORT_KWH].sum(),
            "missing_alone_kwh": device.course(demand.most_kwh, device.top_kwh, hours, demand)[2].sum(),
        }
        totals = found.setdefault(device.name, dict.fromkeys(figures, 0.0))
        for name, kwh in figures.items():
            totals[name] = round(totals[name] + float(kwh), 3)
    return found
