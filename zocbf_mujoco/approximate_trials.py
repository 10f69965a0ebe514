"""Evaluators that ask something other than the predicted h itself."""

from typing import Any

import numpy as np

from zocbf_mujoco.checks import Array
from zocbf_mujoco.expansion import Expansion
from zocbf_mujoco.predictors.linearized import Linearized
from zocbf_mujoco.predictors.stepping import Stepper
from zocbf_mujoco.trial import Evaluator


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
        return self.expansion(self._stepper.paths(self.starts, u[:, None]), u)[:, None]


class HighOrderEvaluator(Evaluator):
    """The discrete high-order CBF: ψ = h⁺ − h + γ(h) must itself meet ψ⁺ − ψ + γ(ψ) >= 0."""

    def _slacks(self, u: Array, periods: int) -> Array:
        h, required = self.predicted(u, 2)[:, :, -1], self.condition.required
        first, second = h[:, 0] - required(self.now), h[:, 1] - required(h[:, 0])
        slack = second - required(first)
        return np.where((slack > -np.inf).all(axis=1, keepdims=True), slack, -np.inf)
