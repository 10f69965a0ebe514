"""Ready backups that bring a robot to rest."""

import math
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready import loads
from zocbf_mujoco.backup.ready.robot import SLOWEST_SERVO, Law, ReadyLaw, Robot
from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import Names, listed
from zocbf_mujoco.barriers.joints import scalar_joints
from zocbf_mujoco.errors import InputError, unknown_name, warn
from zocbf_mujoco.model.fields import label_of, names_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.model.validation import PUSHED
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Index, Mask

_CONTROLLER_LAG = 0.1
"""Seconds for which a command may lie in an inner controller's memory before the robot moves."""
_MOTIONLESS = 1e-3
"""A joint below this share of the rest speed is held by something, if not by its motor."""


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
    """For motors on joints: cancel gravity and brake, τ = bias − passive − M q̇ / time_constant.

    It also cancels `qfrc_applied` and `xfrc_applied`.

    Args:
        horizon: Seconds that the stop may take.
        time_constant: Seconds. It is raised to one period, and to what the actuators' delay needs.
        rest_speed: The robot has settled when every driven joint stays slower than this, in m/s or
            rad/s, in a pose that the motors can hold. Any other joint counts only while it lowers
            some h.
        settled: A further `settled(x, u)`, (n,) or (n, k).
        max_checks: The most plans to roll out in one period.

    Returns:
        The backup, which fits itself to the robot of each filter that it is given to.

    Raises:
        InputError: If a number is out of range. When the filter is built: unless its model is a
            MuJoCo model whose actuators are all plain motors, each on a hinge or slide of its own.
    """
    time_constant = checks.number("time_constant", time_constant, positive=True)
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)
    law = ReadyLaw(_ForceBrake, time_constant, rest_speed)
    # What is left of the speed carries it on for one time constant. Allow for two.
    coast = 2 * time_constant
    return Backup(
        law.policy, horizon, both(law.settled, settled), max_checks=max_checks, coast=coast
    )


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
        self._holds = np.zeros(robot.inputs.size, bool)
        if robot.controls.is_identity:
            self._holds = actuators.is_set_point
        # Under a steady load, a joint's speed tends to v + a·τ, with τ = inertia / damping.
        kv = actuators.kv * actuators.is_enabled
        damping = kv @ np.square(actuators.moment) + model.dof_damping
        time_constant = model.dof_M0 / np.maximum(damping, model.dof_M0 / SLOWEST_SERVO)
        self._time_constant = (time_constant + actuators.lag.max()) * actuators.driven
        slowest = max(self._time_constant.max(), _settling_seconds(robot, damping))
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
        self._negligible = _MOTIONLESS * rest_speed * damping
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
                still = _MOTIONLESS * self._rest_speed - terminal
                room = np.where(gives_way, np.minimum(room, still), room)
        rest = room[:, own].min(axis=1) - self._rest_speed * (command != 0) - command
        drifts = robot.drifts(x, u, ~own, self._rest_speed, rest >= 0)
        return np.where(drifts, -self._rest_speed, rest)


def _settling_seconds(robot: Robot, damping: Array) -> float:
    """The longest time constant, damping / stiffness, with which a joint nears its set point."""
    model, actuators = robot.model, robot.actuators
    stiffness = (actuators.kp * actuators.is_enabled) @ np.square(actuators.moment)
    has_set_point = stiffness > 0
    stiffness += model.jnt_stiffness[model.dof_jntid]
    return float((damping[has_set_point] / stiffness[has_set_point]).max(initial=0.0))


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


