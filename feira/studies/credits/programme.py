"""A list for each plant by linear programming, as if all credits bore the average charge.

What a unit has used by each month's end is concave in its shares. Its saving is the sum of those amounts,
each times the fall in a kWh's worth from that month to the next. Where the worth rises instead, a plain
programme holds credits back, which the distributor never does. Given a book, those terms are replaced by
their tangents at that book. They understate the saving elsewhere, so the answer is no worse than that book.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from feira.studies.credits.book import LIFE_MONTHS, Month, Readings
from protocol.model import Vector


def best_shares(readings: Readings, near: Month | None = None) -> Vector:
    """By plant and unit. Without a book to start `near`, credits are used at will.

    The decisions are the shares by plant and unit, then the use and the balance by month and unit.
    """
    surplus, (months, units) = readings.surplus_kwh, readings.price.shape
    plants, cells, each = len(readings.plants), months * units, sparse.eye_array(units)
    charge = readings.credit_charge[:, readings.plants] @ surplus.sum(axis=0) / surplus.sum()
    worth, toll = readings.price - charge[:, None], np.zeros((plants, units))
    usable = np.minimum(readings.import_kwh - readings.own_kwh, readings.reducible / worth)
    if near:
        worth, toll = _without_waiting(worth, surplus, near)

    # A balance grows only by what is received and not used, and holds nothing that is too old.
    same, earlier = sparse.eye_array(cells), sparse.eye_array(cells, k=-units)
    young = (np.tri(months) - np.tri(months, k=-LIFE_MONTHS))[LIFE_MONTHS:]
    late = sparse.csr_array(same)[LIFE_MONTHS * units :]
    rows = [[-sparse.kron(surplus, each), same, same - earlier]]
    rows += [[-sparse.kron(young @ surplus, each), late, late]] if len(young) else []
    whole = sparse.kron(sparse.eye_array(plants), np.ones((1, units)))
    found = linprog(
        np.concatenate([toll.ravel(), -worth.ravel(), np.zeros(cells)]),
        sparse.block_array(rows),
        np.concatenate([readings.kept_kwh.ravel(), (young @ readings.kept_kwh).ravel()]),
        sparse.hstack([whole, sparse.csr_array((plants, 2 * cells))]),
        np.ones(plants),
        [(0, most) for most in (*[1.0] * (plants * units), *usable.ravel().tolist(), *[None] * cells)],
        method="highs-ipm",
    )
    if not found.success:
        raise RuntimeError(f"HiGHS ended with: {found.message}")
    return np.asarray(np.maximum(found.x[: plants * units], 0).reshape(plants, units))


def _without_waiting(worth: Vector, surplus: Vector, near: Month) -> tuple[Vector, Vector]:
    """A worth that never rises, and what each plant's share costs each unit for the rises taken out."""
    rise = np.maximum(np.diff(worth, axis=0, append=0), 0)
    # A larger share adds to the use so far only what came before the balance was last empty.
    emptied = np.where(near.balance_kwh < 1e-6, np.arange(1, len(worth) + 1)[:, None], 0)
    made = np.vstack([np.zeros(surplus.shape[1]), surplus.cumsum(axis=0)])
    toll = np.einsum("mu,mup->pu", rise, made[np.maximum.accumulate(emptied)])
    return worth + rise[::-1].cumsum(axis=0)[::-1], toll
