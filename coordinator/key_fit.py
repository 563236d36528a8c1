"""The static shares under which a key would have shared the most.

In one round, a member with the share s receives min(C, s E), for its import C and all exports E. Summed over
the slots that is concave and piecewise linear in s, and no other share bears on it. So handing out the whole
key by the steepest piece first is exact.

Over several rounds it receives min(C, s L), where L sums what was left at each round's start. L depends on
all shares, and the total is no longer concave. We climb from the answer for one round, and keep the best.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

CLIMBS = 120


def best_shares(wanted: Floats, spare: Floats, rounds: int) -> Floats:
    """`wanted` has a row for each slot and a column for each member. The shares add up to 1."""
    wanted, spare = wanted[spare > 0], spare[spare > 0]
    best = _for_one_round(wanted, spare)
    if rounds == 1:
        return best
    most, shares = shared(wanted, spare, best, rounds)[0], 0.95 * best + 0.05 / len(best)
    for climb in range(CLIMBS):
        total, slopes = shared(wanted, spare, shares, rounds)
        if total > most:
            most, best = total, shares
        if not (steepest := np.abs(slopes - slopes @ shares).max()):
            break
        shares = shares * np.exp(0.5 * 0.96**climb * (slopes - slopes.max()) / steepest)
        shares /= shares.sum()
    return best


def shared(wanted: Floats, spare: Floats, shares: Floats, rounds: int) -> tuple[float, Floats]:
    """The total before any rounding, and its slope in each share."""
    offered, received, steps = np.zeros(len(spare)), np.zeros(len(spare)), []
    for _ in range(rounds):
        offered = offered + spare - received
        parts = np.outer(offered, shares)
        received = np.minimum(parts, wanted).sum(axis=1)
        steps.append((offered, parts < wanted))
    slopes, by_received, by_offered = np.zeros(len(shares)), np.ones(len(spare)), np.zeros(len(spare))
    for offered, short in reversed(steps):
        slopes += (by_received * offered) @ short
        by_offered = by_offered + by_received * (short @ shares)
        by_received = -by_offered
    return float(received.sum()), slopes


def _for_one_round(wanted: Floats, spare: Floats) -> Floats:
    count = wanted.shape[1]
    enough = np.minimum(wanted / spare[:, None], 1)  # The share that meets a slot's need.
    order = np.argsort(enough, axis=0, kind="stable")
    widths = np.diff(np.take_along_axis(enough, order, axis=0), axis=0, prepend=0).ravel()
    slopes = np.cumsum(spare[order][::-1], axis=0)[::-1].ravel()
    steepest = np.argsort(-slopes, kind="stable")
    taken = np.diff(np.minimum(np.cumsum(widths[steepest]), 1), prepend=0)
    shares = np.bincount(steepest % count, taken, count).astype(np.float64)
    # What nobody needed is spread too, for the days to come.
    return shares / shares.sum() if shares.any() else np.full(count, 1 / count)