class _ForceBrake:
    def __init__(self, robot: Robot, time_constant: float, rest_speed: float) -> None:
        self._robot, self._rest_speed = robot, rest_speed
        actuators = robot.actuators
        if robot.controls.has_inner:
            raise InputError(
                "brake_force computes controls, but an inner controller takes commands. Use "
                "brake_velocity if zero stops it, or write a Backup."
            )
        self._motors = Motors(robot.model, needed_by="brake_force")
        if not robot.controls.is_identity:
            warn("brake_force computes controls, but to_ctrl then changes them. Write a Backup.")
        # A brake that acts late rings, unless it is e times slower than the delay.
        lateness = math.e * (actuators.delay + robot.period / 2) if actuators.delay else 0.0
        self._time_constant = max(time_constant, robot.period, lateness)
        robot.least_coast = max(robot.least_coast, 2 * self._time_constant)
        self._reach = np.sort(actuators.force_range / actuators.gain, axis=0)
        self._joint_reach = np.sort(self._motors.for_force(loads.joint_limits(robot.model)), axis=0)

    def policy(self, x: States, u: Array) -> Array:
        load = self._motors.for_force(x.qfrc_applied + self._pushes(x))
        return self._motors.controls(x, -x.qvel / self._time_constant) - load

    def settled(self, x: States, u: Array) -> Array:
        robot, dofs = self._robot, self._motors.dofs
        speed = x.qvel[:, dofs]
        terminal = speed + x.qacc_warmstart[:, dofs] * self._time_constant
        speed = np.maximum(abs(speed), abs(terminal))
        # A joint also passes through zero speed where its motor is too weak to keep it there.
        holding = loads.holding_force(x) - self._pushes(x)
        needed = np.stack([self._motors.for_force(holding), self.policy(x, u)])
        low, high = robot.inputs.box(u)
        is_held = (needed / robot.weakest >= low) & (needed / robot.weakest <= high)
        is_held &= (needed >= self._reach[0]) & (needed <= self._reach[1])
        if robot.model.jnt_actgravcomp.any():
            # Built-in compensation draws on the joint's limit too.
            total = needed + self._motors.for_force(loads.built_in_force(x))
            is_held &= (total >= self._joint_reach[0]) & (total <= self._joint_reach[1])
        band = self._rest_speed * np.where(is_held.all(axis=0), 1.0, _MOTIONLESS)
        rest = (band - speed).min(axis=1)
        drifts = robot.drifts(x, u, ~robot.actuators.driven, self._rest_speed, rest >= 0)
        return np.where(drifts, -self._rest_speed, rest)

    def _pushes(self, x: States) -> Array | float:
        """The joint forces that `xfrc_applied` amounts to, (n, nv)."""
        if self._robot.fields not in PUSHED or not (applied := x.xfrc_applied).any():
            return 0.0
        model, force = x.model, applied[:, :, :3]
        # cdof is taken about the centre of mass of its tree, with the angular part first.
        torque = applied[:, :, 3:] + np.cross(x.xipos - x.subtree_com[:, model.body_rootid], force)
        carried = np.concatenate([torque, force], axis=2)
        for body in range(model.nbody - 1, 0, -1):
            carried[:, model.body_parentid[body]] += carried[:, body]
        return np.asarray((x.cdof * carried[:, model.dof_bodyid]).sum(axis=2))


class Motors:
    """Inverse dynamics for a model whose actuators are plain motors on hinges and slides."""

    def __init__(self, model: mujoco.MjModel, needed_by: str = "this") -> None:
        joints = model.actuator_trnid[:, 0]
        if not are_joint_motors(model):
            raise InputError(
                f"{needed_by} needs every actuator to be a <motor> on a hinge or slide of its "
                "own. For other actuators, write the policy yourself."
            )
        self.dofs = model.jnt_dofadr[joints]
        self._force_per_control = model.actuator_gear[:, 0] * model.actuator_gainprm[:, 0]
        # x.M holds the lower triangle, row by row.
        self._rows = np.repeat(np.arange(model.nv), model.M_rownnz)
        self._columns = model.M_colind.copy()
        self._by_row = (self._rows[:, None] == self.dofs).astype(float)
        mirrored = (self._columns[:, None] == self.dofs) & (self._rows != self._columns)[:, None]
        self._by_column = mirrored.astype(float)

    def controls(self, x: States, acceleration: Array) -> Array:
        """The controls that give `acceleration`, (n, nv), in the absence of contact."""
        inertial = (x.M * acceleration.take(self._columns, axis=1)) @ self._by_row
        inertial += (x.M * acceleration.take(self._rows, axis=1)) @ self._by_column
        controls: Array = inertial / self._force_per_control + self.for_force(
            x.qfrc_bias - x.qfrc_passive - loads.built_in_force(x)
        )
        return controls

    def for_force(self, force: Array) -> Array:
        """The controls that give the joint forces `force`, (..., nv)."""
        controls: Array = force.take(self.dofs, axis=-1) / self._force_per_control
        return controls


def are_joint_motors(model: mujoco.MjModel) -> bool:
    """Whether every actuator is a plain motor on a hinge or slide of its own."""
    joints = model.actuator_trnid[:, 0]
    return bool(
        (model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)).all()
        and (model.actuator_dyntype == int(mujoco.mjtDyn.mjDYN_NONE)).all()
        and (model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED)).all()
        and (model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_NONE)).all()
        and np.isin(joints, scalar_joints(model, None)).all()
        and len(set(joints)) == model.nu
    )
