"""Whether drivers got their energy and households their hot water, from what the devices really took."""

from typing import Any

import numpy as np

from feira.testbed.house import House
from feira.testbed.period import Period

SHORT_KWH = 0.01


def needs(period: Period, houses: dict[str, House]) -> dict[str, Any]:
    """By kind of device, for those that the community has."""
    found: dict[str, dict[str, float]] = {}
    hours = np.full(period.slots * period.beats, period.interval_seconds / 3600)
    for member in period.community.members:
        courses = period.courses(member)
        for device in member.preferences.reservoirs:
            demand, energy = courses[device.name].demand, houses[member.id].energy[device.name]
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
