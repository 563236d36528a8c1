"""Finds shares from 0 to 1 that nobody wants to change, even where the gains from changing them jump.

This is Merrill's simplicial algorithm (1972). A grid cuts the cube of shares into simplices, and the gains
are interpolated between their corners. Beside that true level lies an artificial one, where every point is
drawn to the start. One chain of simplices leads from the artificial answer to a true one, and each link
costs one pivot. The chain cannot circle or leave, so it needs no slope, continuity or monotonicity.

The answer is a mixture of neighbouring grid points. Across a jump, it mixes the two sides.
"""

from collections.abc import Callable

import numpy as np

from coordinator.upstream.contracts.programme import Floats

Point = tuple[float, ...]

WALL = 2.0
"""Beyond the cube, each cell pushes back with more than any gain."""
PULL = 1e-9
"""A faint pull to the start, for each cell. Where many answers are as good, it picks a near one."""


def mixture_at_rest(
    gains: Callable[[Point], Floats], start: Floats, cells: int, most_pivots: int
) -> dict[Point, float] | None:
    """Grid points and their weights, or None if the chain is longer than `most_pivots`.

    `gains` lie from -1 to 1. In the mixture, a share's gain is zero, or points out of the cube.
    """
    size = len(start)
    # A share at an end begins outside, where its moves ask for no new gains. No two begin in step.
    origin = start * cells + 0.5 * (start >= 1) - 0.5 * (start <= 0) + 1e-3 * np.sin(np.arange(1, size + 1))

    def inside(corner: Floats) -> Point:
        return tuple((np.clip(corner[:-1], 0, cells) / cells).tolist())

    def column(corner: Floats) -> Floats:
        place = corner[:-1]
        label = origin - place
        if corner[-1]:
            label = gains(inside(corner)) + WALL * (np.clip(place, 0, cells) - place) + PULL * label
        return np.append(label, 1.0)

    # In Kuhn's triangulation, each corner of a simplex is one step from the last. The last axis is the level.
    steps = np.eye(size + 1)[[*np.argsort(np.floor(origin) - origin), size]]
    corners = list(np.append(np.floor(origin), 0.0) + np.vstack([np.zeros(size + 1), steps.cumsum(axis=0)]))
    columns, entering = [column(corner) for corner in corners], size + 1
    for _ in range(most_pivots):
        held = [at for at in range(size + 2) if at != entering]
        basis = np.column_stack([columns[at] for at in held])
        weights, shift = np.linalg.solve(basis, np.column_stack([np.eye(size + 1)[-1], columns[entering]])).T
        ratios = np.divide(weights, shift, out=np.full(size + 1, np.inf), where=shift > 1e-13)
        leaving = held[int(ratios.argmin())]
        if all(corner[-1] for at, corner in enumerate(corners) if at != leaving):
            mixture = {inside(corners[entering]): float(ratios.min())}
            for at, weight in zip(held, (weights - ratios.min() * shift).tolist(), strict=True):
                if at != leaving:
                    mixture[inside(corners[at])] = mixture.get(inside(corners[at]), 0.0) + weight
            return {point: weight for point, weight in mixture.items() if weight > 0}

        # The next simplex shares all corners but the one that leaves.
        if leaving == 0:
            corner, entering = corners[-1] + corners[1] - corners[0], size + 1
        elif leaving == size + 1:
            corner, entering = corners[0] + corners[-2] - corners[-1], 0
        else:
            corner, entering = corners[leaving - 1] + corners[leaving + 1] - corners[leaving], leaving
        del corners[leaving], columns[leaving]
        corners.insert(entering, corner)
        columns.insert(entering, column(corner))
    return None
