"""Braking for any mix of motors and servos, which may act through tendons and share joints."""

import numpy as np

from zocbf_mujoco.backup.ready import loads
from zocbf_mujoco.backup.ready.robot import MOTIONLESS, Robot
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import label_of
from zocbf_mujoco.model.states import States, computed_once
from zocbf_mujoco.utils.checks import Array, Mask

_REGULARIZATION = 1e-9
"""Relative to each actuator's own effect. It splits a force among actuators that act alike."""
_SERVO_PERIODS = 3
"""A servo's spring acts within the period too, so its added brake takes at least this many."""
_RUNAWAY_SECONDS = 1.0
"""A motion that no actuator can brake must stay slow for this long at its present acceleration."""
_LAGS = 3
"""Time constants after which a filtered control has arrived."""


class SharedBrake:
    """Finds the actuator forces whose accelerations come nearest to a stop, and their controls."""

    def __init__(self, robot: Robot, name: str, time_constant: float, rest_speed: float) -> None:
        """`name` is the backup's, for messages."""
        self._robot, self._time_constant, self._rest_speed = robot, time_constant, rest_speed
        model, actuators, inputs = robot.model, robot.actuators, robot.inputs
        is_affine = actuators.is_motor | actuators.is_speed_servo | actuators.is_position_servo
        is_known = is_affine | actuators.is_set_point | actuators.integrates_position
        if not is_known.all():
            unknown = label_of(model, "actuator", actuators.owner[is_known.argmin()])
            raise InputError(
                f"{name} knows motors and servos, and the actuator {unknown!r} is neither. Use "
                "stabilize, or write a Backup."
            )
        if inputs.size != model.nu:
            raise InputError(f"{name} needs inputs that are the controls. Write a Backup.")
        self._is_affine = is_affine & actuators.is_enabled
        self._gain = np.where(self._is_affine, actuators.gain, 1.0)
        # A servo's set point moves with it, so only its force range bounds its force.
        asked = np.sort(np.stack([inputs.low, inputs.high]) * self._gain + actuators.offset, axis=0)
        reach = actuators.force_range
        self._reach = np.where(actuators.kp > 0, reach, asked.clip(reach[0], reach[1]))
        self._joint_reach = loads.joint_limits(model)
        self._pushes = actuators.moment != 0 if actuators.has_fixed_moment else actuators.driven
        self._is_underactuated = bool(
            np.linalg.matrix_rank(actuators.moment) < actuators.driven.sum()
        )
        self._rows, self._columns = np.repeat(np.arange(model.nv), model.M_rownnz), model.M_colind
        damping = actuators.kv @ np.square(actuators.moment) + model.dof_damping
        robot.least_coast = max(robot.least_coast, 2 * loads.settling_seconds(robot, damping))
        robot.least_dwell = max(robot.least_dwell, robot.period, _LAGS * actuators.lag.max())

    def policy(self, x: States, u: Array) -> Array:
        """As `Backup.policy`."""
        actuators, period = self._robot.actuators, self._robot.period
        holding, braking = computed_once(x, self._forces).swapaxes(0, 1)
        # A servo brakes by itself, and gets only what its own damping lacks.
        own = (actuators.kv + actuators.kp * period / 2) * x.actuator_velocity[:, actuators.output]
        added = (braking - holding) * min(1.0, self._time_constant / (_SERVO_PERIODS * period))
        added = np.where(abs(added) > abs(own), added + own, 0.0) * (added * own < 0)
        force = np.where(actuators.is_motor, braking, holding + added)
        force += actuators.kp * x.actuator_length[:, actuators.output] - actuators.offset
        ctrl = np.where(self._is_affine, force / self._gain, 0.0)
        # At rest a set point stays, so that it also carries what the model of the loads lacks.
        is_moving = self._speed(x) > self._rest_speed
        keeps = ~(is_moving[:, None] & self._pushes).any(axis=2) | ~self._is_affine
        return np.where(actuators.is_set_point & keeps, u, ctrl)

    def settled(self, x: States, u: Array) -> Array:
        """As `Backup.settled`."""
        robot, speed = self._robot, self._speed(x)
        driven = robot.actuators.driven
        if self._is_underactuated:
            unbraked = x.qacc_warmstart + x.qvel / self._time_constant
            speed = np.maximum(speed, abs(unbraked) * _RUNAWAY_SECONDS)
        rest = (self._rest_speed - speed)[:, driven].min(axis=1)
        if (rows := np.flatnonzero(rest >= 0)).size:
            # A joint also passes through zero speed where nothing can keep it there.
            band = self._rest_speed * np.where(self._is_held(x[rows], u[rows]), 1.0, MOTIONLESS)
            rest[rows] = (band - speed[rows])[:, driven].min(axis=1)
        drifts = robot.drifts(x, u, ~driven, self._rest_speed, rest >= 0)
        return np.where(drifts, -self._rest_speed, rest)

    def _speed(self, x: States) -> Array:
        """Each joint's speed, or the one that it is heading for if that is greater, (n, nv)."""
        terminal = x.qvel + x.qacc_warmstart * self._time_constant
        speed: Array = np.maximum(abs(x.qvel), abs(terminal))
        return speed

    def _is_held(self, x: States, u: Array) -> Mask:
        """For each dof, whether all its actuators have what the policy asks of them, (n, nv)."""
        robot, ctrl = self._robot, self.policy(x, u)
        actuators, (low, high) = robot.actuators, robot.inputs.box(u)
        force = ctrl * self._gain + actuators.offset
        force -= actuators.kp * x.actuator_length[:, actuators.output]
        holding = computed_once(x, self._forces)[:, 0]
        # The shared-out forces are clipped, so one that lies on its limit has run out.
        needed = np.stack([force, holding]) / robot.weakest
        has_force = ((needed > self._reach[0]) & (needed < self._reach[1])).all(axis=0)
        # A tendon that only pulls may go slack, while others carry the load.
        has_force |= (self._reach == 0).any(axis=0) & (holding == 0)
        is_able = (has_force & (ctrl >= low) & (ctrl <= high)) | ~self._is_affine
        total = loads.holding_force(x) - loads.pushes(robot, x) + loads.built_in_force(x)
        is_within = (total >= self._joint_reach[0]) & (total <= self._joint_reach[1])
        is_held: Mask = is_within & ~(~is_able[:, :, None] & self._pushes).any(axis=1)
        return is_held

    def _forces(self, x: States) -> Array:
        """The actuator forces that hold each pose, and those that also brake, (n, 2, nu)."""
        n, nv = x.qvel.shape
        inertia = np.zeros((n, nv, nv))
        inertia[:, self._rows, self._columns] = inertia[:, self._columns, self._rows] = x.M
        moment = self._moment(x)
        # The acceleration of each actuator's length per unit of each joint force.
        response = np.linalg.solve(inertia, moment.swapaxes(1, 2)).swapaxes(1, 2)
        load = loads.holding_force(x) - loads.pushes(self._robot, x)
        holding = (response @ load[:, :, None])[:, :, 0]
        braking = holding - (moment @ x.qvel[:, :, None])[:, :, 0] / self._time_constant
        coupling = response @ moment.swapaxes(1, 2)
        return np.stack(
            [shared_out(coupling, each, *self._reach) for each in (holding, braking)], 1
        )

    def _moment(self, x: States) -> Array:
        actuators, (n, nv) = self._robot.actuators, x.qvel.shape
        if actuators.has_fixed_moment:
            return np.broadcast_to(actuators.moment, (n, *actuators.moment.shape))
        dense = np.zeros((n, x.moment_rownnz.shape[1], nv))
        offsets = np.arange(x.actuator_moment.shape[1]) - x.moment_rowadr[:, :, None]
        state, row, entry = np.nonzero((offsets >= 0) & (offsets < x.moment_rownnz[:, :, None]))
        dense[state, row, x.moment_colind[state, entry]] = x.actuator_moment[state, entry]
        return dense[:, actuators.output]


def shared_out(coupling: Array, wanted: Array, low: Array, high: Array) -> Array:
    """Forces within bounds for which `coupling` @ forces is near `wanted`, (n, nu).

    It is the redistributed pseudo-inverse: a force that runs out stays at its limit, and the
    others are solved for again.
    """
    identity, own = np.eye(len(low)), np.diagonal(coupling, axis1=1, axis2=2)
    # An actuator without a lever arm gets no force.
    coupling = coupling + identity * np.where(own > 0, _REGULARIZATION * own, 1.0)[:, None]
    is_free, forces = np.ones(wanted.shape, bool), np.zeros(wanted.shape)
    for _ in range(len(low)):
        system = np.where(is_free[:, :, None], coupling, identity)
        solved = np.linalg.solve(system, np.where(is_free, wanted, forces)[:, :, None])[:, :, 0]
        forces = np.where(is_free, solved.clip(low, high), forces)
        runs_out = is_free & (forces != solved)
        if not runs_out.any():
            break
        is_free &= ~runs_out
    return forces
