"""Ready backups that bring a robot to rest."""

import math
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready import loads
from zocbf_mujoco.backup.ready.allocation import SharedBrake
from zocbf_mujoco.backup.ready.motors import MotorBrake, are_joint_motors
from zocbf_mujoco.backup.ready.robot import MOTIONLESS, SLOWEST_SERVO, Law, ReadyLaw, Robot
from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import Names, listed
from zocbf_mujoco.errors import InputError, unknown_name, warn
from zocbf_mujoco.model.fields import label_of, names_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Index, Mask

_CONTROLLER_LAG = 0.1
"""Seconds for which a command may lie in an inner controller's memory before the robot moves."""
_HOLDING_SECONDS = 0.05
"""The time constant with which `hold_position` brakes, where a servo's own damping is slower."""


def brake_velocity(
    horizon: float,
    rest_speed: float = 0.05,
    settled: Barrier | None = None,
    max_checks: int = 12,
    coast: float = 0.2,
    joints: Names | None = None,
    dwell: float = 0.0,
) -> Backup:
    """For inputs that are speeds: command zero, as fast as `rate_limits` allow.

    A position servo among them, such as a gripper's, keeps its set point instead. A joint that
    would sag at a command of zero gets the small command that holds it against its load. Both
    need inputs that are the controls, with no `to_ctrl`. Where zero may be no stop, as for a plain
    motor, the filter gives a warning when it is built.

    With an inner controller, zero is the command to stop, and the braking is the controller's. That
    suits an arm or a vehicle. A walker that marches on the spot needs `hold_station`.

    Args:
        horizon: Seconds that the stop may take.
        rest_speed: The robot has settled when the command has come down and all its joints stay
            slower than this, in m/s or rad/s. A loose object counts only while it lowers some h.
        settled: A further `settled(x, u)`, (n,) or (n, k), such as a margin to keep while standing.
        max_checks: The most plans to roll out in one period.
        coast: Seconds, as in `Backup`. Unless it is 0, it is raised to twice the time constant of
            the slowest servo; an inner controller's is read from the robot's deceleration.
        joints: The joints that must come to rest, or bodies that stand for their joints. Any other,
            such as a rotor's, counts as a loose object does. Default: all of the robot's.
        dwell: Seconds, as in `Backup`. With an inner controller it is at least 0.1. Raise it if
            the controller takes longer than that to act on a command.

    Returns:
        The backup, which fits itself to the robot of each filter that it is given to.

    Raises:
        InputError: If a number is out of range. When the filter is built: if its model is no
            MuJoCo model, or lacks one of `joints`.
    """
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)
    names = None if joints is None else listed(joints)
    law = ReadyLaw(_speed_law, rest_speed, bool(coast), names)
    at_rest = both(law.settled, settled)
    return Backup(law.policy, horizon, at_rest, max_checks=max_checks, coast=coast, dwell=dwell)


def brake_force(
    horizon: float,
    time_constant: float,
    rest_speed: float = 0.01,
    settled: Barrier | None = None,
    max_checks: int = 12,
) -> Backup:
    """For inputs that are forces: cancel gravity and brake, τ = bias − passive − M q̇ / T.

    Where one motor runs out, the joints that are coupled to it brake less too, so that none is
    dragged along. It also cancels `qfrc_applied` and `xfrc_applied`. Where motors act through
    tendons or share joints, τ is shared out among them within their limits. A servo among them,
    such as a gripper's, is treated as `hold_position` does.

    Args:
        horizon: Seconds that the stop may take.
        time_constant: T, in s. It is raised to one period, and to what the actuators' delay needs.
        rest_speed: The robot has settled when every driven joint stays slower than this, in m/s or
            rad/s, in a pose that the motors can hold. Any other joint counts only while it lowers
            some h.
        settled: A further `settled(x, u)`, (n,) or (n, k).
        max_checks: The most plans to roll out in one period.

    Returns:
        The backup, which fits itself to the robot of each filter that it is given to.

    Raises:
        InputError: If a number is out of range. When the filter is built: unless its model is a
            MuJoCo model whose actuators are motors and servos.
    """
    time_constant = checks.number("time_constant", time_constant, positive=True)
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)
    law = ReadyLaw(_force_law, "brake_force", time_constant, rest_speed)
    # What is left of the speed carries it on for one time constant. Allow for two.
    coast = 2 * time_constant
    return Backup(
        law.policy, horizon, both(law.settled, settled), max_checks=max_checks, coast=coast
    )


