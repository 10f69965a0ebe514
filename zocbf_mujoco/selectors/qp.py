"""The small quadratic programs behind every projection, solved by DAQP."""

import daqp
import numpy as np

from zocbf_mujoco.utils.arrays import all_finite
from zocbf_mujoco.utils.checks import Array

_UNBOUNDED = 1e30
"""DAQP's infinity."""
_TIE_BREAK = 1e-4
"""The weight of distance beside violation: enough for a strictly convex QP, and for ties."""
_PRIMAL_TOLERANCE = 1e-11
"""Below the smallest clearance that a selector asks for, which DAQP's default would swallow."""


def solve_qp(
    hessian: Array, gradient: Array, normals: Array, needed: Array, lower: Array, upper: Array
) -> tuple[Array | None, Array]:
    """argmin ½ y'Hy + gradient'y with normals · y >= needed and lower <= y <= upper, if any.

    Also gives the multipliers of `normals`.
    """
    size = len(lower)
    # DAQP takes the variables' bounds and the rows' in one pair of arrays.
    below = np.concatenate([lower, needed])
    above = np.empty(len(below))
    above[:size], above[size:] = upper, _UNBOUNDED
    step, _, outcome, details = daqp.solve(
        hessian, gradient, np.ascontiguousarray(normals), above, below, primal_tol=_PRIMAL_TOLERANCE
    )
    return step if outcome > 0 and all_finite(step) else None, -details["lam"][size:]


def least_violating(
    curvature: Array,
    slack: Array,
    slope: Array,
    urgency: Array,
    gradient: Array,
    lower: Array,
    upper: Array,
    clearance: float,
) -> Array:
    """The step that minimizes the measure of `search.violation`."""
    m = len(lower)
    # Weigh each violation by its urgency, over the range that its slack has within the box.
    steepness, ends = np.sqrt(np.vecdot(slope, slope)), (slope * lower, slope * upper)
    highest, lowest = slack + np.maximum(*ends).sum(axis=1), slack + np.minimum(*ends).sum(axis=1)
    penalty = (
        urgency * steepness / np.maximum(np.maximum(highest, 0) - np.minimum(lowest, 0), 1e-300)
    )
    penalty /= max(penalty.max(initial=0.0), 1e-300)
    tie_break = _TIE_BREAK / max(1.0, abs(gradient).max())
    normals = slope / steepness[:, None]
    needed = np.where(slack < 0, 0.0, clearance) - slack / steepness
    # Most slacks end up met, and need no overrun. So give one only to those that are violated
    # now, and then to any whose multiplier shows that meeting it costs more than its penalty.
    step, may_overrun = np.zeros(m), needed > 0
    while True:
        c = np.count_nonzero(may_overrun)
        overruns = np.zeros((len(slack), c))
        overruns[may_overrun, np.arange(c)] = 1.0
        # The variables are the step, then the overruns, each >= 0 and at a linear penalty.
        found, multipliers = solve_qp(
            tie_break * np.diag(np.concatenate([curvature, np.ones(c)])),
            np.concatenate([tie_break * gradient, penalty[may_overrun]]),
            np.hstack([normals, overruns]),
            needed,
            np.concatenate([lower, np.zeros(c)]),
            np.concatenate([upper, np.full(c, _UNBOUNDED)]),
        )
        if found is None and may_overrun.all():
            return step
        too_dear = ~may_overrun
        if found is not None:
            step, too_dear = found[:m], too_dear & (multipliers > penalty)
        if not too_dear.any():
            return step
        may_overrun |= too_dear
