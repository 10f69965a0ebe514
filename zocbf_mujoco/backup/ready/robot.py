"""What a ready backup knows of the filter that runs it."""

import weakref
from collections.abc import Callable
from typing import Protocol

import mujoco
import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.states import States, fields_of, state_rows
from zocbf_mujoco.predictors.mujoco import MujocoPredictor
from zocbf_mujoco.utils.checks import Array, Mask

SLOWEST_SERVO = 5.0
"""Seconds. What slows down more gently than this is not being braked."""
MOTIONLESS = 1e-3
"""A joint below this share of the rest speed is held by something, if not by its motor."""
_TURNING_SECONDS = 0.1
"""A swing is still for an instant at its end, so speeds are also judged this much later."""
_GRAZING = 1e-3
"""In metres or radians, about as far as a braked joint creeps from its rest speed."""
_NUDGE_SECONDS = 1e-3
_ROUNDING = 1e-10
_TINY = 1e-300


class Robot:
    """A model with its input set, period and barriers."""

    def __init__(
        self,
        predictor: MujocoPredictor,
        actuators: Actuators,
        inputs: InputSet,
        barriers: BarrierSet,
        period: float,
    ) -> None:
        self.fields, self.model = predictor.fields, predictor.fields.model
        self.actuators, self.inputs, self.period = actuators, inputs, period
        self.controls = predictor.controls
        self.least_coast = 0.0
        """Seconds for which a robot that counts as settled may still creep. A backup raises it."""
        self.least_dwell = 0.0
        """Seconds for which it must stay settled. A backup raises it."""
        gains = [member.actuator_gainprm[actuators.owner, 0] for member in self.fields.members]
        nominal = self.model.actuator_gainprm[actuators.owner, 0]
        factors = np.divide(gains, nominal, out=np.ones(np.shape(gains)), where=nominal != 0)
        self.weakest: Array = factors.min(axis=0)
        """For each control, the least factor on its gain in any member of the ensemble."""
        self._predictor, self._barriers = weakref.proxy(predictor), barriers

    def drifts(self, x: States, u: Array, dofs: Mask, rest_speed: float, asked: Mask) -> Mask:
        """For the rows `asked`: whether `dofs`, which no backup stops, move and lower some h.

        A loose object that no barrier looks at, or that is rolling away, does not count.
        """
        drifts = np.zeros(len(u), bool)
        if not dofs.any() or not asked.any():
            return drifts
        speed, gain = x.qvel, x.qacc_warmstart * _TURNING_SECONDS
        is_moving = dofs & (np.maximum(abs(speed), abs(speed + gain)) > rest_speed)
        rows = np.flatnonzero(asked & is_moving.any(axis=1))
        if not rows.size:
            return drifts
        states, columns = state_rows(x[rows]), self.fields.columns
        speed, gain = (speed * is_moving)[rows], (gain * is_moving)[rows]
        # What hangs on a joint swings back, while a free body goes its way.
        is_jointed = self.model.jnt_type[self.model.dof_jntid] != int(mujoco.mjtJoint.mjJNT_FREE)
        swings = is_jointed & (self.model.jnt_type[self.model.dof_jntid] != _SLIDE)
        swings |= is_jointed & (self.model.jnt_stiffness[self.model.dof_jntid] > 0)
        now = self._h(states, u[rows])
        for velocity in (speed, gain * (abs(gain) > abs(speed)), -speed * swings):
            moved = states.copy()
            for state, own in zip(moved, velocity, strict=True):
                mujoco.mj_integratePos(self.model, state[columns["qpos"]], own, _NUDGE_SECONDS)
            moved[:, columns["qvel"]] += gain * _NUDGE_SECONDS
            later = self._h(moved, u[rows])
            drifts[rows] |= ~((later >= now - _ROUNDING * abs(now)) | (later == now)).all(axis=1)
        return drifts

    def creeps_across(self, x: States, u: Array, velocity: Array, asked: Mask) -> Mask:
        """For the rows `asked`: whether some h falls below 0 before `velocity` has died away.

        The time constant is read from the present deceleration, so it may be any controller's.
        """
        crosses, rows = np.zeros(len(u), bool), np.flatnonzero(asked)
        if not rows.size:
            return crosses
        velocity = velocity[rows]
        square, change = np.vecdot(velocity, velocity), np.vecdot(velocity, x.qacc_warmstart[rows])
        # A robot that is gaining speed gets the longest.
        time_constants = square / np.maximum(-change, square / SLOWEST_SERVO + _TINY)
        # What is left of the speed carries it on for one time constant. Allow for two.
        crosses[rows] = self.crosses_on(x[rows], u[rows], velocity[None], 2 * time_constants)
        return crosses

    def grazes(self, x: States, u: Array, asked: Mask) -> Mask:
        """Those of the rows `asked` at which some h is about 0."""
        near, rows = np.zeros(len(u), bool), np.flatnonzero(asked)
        if rows.size:
            h = self._barriers.of_rollouts(x[rows], u[rows], len(rows))[:, 0]
            near[rows] = (h < _GRAZING).any(axis=1)
        return near

    def creeps_apart(self, x: States, u: Array, dofs: Mask, asked: Mask) -> Mask:
        """For the rows `asked`: whether some h falls below 0 if any one of `dofs` alone creeps on.

        Joints whose effects on h cancel now will not cancel once the first has stopped.
        """
        crosses, rows = np.zeros(len(u), bool), np.flatnonzero(asked)
        if rows.size:
            alone = np.eye(self.model.nv)[dofs][:, None] * x.qvel[rows]
            scales = np.full(len(rows), self.least_coast * len(alone))
            crosses[rows] = self.crosses_on(x[rows], u[rows], alone, scales)
        return crosses

    def crosses_on(self, x: States, u: Array, moves: Array, scales: Array) -> Mask:
        """Whether some h falls below 0 after any of `moves`, (count, n, nv), times `scales`."""
        states, qpos = state_rows(x), self.fields.columns["qpos"]
        moved = np.tile(states, (1 + len(moves), 1, 1))
        for own_states, own_moves in zip(moved[1:], moves, strict=True):
            for state, move, scale in zip(own_states, own_moves, scales, strict=True):
                mujoco.mj_integratePos(self.model, state[qpos], move, scale)
        h = self._h(np.concatenate(moved), np.tile(u, (len(moved), 1)))
        h = h.reshape(len(moved), len(u), -1)
        crosses: Mask = (~(h[1:] >= 0) & (h[0] >= 0)).any(axis=(0, 2))
        return crosses

    def _h(self, states: Array, u: Array) -> Array:
        members, parts = self._predictor.members, []
        size = self._predictor.capacity // members
        for first in range(0, len(u), size):
            starts, held = (each[first : first + size].repeat(members, 0) for each in (states, u))
            x, held, *_ = self._predictor.predict(starts, held[:, None][:, :0], previous=held)
            parts.append(self._barriers.of_rollouts(x, held, len(held))[::members, 0])
        return np.concatenate(parts)


_SLIDE = int(mujoco.mjtJoint.mjJNT_SLIDE)


class Law(Protocol):
    """A ready backup as it applies to one robot."""

    def policy(self, x: States, u: Array) -> Array:
        """As `Backup.policy`."""

    def settled(self, x: States, u: Array) -> Array:
        """As `Backup.settled`."""


class ReadyLaw:
    """Lets a ready backup be made without a model, and fit itself to the robot on first use."""

    def __init__(self, fit: Callable[..., Law], *arguments: object) -> None:
        self._fit, self._arguments = fit, arguments

    def policy(self, x: States, u: Array) -> Array:
        """As `Backup.policy`."""
        return self._law(x).policy(x, u)

    def settled(self, x: States, u: Array) -> Array:
        """As `Backup.settled`."""
        return self._law(x).settled(x, u)

    def _law(self, x: States) -> Law:
        fields = fields_of(x) if hasattr(type(x), "model") else None
        if fields is None or fields.robot is None:
            raise InputError("a ready backup needs a filter on a MuJoCo model. Write a Backup.")
        if self not in fields.laws:
            fields.laws[self] = self._fit(fields.robot, *self._arguments)
        law: Law = fields.laws[self]
        return law
