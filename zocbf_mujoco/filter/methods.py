"""The paper's approaches, each as a predictor, a kind of evaluator and a selector."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.condition.approximations import ExpandedEvaluator, HighOrderEvaluator
from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.dry_run import moved_barriers
from zocbf_mujoco.predictors import runge_kutta
from zocbf_mujoco.predictors.dynamics import Dynamics
from zocbf_mujoco.predictors.linearized import Linearized
from zocbf_mujoco.predictors.runge_kutta import Stepper
from zocbf_mujoco.selectors.search import Selector
from zocbf_mujoco.selectors.solvers import QpSelector, SlsqpSelector


class Method(NamedTuple):
    """How one approach predicts a period, judges it and searches for an input."""

    order: int | None
    """Of the Runge-Kutta step over the period; None for the linearized dynamics."""
    evaluator: Callable[..., Evaluator]
    selector: Callable[[], Selector]
    is_baseline: bool = False
    """Whether it asks another condition, with no δ, no margin and no check between samples."""

    @property
    def predicts_states(self) -> bool:
        """Whether h itself is read at predicted states, so that periods can follow one another."""
        return self.evaluator is Evaluator


METHODS = {
    "linear": Method(None, functools.partial(ExpandedEvaluator, order=1), QpSelector),
    "quadratic": Method(None, functools.partial(ExpandedEvaluator, order=2), SlsqpSelector),
    **{f"rk{order}": Method(order, Evaluator, SlsqpSelector) for order in (1, 2, 3, 4)},
    "hocbf": Method(1, HighOrderEvaluator, SlsqpSelector, is_baseline=True),
}


def predictor_for(
    method: Method, dynamics: Dynamics, inputs: InputSet, period: float, substeps: int
) -> Stepper:
    """The predictor of `method`, which gives `substeps` states in each `period` of seconds."""
    advance: Any
    if method.order is None:
        advance = Linearized(dynamics, inputs, period, substeps)
        advance.at(dynamics.source.default_state(), (inputs.low + inputs.high) / 2)
    else:
        advance = runge_kutta.in_one_step(dynamics.rate, period, substeps, method.order)
    return Stepper(dynamics, advance, substeps)


def require_order(
    order: int, dynamics: Dynamics, barriers: BarrierSet, inputs: InputSet, period: float
) -> None:
    """Refuse an order below a barrier's relative degree, at which the input does not appear."""
    usual = dynamics.source.default_state()
    # A second state, since at a special one a term can vanish by chance.
    nudged = usual.copy()
    nudged[dynamics.moving] += 0.01 * np.random.default_rng(0).normal(size=len(dynamics.moving))

    def moved(order: int) -> set[str]:
        predictor = predictor_for(METHODS[f"rk{order}"], dynamics, inputs, period, 1)
        return {
            name for x in (usual, nudged) for name in moved_barriers(predictor, barriers, inputs, x)
        }

    unmoved = barriers.functions.keys() - moved(order)
    needed = {name: n for n in range(4, order, -1) for name in unmoved & moved(n)}
    if needed:
        name = max(sorted(needed), key=needed.__getitem__)
        raise InputError(
            f"with method rk{order} the input does not appear in barrier {name!r}, whose relative "
            f"degree is {needed[name]}. Use rk{needed[name]} or higher."
        )
