"""Seeded random groups of units, and two references that share no code with the study."""

from collections import deque

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from feira.studies.credits.book import Readings


def random_group(seed, *, units=None, months=None, plants=1, flags=0.0, charges=(0.15,)):
    """The plants make about what the units use, so that the percentages matter. `flags` moves the prices."""
    random = np.random.default_rng(seed)
    units, months = units or random.integers(plants + 2, 9), months or random.integers(2, 25)
    season = np.cos(np.arange(months)[:, None] * np.pi / 6 + random.uniform(0, 7, units))
    taken = random.uniform(40, 900, units) * (1 + 0.7 * season) * random.uniform(0.7, 1.3, season.shape)
    given = np.zeros_like(taken)
    size = taken.mean(axis=0).sum() * random.uniform(0.6, 1.2) / plants
    given[:, :plants] = size * (1 - 0.5 * season[:, :plants]) * random.uniform(0.8, 1.2, (months, plants))
    charge = np.zeros_like(taken)
    charge[:, :plants] = np.resize(charges, plants)
    return Readings(
        [f"u{at}" for at in range(units)],
        [f"{2025 + at // 12}-{at % 12 + 1:02}" for at in range(months)],
        taken.round(),
        given.round(),
        np.tile(random.choice([30.0, 50, 100], units), (months, 1)),
        random.uniform(0.8, 1.3, units) + random.uniform(0, flags, (months, 1)),
        charge,
    )


def by_hand(group, shares):
    """Bills by month and unit, lot by lot. `shares` maps each plant's column to every unit's share."""
    bills = np.zeros_like(group.price)
    for unit in range(len(group.units)):
        lots = deque()
        for month, (taken, given, charges) in enumerate(
            zip(group.import_kwh, group.export_kwh, group.credit_charge, strict=True)
        ):
            price, need = group.price[month, unit], taken[unit]
            bill, floor = need * price, group.minimum_kwh[month, unit] * price
            own = {unit: min(given[unit], need)}
            fresh = {plant: max(given[plant] - taken[plant], 0) * own[unit] for plant, own in shares.items()}
            lots = deque([(born, lot) for born, lot in lots if month - born < 60] + [(month, fresh)])
            for lot in [own, *(lot for _, lot in lots)]:
                if (size := sum(lot.values())) > 0:
                    worth = price - sum(charges[plant] * kwh for plant, kwh in lot.items()) / size
                    used = max(0, min(size, need, (bill - floor) / worth))
                    bill, need = bill - used * worth, need - used
                    lot.update({plant: kwh * (1 - used / size) for plant, kwh in lot.items()})
            fresh[unit] = fresh.get(unit, 0) + own[unit]
            bills[month, unit] = max(bill, floor)
    return bills


def least_by_programme(group):
    """The least sum of bills for one class of credit, in under 60 months, with percentages of any precision.

    The decisions are the shares by plant and unit, and the kWh compensated by month and unit.
    """
    months, units = group.price.shape
    surplus = np.maximum(group.export_kwh - group.import_kwh, 0)
    surplus = surplus[:, surplus.any(axis=0)]
    plants, worth = surplus.shape[1], group.price - group.credit_charge.max()
    room = np.maximum(group.import_kwh - group.minimum_kwh, 0) * group.price / worth
    so_far, each = np.tri(months), sparse.eye_array(units)
    found = linprog(
        np.concatenate([np.zeros(plants * units), -worth.ravel()]),
        sparse.hstack([-sparse.kron(so_far @ surplus, each), sparse.kron(so_far, each)]),
        (so_far @ np.minimum(group.export_kwh, group.import_kwh)).ravel(),
        np.hstack([np.kron(np.eye(plants), np.ones(units)), np.zeros((plants, worth.size))]),
        np.ones(plants),
        [(0, most) for most in (*np.ones(plants * units), *np.minimum(room, group.import_kwh).ravel())],
    )
    total = (np.maximum(group.import_kwh, group.minimum_kwh) * group.price).sum() + found.fun
    return total, found.x[: plants * units].reshape(plants, units)
