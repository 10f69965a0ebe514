"""Evaluators that ask something other than the predicted h: its polynomial, or a baseline's ψ."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.predictors.dynamics import Dynamics
from zocbf_mujoco.predictors.linearized import Linearized
from zocbf_mujoco.predictors.runge_kutta import Stepper
from zocbf_mujoco.utils.checks import Array

_GRADIENT_STEP = 1e-6
_HESSIAN_STEP = 1e-4
_NOISE = 1e-5
"""Curvature below this share of h's own size is taken for rounding."""


class Expansion:
    """In z = (x − x₀, u − u⁻), over the entries of x that move.

    Where the Hessian is not negative semidefinite, its positive part is dropped. That keeps the
    admissible set convex and errs on the safe side of the polynomial. `convex` lists those.
    """

    def __init__(
        self, barriers: BarrierSet, dynamics: Dynamics, state: Array, previous: Array, order: int
    ) -> None:
        self._moving = moving = dynamics.moving
        self._state, self._previous = state, previous

        def h(z: Array) -> Array:
            states, u = np.tile(state, (len(z), 1)), previous + z[:, len(moving) :]
            states[:, moving] += z[:, : len(moving)]
            return barriers.of_rollouts(dynamics.view(states, u), u, len(z))[:, 0]

        scale = np.maximum(1, abs(np.concatenate([state[moving], previous])))
        d, steps = len(scale), np.diag(_GRADIENT_STEP * scale)
        values = h(np.concatenate([steps, -steps, np.zeros((1, d))]))
        self.value = values[-1]
        self.gradient = (values[:d] - values[d:-1]) / (2 * _GRADIENT_STEP * scale[:, None])
        does_not_apply = self.value == np.inf
        self.gradient[:, does_not_apply] = 0.0
        self._hessian: Array | None = None
        self.convex = np.zeros(len(self.value), dtype=bool)
        if order == 2:
            hessian = _hessian(h, _HESSIAN_STEP * scale)
            hessian[does_not_apply] = 0.0
            self._hessian = self._concave_part(hessian)

    def __call__(self, paths: Array, u: Array) -> Array:
        """h along `paths`, (n, instants, size), under `u`, as (n, instants, k)."""
        change = (u - self._previous)[:, None].repeat(paths.shape[1], axis=1)
        z = np.concatenate([(paths - self._state)[:, :, self._moving], change], axis=2)
        h: Array = self.value + z @ self.gradient
        if self._hessian is not None:
            h += np.einsum("nia,kab,nib->nik", z, self._hessian, z) / 2
        return h

    def _concave_part(self, hessian: Array) -> Array:
        if not np.isfinite(hessian).all():
            return hessian
        curvatures, axes = np.linalg.eigh(hessian)
        size = abs(self.value) + np.linalg.norm(self.gradient, axis=0)
        self.convex = curvatures.max(axis=1) > _NOISE * size
        concave: Array = (axes * np.minimum(curvatures, 0)[:, None]) @ axes.transpose(0, 2, 1)
        return concave


def _hessian(h: Callable[[Array], Array], steps: Array) -> Array:
    """(k, d, d), by central differences."""
    i, j = np.triu_indices(len(steps))
    along, across = np.diag(steps)[i], np.diag(steps)[j]
    corners = [along + across, -along - across, along - across, across - along]
    a, b, c, d = np.split(h(np.concatenate(corners)), 4)
    hessian = np.empty((a.shape[1], len(steps), len(steps)))
    hessian[:, i, j] = hessian[:, j, i] = (a + b - c - d).T / (4 * steps[i] * steps[j])
    return hessian


class ExpandedEvaluator(Evaluator):
    """Judges one period by a Taylor polynomial of h."""

    def __init__(self, predictor: Stepper, *arguments: Any, order: int) -> None:
        super().__init__(predictor, *arguments)
        self._stepper, state = predictor, self.starts[0]
        if isinstance(predictor.advance, Linearized):
            predictor.advance.at(state, self.previous)
        self.expansion = Expansion(self.barriers, predictor.dynamics, state, self.previous, order)
        self.convex = self.expansion.convex
        if (self.expansion.value > -np.inf).all():
            self._now = self.expansion.value[None].copy()

    def predicted(self, u: Array, periods: int) -> Array:
        """The polynomial along one period of each input, (rollouts, 1, instants, k)."""
        return self.expansion(self._stepper.paths(self.starts, u[:, None]), u)[:, None]


class HighOrderEvaluator(Evaluator):
    """The discrete high-order CBF: ψ = h⁺ − h + γ(h) must itself meet ψ⁺ − ψ + γ(ψ) >= 0."""

    def _slacks(self, u: Array, periods: int) -> Array:
        h, required = self.predicted(u, 2)[:, :, -1], self.condition.required
        first, second = h[:, 0] - required(self.now), h[:, 1] - required(h[:, 0])
        slack = second - required(first)
        return np.where((slack > -np.inf).all(axis=1, keepdims=True), slack, -np.inf)
