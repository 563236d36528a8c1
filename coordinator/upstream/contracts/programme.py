"""Linear programmes with few decisions and very many scenarios, and the whole set of their optima.

The contract market and the expansion plan both have this form:

    maximise  gain @ x - sum_j penalty_j * max(0, need_j - rows_j @ x)

CVaR is such a sum, and so is the cost of a merit-order dispatch. An infinite penalty makes a row a
constraint. Written the usual way, with a variable and a constraint for each term, the simplex method's
time grows with the square of the scenarios. The dual has one row for each decision and one bounded column
for each term, so HiGHS solves it in about linear time. That is what is solved here.

Tolerances are absolute: callers scale their problems so that typical numbers lie between 1 and 10.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Interval = tuple[float | None, float | None]
"""Lowest and highest; None where there is no end."""

Block = tuple[Any, Floats, Floats, Floats]
"""Rows, their needs, and the bounds on their multipliers."""

SAMPLE_ABOVE = 4000
RANK_UP_TO = 2000
SOLVER_TOLERANCE = 1e-9
TIE = 1e-8
"""Numbers closer than this count as equal when deciding what is free to move at the optimum."""
NARROW = 1e-6
"""A range narrower than this is one point."""
FAR = 1e4
"""Stands in for infinity on a face, so that a face with only some of its rows is still bounded."""


class SolverError(RuntimeError):
    """HiGHS failed on a problem that was checked to have an answer."""


class Programme:
    """Collects the terms, then solves. Each `add` returns where its rows' multipliers will be."""

    def __init__(self, gain: Floats, lower: Floats, upper: Floats) -> None:
        self._gain = gain
        self._blocks: list[Block] = []
        self._count = 0
        identity = sparse.eye_array(len(gain), format="csr")
        self.add_at_least(identity[np.isfinite(lower)], lower[np.isfinite(lower)])
        self.add_at_least(-identity[np.isfinite(upper)], -upper[np.isfinite(upper)])

    def add_shortfalls(self, rows: Any, need: Floats, penalty: Floats, *, first: int = 0) -> slice:
        """`rows` may cover only the decisions from `first` on."""
        return self._add(rows, need, 0.0, penalty, first)

    def add_at_least(self, rows: Any, need: ArrayLike, *, first: int = 0) -> slice:
        return self._add(rows, need, 0.0, np.inf, first)

    def add_balances(self, rows: Any, need: ArrayLike) -> slice:
        return self._add(rows, need, -np.inf, np.inf, 0)

    def _add(self, rows: Any, need: ArrayLike, low: float, high: ArrayLike, first: int) -> slice:
        block = sparse.csr_array(rows)
        count = block.shape[0]
        block = sparse.csr_array(
            (block.data, block.indices + first, block.indptr), shape=(count, len(self._gain))
        )
        self._blocks.append((block, np.full(count, need), np.full(count, low), np.full(count, high)))
        self._count += count
        return slice(self._count - count, self._count)

    def solve(self) -> "Optimum":
        return self._solve(self._blocks)

    def _solve(self, blocks: list[Block]) -> "Optimum":
        rows = sparse.vstack([block[0] for block in blocks], format="csr")
        need, low, high = (np.concatenate([block[i] for block in blocks]) for i in (1, 2, 3))
        # Measured from a sample's answer, the decisions cross few kinks on their way to the optimum.
        start = np.zeros(len(self._gain))
        if any(map(_worth_sampling, blocks)):
            with suppress(SolverError):  # A sample can be unbounded where the whole is not.
                start = self._solve(
                    [_sample(one) if _worth_sampling(one) else one for one in blocks]
                ).decision_vertex
        solution = _run(_model(-rows.T, rows @ start - need, (low, high), (self._gain, self._gain)))
        decisions = start + np.array(solution.row_dual)
        return Optimum(rows, rows @ decisions - need, low, high, decisions, np.array(solution.col_value))


def _worth_sampling(block: Block) -> bool:
    penalties = block[3]
    return len(penalties) > SAMPLE_ABOVE and 0 < float(penalties[::7].sum()) < np.inf


def _sample(block: Block) -> Block:
    """Every seventh shortfall, bearing the penalties of all. Seven is out of step with months and blocks."""
    rows, need, low, high = block
    return rows[::7], need[::7], low[::7], high[::7] * (high.sum() / high[::7].sum())


@dataclass(frozen=True)
class Optimum:
    """One optimal vertex. Complementary slackness with it describes all the other optima exactly."""

    rows: Any
    slack: Floats
    low: Floats
    high: Floats
    decision_vertex: Floats
    multiplier_vertex: Floats

    @cached_property
    def decisions(self) -> "Face":
        """A row keeps its side of the kink; one whose multiplier lies between its bounds stays on it."""
        at_low = self.multiplier_vertex <= self.low + SOLVER_TOLERANCE
        at_high = self.multiplier_vertex >= self.high - SOLVER_TOLERANCE
        lower = np.where(at_high, -np.inf, np.where(at_low, np.minimum(-self.slack, 0), 0))
        upper = np.where(at_low, np.inf, np.where(at_high, np.maximum(-self.slack, 0), 0))
        free = np.full(len(self.decision_vertex), np.inf)
        return Face(self.decision_vertex, np.arange(len(free)), self.rows, (lower, upper), (-free, free))

    @cached_property
    def multipliers(self) -> "Face":
        """Only the multipliers of rows that sit on their kink may move, and their effects must cancel."""
        tied = np.flatnonzero(np.abs(self.slack) <= TIE)
        vertex, zero = self.multiplier_vertex, np.zeros(len(self.decision_vertex))
        room = np.minimum(self.low - vertex, 0)[tied], np.maximum(self.high - vertex, 0)[tied]
        return Face(vertex, tied, sparse.csr_array(self.rows[tied].T), (zero, zero), room)


