"""Predictors that carry state vectors forward themselves: Runge-Kutta, or the user's step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.predictors.base import Prediction, pick_rows, schedule, with_previous
from zocbf_mujoco.predictors.dynamics import Dynamics, Equations, ModelRaised
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.arrays import all_finite
from zocbf_mujoco.utils.checks import Array

Rate = Callable[[Array, Array], Array]
Advance = Callable[[Array, Array], Array]
"""Maps states, (n, size), and held inputs to the states after each substep, (n, substeps, size)."""


def runge_kutta(rate: Rate, x: Array, u: Array, step: Any, order: int) -> Array:
    """One step by Euler's, the midpoint, Kutta's third-order or the classical rule."""
    slope = k1 = rate(x, u)
    if order > 1:
        slope = k2 = rate(x + step / 2 * k1, u)
    if order == 3:
        slope = (k1 + 4 * k2 + rate(x + step * (2 * k2 - k1), u)) / 6
    if order == 4:
        k3 = rate(x + step / 2 * k2, u)
        slope = (k1 + 2.0 * (k2 + k3) + rate(x + step * k3, u)) / 6.0
    after: Array = x + step * slope
    return after


def in_substeps(equations: Equations, period: float, substeps: int) -> Advance:
    """RK4, one substep after another; or a discrete system's own step."""
    if equations.is_discrete:
        return lambda x, u: equations.step(x, u)[:, None]

    def advance(x: Array, u: Array) -> Array:
        path = np.empty((len(x), substeps, x.shape[1]))
        for step in range(substeps):
            path[:, step] = x = runge_kutta(equations.rate, x, u, period / substeps, 4)
        return path

    return advance


def in_one_step(rate: Rate, period: float, substeps: int, order: int) -> Advance:
    """One step over the whole period, and a shorter one from the start to each instant in it."""
    steps = period * np.arange(1, substeps + 1)[:, None] / substeps

    def advance(x: Array, u: Array) -> Array:
        each = x.repeat(substeps, axis=0), u.repeat(substeps, axis=0), np.tile(steps, (len(x), 1))
        return runge_kutta(rate, *each, order).reshape(len(x), substeps, -1)

    return advance


class Stepper:
    """A `Predictor` made of one function that advances by a period."""

    members = 1
    capacity = 4096

    def __init__(self, dynamics: Dynamics, advance: Advance, substeps: int) -> None:
        self.dynamics, self.advance, self.substeps = dynamics, advance, substeps

    @property
    def now(self) -> float:
        """The clock of the dynamics' source; 0 for equations, which have none."""
        return float(getattr(self.dynamics.source, "now", 0.0))

    def load(self, source: Any) -> Array:
        """The plant's state as one vector, read by the dynamics' source."""
        return self.dynamics.source.load(source)

    def default_state(self) -> Array:
        """A valid state, from the dynamics' source."""
        return self.dynamics.source.default_state()

    def is_stale(self) -> bool:
        """Whether the model behind the dynamics has changed."""
        return self.dynamics.source.is_stale()

    def same_state(self, state: Array, other: Array) -> bool:
        """Whether the dynamics' source takes the two for one state."""
        return self.dynamics.source.same_state(state, other)

    def paths(self, starts: Array, inputs: Array) -> Array:
        """The start and the state after every substep, (n, 1 + periods * substeps, size)."""
        n, periods, _ = inputs.shape
        paths = np.empty((n, 1 + periods * self.substeps, starts.shape[1]))
        paths[:, 0] = starts
        for period in range(periods):
            first = period * self.substeps
            after = self._guarded(paths[:, first], inputs[:, period])
            paths[:, first + 1 : first + 1 + self.substeps] = after
        return paths

    def predict(
        self, starts: Array, inputs: Array, *, previous: Array | None = None, ends: bool = False
    ) -> Prediction:
        """See `Predictor.predict`. A rollout has failed if any of its states is not finite."""
        paths = self.paths(starts, inputs)
        steps, held = schedule(inputs.shape[1], self.substeps, previous is not None)
        u = checks.frozen(pick_rows(with_previous(inputs, previous), held))
        failed = None
        if not all_finite(paths):
            failed = ~np.logical_and.reduce(np.isfinite(paths), axis=(1, 2))
        x = self.dynamics.view(pick_rows(paths, steps), u)
        return Prediction(x, u, failed, paths[:, self.substeps :: self.substeps] if ends else None)

    def _guarded(self, x: Array, u: Array) -> Array:
        """NaN for each rollout on which the user's function raises."""
        try:
            return self.advance(x, u)
        except ModelRaised:
            if len(x) == 1:
                return np.full((1, self.substeps, x.shape[1]), np.nan)
        return np.concatenate([self._guarded(x[i : i + 1], u[i : i + 1]) for i in range(len(x))])
