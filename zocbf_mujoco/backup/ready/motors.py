"""Inverse dynamics and braking for plain motors on hinges and slides."""

import mujoco
import numpy as np

from zocbf_mujoco.backup.ready import loads
from zocbf_mujoco.backup.ready.robot import MOTIONLESS, Robot
from zocbf_mujoco.barriers.joints import scalar_joints
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils.checks import Array, Mask

_LEAST_SHARE = 0.1
"""Of a full brake. One motor that can barely hold its load must not keep the rest from braking."""
_COUPLING = 1e-6
_TINY = 1e-100


class MotorBrake:
    """`brake_force` where each actuator has a joint of its own, so that nothing is shared out."""

    def __init__(self, robot: Robot, time_constant: float, rest_speed: float) -> None:
        self._robot, self._rest_speed = robot, rest_speed
        actuators = robot.actuators
        self._motors, self._time_constant = Motors(robot.model), time_constant
        self._reach = np.sort(actuators.force_range / actuators.gain, axis=0)
        self._joint_reach = np.sort(self._motors.for_force(loads.joint_limits(robot.model)), axis=0)
        self._low, self._high = np.clip([robot.inputs.low, robot.inputs.high], *self._reach)
        self._coupled = _coupled(robot.model)[np.ix_(self._motors.dofs, self._motors.dofs)]

    def policy(self, x: States, u: Array) -> Array:
        """As `Backup.policy`."""
        holding, braking = self._parts(x)
        # A joint whose motor ran out would be dragged along by the others. So they ease off too.
        room = np.where(braking > 0, self._high - holding, holding - self._low)
        shares = (room / np.maximum(abs(braking), _TINY)).clip(_LEAST_SHARE, 1.0)
        eased: Array = holding + braking * np.where(self._coupled, shares[:, None], 1.0).min(axis=2)
        return eased

    def _parts(self, x: States) -> tuple[Array, Array]:
        """The controls that keep each speed as it is, and those to add for a full brake."""
        motors, load = self._motors, x.qfrc_applied + loads.pushes(self._robot, x)
        steady = x.qfrc_bias - x.qfrc_passive - loads.built_in_force(x) - load
        return motors.for_force(steady), motors.for_acceleration(x, -x.qvel / self._time_constant)

    def settled(self, x: States, u: Array) -> Array:
        """As `Backup.settled`."""
        robot, dofs = self._robot, self._motors.dofs
        speed = x.qvel[:, dofs]
        terminal = speed + x.qacc_warmstart[:, dofs] * self._time_constant
        speed = np.maximum(abs(speed), abs(terminal))
        # A joint also passes through zero speed where its motor is too weak to keep it there.
        holding = loads.holding_force(x) - loads.pushes(self._robot, x)
        needed = np.stack([self._motors.for_force(holding), np.add(*self._parts(x))])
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
        drifts |= robot.creeps_apart(x, u, robot.actuators.driven, robot.grazes(x, u, rest >= 0))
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
        steady = x.qfrc_bias - x.qfrc_passive - loads.built_in_force(x)
        return self.for_acceleration(x, acceleration) + self.for_force(steady)

    def for_acceleration(self, x: States, acceleration: Array) -> Array:
        """The part of `controls` that overcomes inertia."""
        inertial = (x.M * acceleration.take(self._columns, axis=1)) @ self._by_row
        inertial += (x.M * acceleration.take(self._rows, axis=1)) @ self._by_column
        controls: Array = inertial / self._force_per_control
        return controls

    def for_force(self, force: Array) -> Array:
        """The controls that give the joint forces `force`, (..., nv)."""
        controls: Array = force.take(self.dofs, axis=-1) / self._force_per_control
        return controls


def _coupled(model: mujoco.MjModel) -> Mask:
    """Which joints move each other through their inertia, directly or not, (nv, nv)."""
    data, response = mujoco.MjData(model), np.empty((model.nv, model.nv))
    mujoco.mj_integratePos(model, data.qpos, np.random.default_rng(0).normal(size=model.nv), 1.0)
    with quiet_mujoco:
        mujoco.mj_fwdPosition(model, data)
    mujoco.mj_solveM(model, data, response, np.eye(model.nv))
    own = np.sqrt(np.diagonal(response))
    coupled: Mask = abs(response) > _COUPLING * np.outer(own, own)
    return coupled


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