class Face:
    """Equally good answers, as steps away from one of them. Settling a figure narrows the set for good."""

    def __init__(
        self,
        vertex: Floats,
        moving: NDArray[np.intp],
        rows: Any,
        row_room: tuple[Floats, Floats],
        room: tuple[Floats, Floats],
    ) -> None:
        self.point = vertex
        self._vertex, self._moving, self._rows = vertex, moving, rows
        self._lower, self._upper = row_room
        # Few of the scenarios' rows ever limit a step, so each joins the model when a step breaks it.
        self._included = self._lower == self._upper
        fixed = rows[self._included]
        self._highs = None
        # Finding that there is only one answer saves solves, but the rank of a large matrix takes longer.
        worth_ranking = len(moving) <= min(fixed.shape[0], RANK_UP_TO)
        if not worth_ranking or np.linalg.matrix_rank(fixed.toarray(), TIE) < len(moving):
            box = np.maximum(room[0], -FAR), np.minimum(room[1], FAR)
            zero = np.zeros(fixed.shape[0])
            self._highs = _model(fixed, np.zeros(len(moving)), box, (zero, zero))

    def extent(self, figure: Floats) -> Interval:
        """The lowest and highest value of `figure @ point`."""
        low, high = (
            None if point is None else float(figure @ point)
            for point in (self._minimise(figure), self._minimise(-figure))
        )
        return (low, low) if low is not None and high is not None and high - low < NARROW else (low, high)

    def settle_lowest(self, figure: Floats) -> None:
        point = self._minimise(figure)
        self._settle(figure, self._minimise(-figure) if point is None else point)

    def settle_middle(self, figure: Floats) -> None:
        ends = [point for point in (self._minimise(figure), self._minimise(-figure)) if point is not None]
        self._settle(figure, np.mean(ends, axis=0) if ends else None)

    def _settle(self, figure: Floats, point: Floats | None) -> None:
        if self._highs is None or point is None:
            return
        self.point = point
        step = np.array([figure @ (point - self._vertex)])
        self._add_rows(sparse.csr_array(figure[None, self._moving]), step, step)

    def _minimise(self, figure: Floats) -> Floats | None:
        cost = figure[self._moving]
        if self._highs is None or not cost.any():
            return self.point
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        while True:
            solution = _run(self._highs)
            step = np.array(solution.col_value)
            moved = self._rows @ step
            excess = np.where(self._included, 0, np.maximum(self._lower - moved, moved - self._upper))
            broken = np.flatnonzero(excess > SOLVER_TOLERANCE)
            if not len(broken):
                break
            if len(broken) > 100:
                broken = broken[np.argpartition(-excess[broken], 100)[:100]]
            self._included[broken] = True
            self._add_rows(self._rows[broken], self._lower[broken], self._upper[broken])
        far = np.abs(step) > 0.999 * FAR
        if far.any() and (np.abs(np.array(solution.col_dual)[far]) > TIE).any():
            return None
        point = self._vertex.copy()
        point[self._moving] += step
        return point

    def _add_rows(self, rows: Any, lower: Floats, upper: Floats) -> None:
        assert self._highs is not None
        self._highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)


def is_point(interval: Interval) -> bool:
    return interval[0] is not None and interval[0] == interval[1]


def rescale(interval: Interval, factor: float, offset: float = 0.0) -> Interval:
    low, high = (None if end is None else end * factor + offset for end in interval)
    return low, high


def _model(matrix: Any, cost: Floats, columns: tuple[Floats, Floats], rows: tuple[Floats, Floats]) -> Any:
    highs = highspy.Highs()
    for option, value in {
        "output_flag": False,
        "presolve": "off",  # It takes longer than the solve, and would discard a warm start.
        "solver": "simplex",
        "simplex_scale_strategy": 0,  # The callers have scaled it; doing so again doubles the iterations.
        "primal_feasibility_tolerance": SOLVER_TOLERANCE,
        "dual_feasibility_tolerance": SOLVER_TOLERANCE,
        "small_matrix_value": 1e-12,
    }.items():
        highs.setOptionValue(option, value)
    matrix = sparse.csc_array(matrix)
    nothing = np.zeros(0, dtype=np.int32)
    highs.addRows(matrix.shape[0], *rows, 0, nothing, nothing, np.zeros(0))
    highs.addCols(len(cost), cost, *columns, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    return highs


def _run(highs: Any) -> Any:
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        # A warm start from a degenerate basis can stall where a cold one does not.
        highs.clearSolver()
        highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise SolverError(f"HiGHS ended with: {highs.modelStatusToString(highs.getModelStatus())}")
    return highs.getSolution()