def hold_position(
    horizon: float,
    rest_speed: float = 0.01,
    settled: Barrier | None = None,
    max_checks: int = 12,
) -> Backup:
    """For position servos: stop, and hold the pose against gravity.

    A servo that moves gets the set point at which it carries its load where it is. One that has
    stopped keeps its set point, so a gripper keeps its grip. A motor among them brakes as under
    `brake_force`. Contact is left out of the loads, so a robot that stands on legs needs
    `stabilize`.

    Args:
        horizon: Seconds that the stop may take.
        rest_speed: The robot has settled when every driven joint stays slower than this, in m/s or
            rad/s, in a pose that the servos can hold. Any other joint counts only while it lowers
            some h.
        settled: A further `settled(x, u)`, (n,) or (n, k).
        max_checks: The most plans to roll out in one period.

    Returns:
        The backup, which fits itself to the robot of each filter that it is given to.

    Raises:
        InputError: If a number is out of range. When the filter is built: unless its model is a
            MuJoCo model whose actuators are servos and motors.
    """
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)
    law = ReadyLaw(_force_law, "hold_position", _HOLDING_SECONDS, rest_speed)
    at_rest, coast = both(law.settled, settled), 2 * _HOLDING_SECONDS
    return Backup(law.policy, horizon, at_rest, max_checks=max_checks, coast=coast)


def both(at_rest: Barrier, settled: Barrier | None) -> Barrier:
    """A `settled` that asks for all that these two do."""
    return at_rest if settled is None else _Both(at_rest, settled)


@dataclass(frozen=True)
class _Both:
    first: Any
    second: Any

    def __call__(self, x: States, u: Array) -> Any:
        results = [self.first(x, u), self.second(x, u)]
        for result in results:
            values = np.asarray(result)
            if values.dtype.kind not in "fiu" or values.shape[:1] != (len(u),) or values.ndim > 2:
                # Stacking would hide the mistake, which the caller names.
                return result
        return np.column_stack(results)


def _force_law(robot: Robot, name: str, time_constant: float, rest_speed: float) -> Law:
    if robot.controls.has_inner:
        raise InputError(
            f"{name} computes controls, but an inner controller takes commands. Use "
            "brake_velocity if zero stops it, or write a Backup."
        )
    if not robot.controls.is_identity:
        warn(f"{name} computes controls, but to_ctrl then changes them. Write a Backup.")
    # A brake that acts late rings, unless it is e times slower than the delay.
    late = robot.actuators.delay + robot.actuators.lag.max()
    lateness = math.e * (late + robot.period / 2) if late else 0.0
    time_constant = max(time_constant, robot.period, lateness)
    robot.least_coast = max(robot.least_coast, 2 * time_constant)
    if are_joint_motors(robot.model):
        return MotorBrake(robot, time_constant, rest_speed)
    return SharedBrake(robot, name, time_constant, rest_speed)


def _speed_law(robot: Robot, rest_speed: float, foresees: bool, joints: list[str] | None) -> Law:
    resting = robot.actuators.of_robot if joints is None else _dofs(robot.model, joints)
    kind = _ZeroCommand if robot.controls.has_inner else _ZeroSpeed
    return kind(robot, rest_speed, foresees, resting)


def _dofs(model: mujoco.MjModel, names: list[str]) -> Mask:
    """Those of the named joints. A body's name serves too, since a free joint seldom has one."""
    joints = np.array(names_of(model, "joint"))[model.dof_jntid]
    bodies = np.array(names_of(model, "body"))[model.dof_bodyid]
    if not names:
        raise InputError("brake_velocity's joints is empty. Name one, or leave it out for all.")
    dofs = np.zeros(model.nv, bool)
    for name in names:
        if not name or (name not in joints and name not in bodies):
            raise InputError(unknown_name("joint", name, [*joints.tolist(), *bodies.tolist()]))
        dofs |= (joints if name in joints else bodies) == name
    return dofs


class _ZeroCommand:
    """For an inner controller, of whose braking the actuators tell nothing."""

    def __init__(self, robot: Robot, rest_speed: float, foresees: bool, resting: Mask) -> None:
        self._robot, self._rest_speed, self._foresees = robot, rest_speed, foresees
        self._resting = resting
        robot.least_dwell = max(robot.least_dwell, _CONTROLLER_LAG)

    def policy(self, x: States, u: Array) -> Array:
        return np.zeros_like(u)

    def settled(self, x: States, u: Array) -> Array:
        robot, speed, command = self._robot, abs(x.qvel), abs(u).max(axis=1)
        if self._foresees:
            # A loop that overshoots passes through zero speed.
            speed = np.maximum(speed, abs(x.qvel + x.qacc_warmstart * robot.period))
        rest = self._rest_speed * (command == 0) - speed[:, self._resting].max(axis=1) - command
        is_unsafe = robot.drifts(x, u, ~self._resting, self._rest_speed, rest >= 0)
        if self._foresees:
            is_unsafe |= robot.creeps_across(x, u, x.qvel * self._resting, rest >= 0)
        return np.where(is_unsafe, -self._rest_speed, rest)


