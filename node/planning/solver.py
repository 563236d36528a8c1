"""A node's quadratic programme, handed straight to OSQP: set up once, then updated and warm-started.

Over the devices' variables v, with y the energy that they add to the home in each step:

    minimise  private cost(v) + price @ y + fee @ ramp(y - kink) + rho / 2 @ (y - target)**2

`ramp(x)` is max(x, 0), averaged over the home's doubt about x. So a battery keeps something back for its own
home, and buys ahead only what the home is likely to need.
"""

import signal
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import osqp
from scipy import sparse

from node.devices import Device, Outlook
from node.devices.device import Coefficients
from protocol.model import Vector

ACCURACY = 1e-4  # As a share of the devices' size.
# The ramp's ends, in usual misses. Load is skewed: it can pass its forecast by more than it can fall short.
BELOW, ABOVE = 2.0, 1.0
NARROWEST = 0.002  # As a share of the devices' size. A narrower ramp is a kink, which solves faster.
_USABLE = (osqp.SolverStatus.OSQP_SOLVED, osqp.SolverStatus.OSQP_SOLVED_INACCURATE)


class SolverFailure(Exception):
    """No usable answer. The node keeps its last one."""


def ramp(outlook: Outlook, kink: Vector, size: float) -> tuple[Vector, Vector]:
    """Where the fee starts to rise, and over how many kWh."""
    doubt = np.zeros(len(kink)) if outlook.doubt_kwh is None else outlook.doubt_kwh
    width = np.where(doubt > NARROWEST * size, (BELOW + ABOVE) * doubt, 0.0)
    return kink - BELOW / (BELOW + ABOVE) * width, width


