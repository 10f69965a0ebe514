"""Inverse dynamics and braking for plain motors on hinges and slides."""

import mujoco
import numpy as np

from zocbf_mujoco.backup.ready import loads
from zocbf_mujoco.backup.ready.robot import MOTIONLESS, Robot
from zocbf_mujoco.barriers.joints import scalar_joints
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils.checks import Array


class MotorBrake:
    """`brake_force` where each actuator has a joint of its own, so that nothing is shared out."""

    def __init__(self, robot: Robot, time_constant: float, rest_speed: float) -> None:
        self._robot, self._rest_speed = robot, rest_speed
        actuators = robot.actuators
        self._motors, self._time_constant = Motors(robot.model), time_constant
        self._reach = np.sort(actuators.force_range / actuators.gain, axis=0)
        self._joint_reach = np.sort(self._motors.for_force(loads.joint_limits(robot.model)), axis=0)

    def policy(self, x: States, u: Array) -> Array:
        """As `Backup.policy`."""
        load = self._motors.for_force(x.qfrc_applied + loads.pushes(self._robot, x))
        return self._motors.controls(x, -x.qvel / self._time_constant) - load

    def settled(self, x: States, u: Array) -> Array:
        """As `Backup.settled`."""
        robot, dofs = self._robot, self._motors.dofs
        speed = x.qvel[:, dofs]
        terminal = speed + x.qacc_warmstart[:, dofs] * self._time_constant
        speed = np.maximum(abs(speed), abs(terminal))
        # A joint also passes through zero speed where its motor is too weak to keep it there.
        holding = loads.holding_force(x) - loads.pushes(self._robot, x)
        needed = np.stack([self._motors.for_force(holding), self.policy(x, u)])
        low, high = robot.inputs.box(u)
        is_held = (needed / robot.weakest >= low) & (needed / robot.weakest <= high)
        is_held &= (needed >= self._reach[0]) & (needed <= self._reach[1])
        if robot.model.jnt_actgravcomp.any():
            # Built-in compensation draws on the joint's limit too.
            total = needed + self._motors.for_force(loads.built_in_force(x))
            is_held &= (total >= self._joint_reach[0]) & (total <= self._joint_reach[1])
        band = self._rest_speed * np.where(is_held.all(axis=0), 1.0, MOTIONLESS)
        rest = (band - speed).min(axis=1)
        drifts = robot.drifts(x, u, ~robot.actuators.driven, self._rest_speed, rest >= 0)
        return np.where(drifts, -self._rest_speed, rest)


class Motors:
    """Inverse dynamics for a model whose actuators are plain motors on hinges and slides."""

    def __init__(self, model: mujoco.MjModel) -> None:
        joints = model.actuator_trnid[:, 0]
        if not are_joint_motors(model):
            raise InputError(
                "this needs every actuator to be a <motor> on a hinge or slide of its "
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