class _ZeroSpeed:
    def __init__(self, robot: Robot, rest_speed: float, foresees: bool, resting: Mask) -> None:
        self._robot, self._rest_speed, self._foresees = robot, rest_speed, foresees
        self._resting = resting
        model, actuators = robot.model, robot.actuators
        self._is_passive = ~actuators.carrying & foresees
        """Nothing brakes these, so one that is only beginning to sag is not at rest."""
        self._holds = np.zeros(robot.inputs.size, bool)
        if robot.controls.is_identity:
            self._holds = actuators.is_set_point
        # Under a steady load, a joint's speed tends to v + a·τ, with τ = inertia / damping.
        kv = actuators.kv * actuators.is_enabled
        damping = kv @ np.square(actuators.moment) + model.dof_damping
        time_constant = model.dof_M0 / np.maximum(damping, model.dof_M0 / SLOWEST_SERVO)
        self._time_constant = (time_constant + actuators.lag.max()) * actuators.driven
        slowest = max(self._time_constant.max(), loads.settling_seconds(robot, damping))
        robot.least_coast = max(robot.least_coast, 2 * slowest)
        # A speed servo that would need more force than it has never stops the creep.
        self._band = np.full(model.nv, rest_speed)
        for i in np.flatnonzero(actuators.is_speed_servo & actuators.is_enabled):
            dofs = actuators.moment[i] != 0
            saturation = abs(actuators.force_range[:, i]).min() / (kv[i] * abs(actuators.moment[i]))
            self._band[dofs] = np.minimum(self._band, saturation)[dofs]
        # Only a weak joint can creep slower than the rest speed under more than it can hold.
        self._strength = loads.Strength(robot)
        self._is_weak = actuators.driven & (self._strength.least < rest_speed * damping)
        self._negligible = MOTIONLESS * rest_speed * damping
        """The load under which a joint is as good as motionless."""
        self._loaded, self._loaded_dofs = _loaded_inputs(robot, self._negligible)
        _warn_where_zero_is_no_stop(robot, damping)

    def policy(self, x: States, u: Array) -> Array:
        stop = np.where(self._holds, u, 0.0)
        if (loaded := self._loaded).size:
            # At a command of zero, such a joint would sag for ever.
            actuators, dofs = self._robot.actuators, self._loaded_dofs
            force = loads.holding_force(x)[:, dofs] / actuators.moment[loaded, dofs]
            stop[:, loaded] = (force - actuators.offset[loaded]) / actuators.gain[loaded]
        return stop

    def settled(self, x: States, u: Array) -> Array:
        robot, own = self._robot, self._resting
        # How far each command has yet to go. One that follows a load need only keep up with it.
        stop = self.policy(x, u)
        left = abs(u - stop)
        if self._loaded.size:
            stop = robot.inputs.snap(stop, robot.inputs.low, robot.inputs.high)
            left[:, self._loaded] = abs(robot.inputs.follow(stop, u) - stop)[:, self._loaded]
        command = left.max(axis=1)
        room = self._rest_speed - abs(x.qvel)
        if self._foresees:
            terminal = abs(x.qvel + x.qacc_warmstart * self._time_constant)
            room = np.minimum(room, self._band - terminal)
            if self._is_weak.any():
                gives_way = self._is_weak & (self._strength.shortfall(x) > self._negligible)
                still = MOTIONLESS * self._rest_speed - terminal
                room = np.where(gives_way, np.minimum(room, still), room)
        rest = room[:, own].min(axis=1) - self._rest_speed * (command != 0) - command
        drifts = robot.drifts(x, u, ~own | self._is_passive, self._rest_speed, rest >= 0)
        if self._foresees:
            drifts |= robot.creeps_apart(x, u, robot.actuators.driven & own, (rest >= 0) & ~drifts)
        return np.where(drifts, -self._rest_speed, rest)


def _loaded_inputs(robot: Robot, negligible: Array) -> tuple[Index, Index]:
    """The inputs that alone drive a damped joint with more than a `negligible` load; and those."""
    pushes = robot.actuators.moment != 0
    is_loaded = (pushes.sum(axis=0) == 1) & (negligible > 0)
    is_loaded &= loads.greatest_load(robot.model) > negligible
    is_plain = loads.sets_force(robot) & robot.actuators.is_on_joint & (pushes.sum(axis=1) == 1)
    inputs, dofs = np.nonzero(pushes & is_plain[:, None] & is_loaded)
    return inputs, dofs


def _warn_where_zero_is_no_stop(robot: Robot, damping: Array) -> None:
    model, actuators, inputs = robot.model, robot.actuators, robot.inputs

    def first(chosen: Mask) -> str:
        return label_of(model, "actuator", actuators.owner[chosen.argmax()])

    unbraked = ((damping + model.dof_frictionloss == 0) & (actuators.moment != 0)).any(axis=1)
    if (coasts := (actuators.is_motor & unbraked) | actuators.integrates_force).any():
        warn(
            f"brake_velocity commands zero, which does not stop the motor {first(coasts)!r}. "
            "Use brake_force for plain motors, or write a Backup."
        )
    if robot.controls.guarded and actuators.is_set_point.any():
        ctrl = robot.controls(np.vstack([np.diag(inputs.low), np.diag(inputs.high)]))
        if (is_moved := actuators.is_set_point & (ctrl != ctrl[0]).any(axis=0)).any():
            warn(
                "brake_velocity commands zero, which to_ctrl turns into a set point for the "
                f"position servo {first(is_moved)!r}. If that does not stop it, write a Backup."
            )