class Solver:
    """Energy is solved for in units of the devices' size and prices in units of the tariff's scale, so
    that one accuracy suits a flat and a wind farm, cents and rupiah."""

    def __init__(
        self,
        devices: Sequence[Device],
        steps: int,
        hours: float,
        *,
        with_fee: bool,
        bounded: bool,
        tiered: bool = False,
    ) -> None:
        self._devices, self._steps, self._with_fee = devices, steps, with_fee
        structures = [device.structure(steps, hours) for device in devices]
        nets = [structure.net for structure in structures]
        edges = np.cumsum([0, *(net.shape[1] for net in nets)])
        self._spans = [slice(a, b) for a, b in pairwise(edges)]
        self._y = slice(edges[-1], edges[-1] + steps)
        one = sparse.identity(steps)
        blocks = [[sparse.block_diag([s.rows for s in structures]), None], [sparse.hstack(nets), -one]]
        if bounded:
            blocks.append([None, one])
        if with_fee:  # Two more variables a step: what lies past the ramp, and what on it.
            both = [[None, -one, sparse.hstack([one, one])], [None, None, sparse.identity(2 * steps)]]
            blocks = [*([*row, None] for row in blocks), *both]
        if tiered:  # And one more: what lies past the second kink.
            none = [None] * (len(blocks[0]) - 2)
            blocks = [*([*row, None] for row in blocks), [None, -one, *none, one], [None, None, *none, one]]
        self._tier: Vector | None = None
        self._past, self._on = (
            slice(self._y.stop + n * steps, self._y.stop + (n + 1) * steps) for n in (0, 1)
        )
        self._rows = sparse.bmat(blocks, format="csc")
        self._linear = np.zeros(self._rows.shape[1])
        self._curvature = np.zeros(self._rows.shape[1])
        self._osqp: osqp.OSQP | None = None
        self._factored = self._curvature.copy()
        # What `pose` sets.
        zero = np.zeros(steps)
        self._outlook, self._kink = Outlook(zero, zero, zero), zero
        self._room: Vector | None = None
        self._ramp = zero
        self._size = self._scale = 1.0
        self._coefficients: list[Coefficients] = []
        self._bounds_are_set = False

    def pose(
        self, outlook: Outlook, fee: Vector, kink: Vector, room: Vector | None, size: float, scale: float
    ) -> None:
        """Set what stays the same through a negotiation. If `bounded`, y lies between the rows of `room`."""
        self._room = room
        self._outlook, self._kink, self._size, self._scale = outlook, kink, size, scale
        self._coefficients = [device.coefficients(outlook) for device in self._devices]
        for span, coefficients in zip(self._spans, self._coefficients, strict=True):
            self._linear[span] = coefficients.linear / scale
            self._curvature[span] = coefficients.curvature * (size / scale)
        if self._with_fee:
            self._kink, self._ramp = ramp(outlook, kink, size)
            self._linear[self._past] = fee / scale
            self._curvature[self._on] = fee * (size / scale) / np.where(self._ramp, self._ramp, np.inf)
        self._bounds_are_set = False

    def pose_tier(self, fee: Vector, kink: Vector) -> None:
        """After `pose`, for one that is `tiered`."""
        self._linear[-self._steps :], self._tier = fee / self._scale, kink

    def solve(self, price: Vector, target: Vector, rho: Vector) -> list[Vector]:
        """Each device's energy, such that it can really run it."""
        self._linear[self._y] = (price - rho * target) / self._scale
        self._curvature[self._y] = rho * (self._size / self._scale)
        values = self._run(None if self._bounds_are_set else self._coefficients)
        self._bounds_are_set = True
        coefficients = self._coefficients
        for _ in range(self._steps):
            parts = zip(self._devices, self._spans, coefficients, strict=True)
            tighter = [d.tightened(values[span], t, ACCURACY * self._size) for d, span, t in parts]
            if not any(tighter):
                break
            coefficients = [new or old for new, old in zip(tighter, coefficients, strict=True)]
            self._bounds_are_set = False
            values = self._run(coefficients)
        return [
            d.polished(values[span], self._outlook)
            for d, span in zip(self._devices, self._spans, strict=True)
        ]

    def _run(self, coefficients: list[Coefficients] | None) -> Vector:
        changes = {"q": self._linear}
        if coefficients is not None:
            zero, free = np.zeros(self._steps), np.full(self._steps, np.inf)
            bounds = [*((t.lower, t.upper) for t in coefficients), (zero, zero)]
            bounds += [] if self._room is None else [(self._room[0], self._room[1])]
            bounds += [(-self._kink, free), (zero, free), (zero, self._ramp)] if self._with_fee else []
            bounds += [] if self._tier is None else [(-self._tier, free), (zero, free)]
            lower, upper = zip(*bounds, strict=True)
            changes |= {"l": np.concatenate(lower) / self._size, "u": np.concatenate(upper) / self._size}
        try:
            if self._osqp is None:
                self._osqp = self._set_up(changes)
            elif np.array_equal(self._curvature, self._factored):
                self._osqp.update(**changes)
            else:
                self._osqp.update(**changes, Px=self._curvature.copy())
            self._factored = self._curvature.copy()
            result = self._osqp.solve(raise_error=False)
        except (osqp.OSQPException, ValueError) as error:
            raise self._failure(repr(error)) from error
        status = result.info.status_val
        if status == osqp.SolverStatus.OSQP_SIGINT:
            signal.raise_signal(signal.SIGINT)  # OSQP caught a Ctrl-C that was meant for us.
            return np.asarray(np.nan_to_num(result.x) * self._size)
        nearly = status == osqp.SolverStatus.OSQP_MAX_ITER_REACHED and result.info.prim_res < 100 * ACCURACY
        if not (status in _USABLE or nearly) or not np.isfinite(result.x).all():
            raise self._failure(result.info.status)
        return np.asarray(result.x * self._size)

    def _failure(self, cause: str) -> SolverFailure:
        self._osqp, self._bounds_are_set = None, False  # Its state may be spoilt, so start afresh.
        return SolverFailure(cause)

    def _set_up(self, vectors: dict[str, Vector]) -> osqp.OSQP:
        count = len(self._curvature)
        # Zeros are stored too, so that any entry can be updated later.
        diagonal = sparse.csc_matrix((self._curvature.copy(), np.arange(count), np.arange(count + 1)))
        solver = osqp.OSQP(algebra="builtin")
        solver.setup(
            P=diagonal,
            A=self._rows,
            **vectors,
            verbose=False,
            eps_abs=ACCURACY,
            eps_rel=0.0,
            check_dualgap=False,
            check_termination=10,
            scaling=0,
            rho=1.0,
            # Counted in iterations and not in time, so that a run is repeatable.
            adaptive_rho_interval=100,
            max_iter=4000,
        )
        return solver
