"""Calls the user's functions once at construction, so that mistakes show before the robot moves."""

import warnings

import numpy as np

from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import ZocbfWarning
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.predictors.base import Predictor

_PROBES = 5


def moved_barriers(
    predictor: Predictor, barriers: BarrierSet, inputs: InputSet, state: Array
) -> set[str]:
    """The barriers that the input may move from `state`. Also fixes their widths."""
    count = min(_PROBES, predictor.capacity // predictor.members)
    unit = np.random.default_rng(0).random((count, inputs.size))
    unit[:1], unit[1:2] = 0.0, 1.0
    u = (inputs.low + unit * (inputs.high - inputs.low)).repeat(predictor.members, axis=0)
    with np.errstate(all="ignore"):
        prediction = predictor.predict(state[None], u[:, None])
        h = barriers(prediction.x, prediction.u)
        # A second size shows a result whose batch axis only happened to fit.
        barriers(prediction.x[:1], prediction.u[:1])
    if prediction.failed is not None or count < 2:
        return set(barriers.functions)
    ends = h.reshape(count, predictor.members, -1, h.shape[1])[:, 0, -1]
    moves = (ends != ends[0]).any(axis=0)
    return {name for name, moved in zip(barriers.owners, moves, strict=True) if moved}


def warn_of_unmoved(barriers: BarrierSet, moved: set[str]) -> None:
    for name, barrier in barriers.functions.items():
        if name not in moved and not getattr(barrier, "flat_when_far", False):
            warnings.warn(
                f"the input does not move barrier {name!r} within one period, from the model's "
                "default state. If that holds elsewhere too, the filter cannot steer it: "
                "lengthen the period, raise lookahead, or add a backup.",
                ZocbfWarning,
                stacklevel=4,
            )
