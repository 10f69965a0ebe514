"""Tries the user's functions when the filter is built, so that mistakes show before it runs."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.predictors.closed_loop import ClosedLoopPredictor
from zocbf_mujoco.utils.checks import Array, Mask, frozen
from zocbf_mujoco.utils.rowwise import RowWise

_INPUTS = 5
_STATES = 16
_LARGEST_SPREAD = 10.0
"""States are scattered by 0.01 to this many metres, radians or units of either per second."""
_DESCENTS = 4
"""Of each barrier's constraints that stayed above 0, this many are followed downhill."""
_DIRECTIONS = 31
_NEWTON_STEPS = 30
_OVERSHOOT = 1.5
"""A step this much longer than Newton's takes a sound barrier across 0."""
_DIFFERENCE = 1e-9
_TOUCHING = 1e-6
"""A constraint that falls to this share of its first value has reached 0."""


def moved_barriers(
    predictor: Predictor, barriers: BarrierSet, inputs: InputSet, state: Array
) -> set[str]:
    """The barriers that the input may move from `state`. Also fixes their widths."""
    count = min(_INPUTS, predictor.capacity // predictor.members)
    u = spread_inputs(inputs, count).repeat(predictor.members, axis=0)
    prediction = predictor.predict(state[None], u[:, None])
    h = barriers(prediction.x, prediction.u)
    # A second size shows a result whose batch axis only happened to fit.
    barriers(prediction.x[:1], prediction.u[:1])
    if prediction.failed is not None or count < 2:
        return set(barriers.functions)
    ends = h.reshape(count, predictor.members, -1, h.shape[1])[:, 0, -1]
    moves = (ends != ends[0]).any(axis=0) | (ends == np.inf).all(axis=0)
    return {name for name, moved in zip(barriers.owners, moves, strict=True) if moved}


def warn_of_unmoved(barriers: BarrierSet, moved: set[str]) -> None:
    """Warn of each barrier that is not among the `moved`, unless that is normal for it."""
    # What was seen of one that mixes rows says nothing, and it has had its warning.
    moved = moved | {name for name, each in barriers.guarded.items() if each.mixes_rows}
    for name, barrier in barriers.functions.items():
        if name not in moved and not getattr(barrier, "flat_when_far", False):
            warn(
                f"the input does not move barrier {name!r} within one period, from the model's "
                "default state. If that holds elsewhere too, the filter cannot steer it. Check "
                "that it is computed from x or u; then lengthen the period, raise lookahead, or "
                "add a backup."
            )


def spread_inputs(inputs: InputSet, count: int) -> Array:
    """Both extremes of the box, then random inputs inside it."""
    unit = np.random.default_rng(0).random((count, inputs.size))
    unit[:1], unit[1:2] = 0.0, 1.0
    return inputs.low + unit * (inputs.high - inputs.low)


@contextlib.contextmanager
def auditing(functions: Iterable[RowWise]) -> Iterator[None]:
    """Within it, every call of these functions is checked for mixed rows."""
    audited = list(functions)
    for function in audited:
        function.audits_every_row = True
    try:
        yield
    finally:
        for function in audited:
            function.audits_every_row = False


class Scatter:
    """States and inputs near and far from the default state."""

    def __init__(self, predictor: Predictor, inputs: InputSet, fields: Fields | None) -> None:
        """`fields` is None for equations, whose states are plain vectors."""
        self._predictor, self._fields = predictor, fields
        count = min(_STATES, predictor.capacity // predictor.members)
        self._u = spread_inputs(inputs, count)
        self._random = np.random.default_rng(0)
        self._sizes = np.geomspace(0.01, _LARGEST_SPREAD, count)[:, None]
        self.states = np.tile(predictor.default_state(), (count, 1))
        if fields is None:
            self.states += self._noise(self.states.shape[1])
        else:
            self.states = self._moved(fields, np.ones(fields.model.nv, bool))

    def rows(self, states: Array | None = None, u: Array | None = None) -> tuple[Any, Array]:
        """x and u, as a barrier takes them."""
        members = self._predictor.members
        states = (self.states if states is None else states).repeat(members, axis=0)
        u = (self._u if u is None else u).repeat(members, axis=0)
        prediction = self._predictor.predict(states, u[:, None][:, :0], previous=u)
        return prediction.x[::members], prediction.u[::members]

    def rows_with_the_same_angles(self) -> tuple[Any, Array]:
        """`rows`, with everything drawn anew but the angles of hinges, balls and free bodies."""
        assert self._fields is not None
        model = self._fields.model
        kind = model.jnt_type[model.dof_jntid]
        is_free_shift = np.arange(model.nv) - model.jnt_dofadr[model.dof_jntid] < 3
        is_free_shift &= kind == int(mujoco.mjtJoint.mjJNT_FREE)
        slides = is_free_shift | (kind == int(mujoco.mjtJoint.mjJNT_SLIDE))
        return self.rows(self._moved(self._fields, slides), self._u[::-1])

    def descend(self, barriers: BarrierSet, constraint: int, row: int) -> float:
        """The least that Newton's method makes a constraint from that row, as a share of it."""
        point, values = np.concatenate([self.states[row], self._u[row]]), []
        size, directions = self.states.shape[1], self._directions()
        for _ in range(_NEWTON_STEPS):
            points = np.vstack([point, point + _DIFFERENCE * directions])
            x, u = self.rows(points[:, :size], points[:, size:])
            h = barriers.of_rollouts(x, u, len(u))[:, 0, constraint]
            values.append(h[0])
            slope = (h[1:] - h[0]) / _DIFFERENCE
            is_lost = len(values) > 4 and min(values[-4:]) > min(values[:-4])
            if is_lost or not (h[0] > _TOUCHING * values[0] and 0 < slope @ slope < np.inf):
                break
            point = point - _OVERSHOOT * h[0] / (slope @ slope) * slope @ directions
        return float(np.fmin.reduce(values) / values[0])

    def _directions(self) -> Array:
        """Orthonormal changes to a state and its input. Random ones, where all are too many."""
        size = self.states.shape[1]
        moving = np.arange(size)
        if self._fields is not None:
            moving = moving[self._fields.columns["qpos"].start : self._fields.columns["act"].stop]
        moving = np.concatenate([moving, size + np.arange(self._u.shape[1])])
        most = self._predictor.capacity // self._predictor.members - 1
        count = min(len(moving), _DIRECTIONS, most)
        directions = np.zeros((count, size + self._u.shape[1]))
        random = np.random.default_rng(0).normal(size=(len(moving), count))
        directions[:, moving] = np.linalg.qr(random).Q.T
        return directions

    def _noise(self, width: int) -> Array:
        noise: Array = self._sizes * self._random.uniform(-1, 1, (len(self._sizes), width))
        return noise

    def _moved(self, fields: Fields, dofs: Any) -> Array:
        model, columns, states = fields.model, fields.columns, self.states.copy()
        is_hinge = model.jnt_type[model.dof_jntid] == int(mujoco.mjtJoint.mjJNT_HINGE)
        shifts = self._noise(model.nv) * dofs
        shifts[:, is_hinge] = shifts[:, is_hinge].clip(-math.pi, math.pi)
        for state, shift in zip(states, shifts, strict=True):
            mujoco.mj_integratePos(model, state[columns["qpos"]], shift, 1.0)
        states[:, columns["qvel"]] = self._noise(model.nv)
        states[:, columns["act"]] = self._noise(model.na)
        states[:, 0] += abs(self._noise(1)[:, 0])
        return states


def try_controller(predictor: ClosedLoopPredictor, inputs: InputSet, scatter: Scatter) -> None:
    """Raise if the inner controller fails at the default state, and see whether it mixes rows."""
    loop, model, members = predictor.loop, predictor.fields.model, predictor.members
    middle = (inputs.low + inputs.high) / 2
    loop.output(loop.default_state, middle, loop.default_memory, model)
    # Two sizes, since a batch axis may fit by chance. At this state it has no excuse to raise.
    for count in (2, 3):
        rows, u, memory = (
            np.tile(each, (count, 1)) for each in (loop.default_state, middle, loop.default_memory)
        )
        if count <= predictor.capacity:
            loop(predictor.observed(rows), frozen(u), memory)
    count = max(members, len(scatter.states) // members * members)
    states = scatter.states[np.arange(count) % len(scatter.states)]
    rows, memory = np.hsplit(states, [predictor.fields.state_size])
    x, u = predictor.observed(rows), frozen(spread_inputs(inputs, count))
    # The second call has memories that differ, and that are of the controller's own making.
    with auditing([loop.guarded]), contextlib.suppress(InputError):
        loop(x, u, loop(x, u, memory)[:, model.nu :])


def warn_of_unbreakable(barriers: BarrierSet, scatter: Scatter, has_angles: bool) -> None:
    """Warn of the user's barriers that seem unable to go below 0."""
    x, u = scatter.rows()
    with auditing(barriers.guarded.values()):
        h = barriers.of_rollouts(x, u, len(u))[:, 0]
    low, high = np.fmin.reduce(h), np.fmax.reduce(h)
    is_clipped = (low == 0) & ((h == 0).sum(axis=0) > 1) & (high > 0)
    # An angle cannot use up a limit that is several times its whole range.
    is_in_degrees = has_angles & (low > np.maximum(math.pi, 2 * (high - low))) & (high > low)
    if is_in_degrees.any():
        other = barriers.of_rollouts(*scatter.rows_with_the_same_angles(), len(u))[:, 0]
        is_in_degrees &= np.isclose(h, other, rtol=1e-12, equal_nan=True).all(axis=0)
    for name, function in barriers.guarded.items():
        if function.is_bundled:
            continue
        own = np.array(barriers.owners) == name
        if (is_clipped & own).any():
            warn(
                f"barrier {name!r} stops at 0, where it counts as safe, so it cannot fail. Return "
                "a number that goes on below 0, with no clipping and no comparison."
            )
        elif (is_in_degrees & own).any():
            warn(
                f"barrier {name!r} depends only on angles, and stayed above "
                f"{low[is_in_degrees & own].min():.3g} in every pose that was tried, so it cannot "
                "fail. MuJoCo's angles are radians: is its limit in degrees?"
            )
        elif _only_touches_zero(barriers, scatter, h, own & (low >= 0) & (high > low)):
            warn(
                f"barrier {name!r} comes down to 0 but never below, so it cannot fail. Return a "
                "signed distance with no abs or square around it, or subtract a radius."
            )


def _only_touches_zero(barriers: BarrierSet, scatter: Scatter, h: Array, suspects: Mask) -> bool:
    """Whether one of the `suspects` turns back at 0, given `h` at the scattered states."""
    for i in np.flatnonzero(suspects)[:_DESCENTS]:
        start = int(np.where(h[:, i] > 0, h[:, i], np.inf).argmin())
        # The descent may leave the states for which the user's functions are written.
        with contextlib.suppress(InputError):
            if 0 <= scatter.descend(barriers, int(i), start) <= _TOUCHING:
                return True
    return False
