"""h as its Taylor polynomial about the present state and the last input."""

from collections.abc import Callable

import numpy as np

from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.predictors.dynamics import Dynamics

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
