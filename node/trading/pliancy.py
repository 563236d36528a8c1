"""How readily a node gives way in each step of a negotiation."""

import numpy as np

from protocol.messages import LEAST_PLIANCY
from protocol.model import Vector

GROWTH = 1.5


def adapted(pliancy: Vector | float, push: Vector, move: Vector, weight: float) -> Vector:
    """Lower where the node was pushed and stayed put, and higher where it moved.

    Most devices sit at a limit in most steps. If they kept their full share of each correction there, the
    few that can move would get little of it, and the price would circle the answer for hundreds of rounds.
    """
    push, move, noise = np.abs(push), np.abs(move), 3e-4 * weight
    moved = move > np.maximum(0.1 * push, noise)
    factor = np.where(moved, GROWTH, np.where(push > noise / 3, 1 / GROWTH, 1.0))
    return np.asarray((pliancy * factor).clip(LEAST_PLIANCY, 1.0).round(4))
