"""Selectors that hand the problem to a solver. Its answer counts only once it is checked."""

import contextlib
import warnings

import numpy as np

from zocbf_mujoco.selectors.descent import descend
from zocbf_mujoco.selectors.linear_fit import LinearFit
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.checks import Array

_CLEARANCE = 1e-8
"""Aim this many widths of the input box inside the boundary, so that rounding cannot fail it."""
_PROBE = 1e-7
"""In box widths. These slacks are smooth, so a step near the root of rounding error is best."""
_MOST_ITERATIONS = 30
"""At m + 1 rollouts each, that leaves most of the default budget for line searches."""


class QpSelector:
    """For slacks that are linear in the input: one fit is exact, and one QP gives the answer."""

    def select(self, search: Search) -> None:
        """Fit, project and check. If the check fails after all, descend from there."""
        fit = LinearFit(search, *search.first, wide=True)
        if fit.usable:
            aim, feasible = fit.project(search.low, search.high, _CLEARANCE)
            aim, slack = search.attempt_one(aim)
            # A margin that depends on the input, or its rounding, can bend the slacks.
            if feasible and not slack.min() >= 0:
                descend(search, aim, slack)

    def reset(self) -> None:
        """It remembers nothing."""


class _Undefined(Exception):
    """A rollout failed, or SLSQP gave no finite point."""


class SlsqpSelector:
    """SciPy's SLSQP, with each gradient taken from one batch."""

    def select(self, search: Search) -> None:
        """Solve from the nominal input and check the answer. If nothing passed, descend."""
        with contextlib.suppress(_Undefined):
            search.attempt_one(_Problem(search).solve())
        if search.best is None:
            # SLSQP's last point says nothing about which input violates least.
            descend(search, *search.leader())

    def reset(self) -> None:
        """It remembers nothing."""


class _Problem:
    """In y = √w (u − nominal), where the objective's Hessian is SLSQP's first guess."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._scale = np.sqrt(search.inputs.weights)
        self._last: tuple[bytes, Array, Array] | None = None
        self._norms: Array | None = None

    def solve(self) -> Array:
        from scipy import optimize

        search = self._search
        low, high, start = (
            (u - search.nominal) * self._scale for u in (search.low, search.high, search.first[0])
        )
        clearance = _CLEARANCE * float(np.linalg.norm(high - low))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = optimize.minimize(  # type: ignore[call-overload, unused-ignore]
                lambda y: y @ y / 2,
                start,
                jac=lambda y: y,
                method="SLSQP",
                bounds=optimize.Bounds(low, high),
                constraints={
                    "type": "ineq",
                    "fun": lambda y: self._at(y)[0] - clearance * self._at(y)[1].any(axis=1),
                    "jac": lambda y: self._at(y)[1],
                },
                options={"maxiter": _MOST_ITERATIONS, "ftol": clearance / 2},
            )
        if not np.isfinite(result.x).all():
            raise _Undefined
        answer: Array = search.nominal + result.x / self._scale
        return answer

    def _at(self, y: Array) -> tuple[Array, Array]:
        """The slacks and their gradients, each over its first steepness."""
        # SLSQP asks for values and gradients separately, and one batch gives both.
        if self._last is None or self._last[0] != y.tobytes():
            search = self._search
            u, step = search.nominal + y / self._scale, _PROBE * search.span
            step = np.where(u + step > search.high, -step, step)
            slacks = search.attempt(np.concatenate([u[None], u + np.diag(step)]))[1]
            if not np.isfinite(slacks).all():
                raise _Undefined
            slopes = (slacks[1:] - slacks[0]).T / np.where(step != 0, step * self._scale, 1.0)
            if self._norms is None:
                steepness = np.linalg.norm(slopes, axis=1)
                self._norms = np.where(steepness > 0, steepness, 1.0)
            self._last = y.tobytes(), slacks[0] / self._norms, slopes / self._norms[:, None]
        return self._last[1:]
