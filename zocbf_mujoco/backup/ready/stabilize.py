"""The ready backup for robots that must balance or hover: an LQR about an equilibrium."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.braking import both
from zocbf_mujoco.backup.ready.equilibrium import Simulation
from zocbf_mujoco.backup.ready.robot import ReadyLaw, Robot
from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.model.states import States, computed_once
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Mask

_POSE_SCALE, _SPEED_SCALE = 0.2, 1.0
"""The errors, in rad or m and in rad/s or m/s, that cost as much as half an input's range."""
_RICCATI_SECONDS = 5.0
"""The LQR's horizon. It is finite, since no input can move some modes, such as a planted foot."""
_MOST_RESIDUAL = 0.05
"""The acceleration, in m/s² or rad/s², that may be left at an equilibrium."""
_NO_EFFECT = 1e-5
"""A displacement that changes the next state by less than this share of itself does not matter."""
_FORECAST_SECONDS = (0.1, 0.2, 0.4, 0.8, 1.6, 3.2)
_FORECAST_FACTOR = 1.5
"""Covers the peaks between those times."""
_FREE = int(mujoco.mjtJoint.mjJNT_FREE)


def stabilize(
    horizon: float,
    about: str | Sequence[float] | None = None,
    effort: float = 1.0,
    rest_speed: float = 0.05,
    radius: float = 0.3,
    dwell: float = 0.2,
    settled: Barrier | None = None,
    max_checks: int = 6,
) -> Backup:
    """For a robot that must balance, stand or hover: steer it back to an equilibrium.

    The policy is an LQR on the simulation's own linearization over one period, at the equilibrium
    nearest to `about`. Whatever does not matter to the dynamics is left free, such as a cart's
    place on its rail, or a flyer's position and heading. So the robot stops near where it is.

    The robot has settled once, for a whole `dwell`, it was slow and near the equilibrium, no input
    was at its limit, and the motion that the linear model still expects crossed no barrier.

    Args:
        horizon: Seconds that this may take, the dwell included.
        about: A keyframe's name, or qpos, (nq,). Default: the model's `qpos0`. A robot that stands
            must touch the ground there.
        effort: Multiplies the cost of the inputs, > 0. More is gentler, and slower.
        rest_speed: The greatest speed of any joint at rest, in m/s or rad/s.
        radius: How near the equilibrium each joint must be, in m or rad.
        dwell: Seconds, as in `Backup`.
        settled: A further `settled(x, u)`, (n,) or (n, k).
        max_checks: The most plans to roll out in one period.

    Returns:
        The backup, which fits itself to the robot of each filter that it is given to.

    Raises:
        InputError: If a number is out of range. When the filter is built: unless it has a MuJoCo
            model with an equilibrium near `about`, and no inner controller.
    """
    law = ReadyLaw(
        _Regulator,
        about
        if about is None or isinstance(about, str)
        else checks.vector("about", about, np.size(about)),
        checks.number("effort", effort, positive=True),
        checks.number("rest_speed", rest_speed, positive=True),
        checks.number("radius", radius, positive=True),
    )
    at_rest = both(law.settled, settled)
    return Backup(law.policy, horizon, at_rest, max_checks=max_checks, coast=1.0, dwell=dwell)


