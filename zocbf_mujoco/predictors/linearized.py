"""ẋ ≈ ẋ₀ + A (x − x₀) + B (u − u₀), carried over a period exactly."""

import numpy as np

from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.predictors.dynamics import Dynamics
from zocbf_mujoco.utils.checks import Array

_STEP = 1e-6


class Linearized:
    """An `Advance` for the one state that `at` last gave."""

    def __init__(self, dynamics: Dynamics, inputs: InputSet, period: float, substeps: int) -> None:
        self._dynamics, self._inputs = dynamics, inputs
        self._step, self._substeps = period / substeps, substeps

    def at(self, state: Array, previous: Array) -> None:
        """Linearize about `state` and the last input, by finite differences."""
        from scipy.linalg import expm

        moving, inputs = self._dynamics.moving, self._inputs
        d, m = len(moving), inputs.size
        self._input = u = np.clip(previous, inputs.low, inputs.high)
        dx = _STEP * np.maximum(1, abs(state[moving]))
        # Towards the middle, because MuJoCo clips controls at their limits.
        du = np.where(2 * u > inputs.low + inputs.high, -1e-4, 1e-4) * np.maximum(
            inputs.high - inputs.low, _STEP
        )
        states, us = np.tile(state, (2 * d + m + 1, 1)), np.tile(u, (2 * d + m + 1, 1))
        states[: 2 * d, moving] += np.concatenate([np.diag(dx), -np.diag(dx)])
        us[2 * d : -1] += np.diag(du)
        rates = self._dynamics.rate(states, us)[:, moving]
        # One exponential of [[A, B, ẋ₀], [0, 0, 0]] needs no inverse, so A may be singular.
        block = np.zeros((d + m + 1, d + m + 1))
        block[:d, :d] = (rates[:d] - rates[d : 2 * d]).T / (2 * dx)
        block[:d, d:-1] = (rates[2 * d : -1] - rates[-1]).T / du
        block[:d, -1] = rates[-1]
        one_step = expm(block * self._step) if np.isfinite(block).all() else block * np.nan
        responses = [one_step[:, d:]]
        while len(responses) < self._substeps:
            responses.append(one_step @ responses[-1])
        self._responses = np.array(responses)[:, :d]

    def __call__(self, x: Array, u: Array) -> Array:
        """The states after each substep. Every row of `x` must be the state given to `at`."""
        path = x[:, None].repeat(self._substeps, axis=1)
        forced = np.einsum("sdm,nm->nsd", self._responses[:, :, :-1], u - self._input)
        path[:, :, self._dynamics.moving] += forced + self._responses[:, :, -1]
        return path
