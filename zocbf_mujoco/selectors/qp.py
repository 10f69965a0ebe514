"""The small quadratic program behind every projection, solved by DAQP."""

import daqp
import numpy as np

from zocbf_mujoco.checks import Array
from zocbf_mujoco.reductions import all_finite

UNBOUNDED = 1e30


def solve_qp(
    hessian: Array, pull: Array, normals: Array, needed: Array, lower: Array, upper: Array
) -> tuple[Array | None, Array]:
    """argmin ½ y'Hy + pull'y with normals · y >= needed and lower <= y <= upper, if any.

    Also gives the multipliers of `normals`.
    """
    size = len(lower)
    below = np.concatenate([lower, needed])
    above = np.empty(len(below))
    above[:size], above[size:] = upper, UNBOUNDED
    step, _, outcome, details = daqp.solve(
        hessian, pull, np.ascontiguousarray(normals), above, below, primal_tol=1e-11
    )
    return step if outcome > 0 and all_finite(step) else None, -details["lam"][size:]