class _Regulator:
    """Errors are (δqpos, qvel, δact), with a free body turned to the equilibrium's heading."""

    def __init__(
        self,
        robot: Robot,
        pose: str | Array | None,
        effort: float,
        rest_speed: float,
        radius: float,
    ) -> None:
        if robot.controls.has_inner:
            raise InputError(
                "stabilize cannot see into an inner controller. Use hold_station or "
                "brake_velocity, or write a Backup."
            )
        self._robot, self._rest_speed, self._radius = robot, rest_speed, radius
        model, inputs, dofs = robot.model, robot.inputs, robot.actuators.of_robot
        simulation = Simulation(model, robot.controls.of)
        self._at = at = simulation.equilibrium(_qpos_of(model, pose), dofs, inputs.low, inputs.high)
        if not at.residual < _MOST_RESIDUAL:
            raise InputError(
                "stabilize finds no equilibrium near its pose. Within the input limits, an "
                f"acceleration of {at.residual:.2g} is left. Give as `about` a pose that the robot "
                "can hold, on the ground if it stands."
            )
        half, steps = (inputs.high - inputs.low) / 2, round(robot.period / model.opt.timestep)
        a, b = simulation.linearized(at, steps, half)
        # Loose objects, and displacements that change nothing else, are left out of the state.
        is_free = abs(a - np.eye(len(a)))[:, : model.nv].max(axis=0) < _NO_EFFECT
        self._is_posed, self._headings = dofs & ~is_free, _headings(model, is_free)
        scales = np.repeat([_POSE_SCALE, _SPEED_SCALE, np.inf], [model.nv, model.nv, model.na])
        design = functools.partial(_lqr, scales, effort, math.ceil(_RICCATI_SECONDS / robot.period))
        gain, acts = np.zeros(b.T.shape), np.ones(model.na, bool)
        if simulation.is_in_contact(at, dofs):
            # The ground holds a planted leg, so its LQR would not. But any leg may lift.
            limbs = self._is_posed & robot.actuators.driven & model.jnt_limited[model.dof_jntid]
            airborne = simulation.airborne().linearized(at, steps, half)
            gain = design(*airborne, np.concatenate([limbs, limbs, acts]) > 0)
        gain = gain + design(a - b @ gain, b, np.concatenate([self._is_posed, dofs, acts]))
        is_kept = np.concatenate([self._is_posed, dofs, acts])
        self._gain = half[:, None] * gain
        periods = [math.ceil(seconds / robot.period) for seconds in _FORECAST_SECONDS]
        later = [np.linalg.matrix_power(a - b @ gain, each) - np.eye(len(a)) for each in periods]
        self._forecasts = np.array(later)[:, : model.nv] * dofs[:, None] * is_kept
        """From an error to the displacement that follows, at each of some later times."""

    def policy(self, x: States, u: Array) -> Array:
        asked: Array = self._at.u - np.vecdot(computed_once(x, self._error)[:, None], self._gain)
        return asked

    def settled(self, x: States, u: Array) -> Array:
        robot, error = self._robot, computed_once(x, self._error)
        own, nv = robot.actuators.of_robot, robot.model.nv
        distance = abs(error[:, :nv][:, self._is_posed]).max(axis=1, initial=0.0)
        speed = abs(x.qvel[:, own]).max(axis=1)
        rest: Array = np.minimum(self._rest_speed - speed, self._radius - distance)
        if not (rows := np.flatnonzero(rest >= 0)).size:
            return rest
        # At its limit an input no longer stabilizes, though the robot may linger there.
        asked, (low, high) = self.policy(x, u), robot.inputs.box(u)
        is_unsafe = ((asked < low) | (asked > high)).any(axis=1) | self._is_saturated(x)
        is_unsafe |= robot.drifts(x, u, ~own, self._rest_speed, rest >= 0)
        moves = error[rows] @ self._forecasts.swapaxes(1, 2)
        for address, dof in self._headings:
            _rotate(moves, dof, dof + 1, self._half_turn(x, address)[rows] ** 2)
        scales = np.full(len(rows), _FORECAST_FACTOR)
        is_unsafe[rows] |= robot.crosses_on(x[rows], u[rows], moves, scales)
        return np.where(is_unsafe & (rest >= 0), -self._rest_speed, rest)

    def _is_saturated(self, x: States) -> Mask:
        """Whether a motor or servo is at the end of its force range, (n,)."""
        actuators = self._robot.actuators
        force = x.ctrl * actuators.gain + actuators.offset
        if actuators.kp.any():
            force -= actuators.kp * x.actuator_length[:, actuators.output]
        is_affine = actuators.is_motor | actuators.is_speed_servo | actuators.is_position_servo
        low, high = actuators.force_range
        is_beyond = ((force < low) | (force > high)) & is_affine & actuators.is_enabled
        return np.asarray(is_beyond.any(axis=1))

    def _error(self, x: States) -> Array:
        model, qpos = self._robot.model, x.qpos
        error = np.hstack([x.qvel, x.qvel, x.act - self._at.act])
        for address, dof in self._headings:
            back, qpos = self._half_turn(x, address).conj(), qpos.copy()
            _rotate(error, model.nv + dof, model.nv + dof + 1, back * back)
            # A turn about z multiplies a quaternion's (w, z) and (x, y) as complex numbers.
            _rotate(qpos, address + 3, address + 6, back)
            _rotate(qpos, address + 4, address + 5, back)
        if model.nq == model.nv:
            error[:, : model.nv] = qpos - self._at.qpos
        else:
            for shift, own in zip(error[:, : model.nv], qpos, strict=True):
                mujoco.mj_differentiatePos(model, shift, 1.0, self._at.qpos, own)
        return error

    def _half_turn(self, x: States, address: int) -> Any:
        """exp(i·angle / 2) for the turn about z from the equilibrium's orientation, (n,)."""
        w, i, j, k = self._at.qpos[address + 3 : address + 7].tolist()
        twist = x.qpos[:, address + 3 : address + 7].dot(
            [w - 1j * k, i - 1j * j, j + 1j * i, k + 1j * w]
        )
        return np.exp(1j * np.angle(twist))


def _qpos_of(model: mujoco.MjModel, pose: str | Array | None) -> Array:
    if isinstance(pose, str):
        names = [model.key(i).name for i in range(model.nkey)]
        if pose not in names:
            raise InputError(unknown_name("keyframe", pose, names))
        return np.array(model.key(pose).qpos)
    return model.qpos0.copy() if pose is None else checks.vector("about", pose, model.nq)


def _headings(model: mujoco.MjModel, is_free: Mask) -> list[tuple[int, int]]:
    """The addresses in qpos and qvel of each free joint that may be anywhere in the plane."""
    joints = np.flatnonzero((model.jnt_type == _FREE) & ~model.opt.gravity[:2].any())
    addresses = zip(model.jnt_qposadr[joints], model.jnt_dofadr[joints], strict=True)
    return [(int(address), int(dof)) for address, dof in addresses if is_free[dof : dof + 2].all()]


def _rotate(values: Array, real: int, imaginary: int, factor: Any) -> None:
    """Multiply two columns of `values`, (..., n, columns), as one complex number, in place."""
    turned = (values[..., real] + 1j * values[..., imaginary]) * factor
    values[..., real], values[..., imaginary] = turned.real, turned.imag


def _lqr(scales: Array, effort: float, periods: int, a: Array, b: Array, is_kept: Mask) -> Array:
    """The first gain of the optimal controller over that many periods, on some of the states."""
    whole = np.zeros(b.T.shape)
    a, b = a[is_kept][:, is_kept], b[is_kept]
    cost = q = np.diag(scales[is_kept] ** -2.0)
    r = effort * np.eye(b.shape[1])
    for _ in range(periods):
        gain = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
        closed = a - b @ gain
        cost = q + gain.T @ r @ gain + closed.T @ cost @ closed
    whole[:, is_kept] = gain
    return whole
