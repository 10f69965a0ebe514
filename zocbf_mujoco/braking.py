"""Ready backups that bring a robot to rest."""

import functools
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.barriers.joints import scalar_joints
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.states import States


def brake_velocity(
    horizon: float,
    rest_speed: float = 0.05,
    settled: Barrier | None = None,
    max_checks: int = 12,
    coast: float = 0.2,
) -> Backup:
    """For inputs that are speeds: command zero, as fast as `rate_limits` allow.

    The robot has settled when the command is zero, every entry of qvel is within `rest_speed`,
    and `settled`, if given, is >= 0. Use that to ask for a margin while standing. `coast` is
    as in `Backup`; make it twice the time constant of the speed servo, or more.
    """
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)

    def at_rest(x: States, u: Array) -> Any:
        command = np.maximum.reduce(abs(u), 1)
        return rest_speed * (command == 0) - np.maximum.reduce(abs(x.qvel), 1) - command

    return Backup(
        lambda x, u: np.zeros(u.shape),
        horizon,
        both(at_rest, settled),
        max_checks=max_checks,
        coast=coast,
    )


def brake_force(
    horizon: float,
    time_constant: float,
    rest_speed: float = 0.01,
    settled: Barrier | None = None,
    max_checks: int = 12,
) -> Backup:
    """For motors on joints: cancel gravity and brake, τ = bias − passive − M q̇ / time_constant.

    `time_constant` should be one period or more. The robot has settled when every driven joint
    is slower than `rest_speed`, and `settled`, if given, is >= 0.
    """
    time_constant = checks.number("time_constant", time_constant, positive=True)
    rest_speed = checks.number("rest_speed", rest_speed, positive=True)
    motors = functools.lru_cache(maxsize=4)(Motors)

    def policy(x: States, u: Array) -> Array:
        return motors(x.model).controls(x, -x.qvel / time_constant)

    def at_rest(x: States, u: Array) -> Any:
        return rest_speed - abs(x.qvel.take(motors(x.model).dofs, axis=1)).max(axis=1)

    # What is left of the speed carries it on for one time constant. Allow for two.
    coast = 2 * time_constant
    return Backup(policy, horizon, both(at_rest, settled), max_checks=max_checks, coast=coast)


def both(at_rest: Barrier, settled: Barrier | None) -> Barrier:
    """A `settled` that asks for all that these two do."""
    if settled is None:
        return at_rest
    return lambda x, u: np.column_stack([at_rest(x, u), settled(x, u)])


class Motors:
    """Inverse dynamics for a model whose actuators are plain motors on hinges and slides."""

    def __init__(self, model: mujoco.MjModel) -> None:
        joints = model.actuator_trnid[:, 0]
        if not are_joint_motors(model):
            raise InputError(
                "this needs every actuator to be a <motor> on a hinge or slide of its own. "
                "For other actuators, write the policy yourself."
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
            x.qfrc_bias - x.qfrc_passive
        )
        return controls

    def for_force(self, force: Array) -> Array:
        """The controls that give the joint forces `force`, (..., nv)."""
        controls: Array = force.take(self.dofs, axis=-1) / self._force_per_control
        return controls


def are_joint_motors(model: mujoco.MjModel) -> bool:
    joints = model.actuator_trnid[:, 0]
    return bool(
        (model.actuator_trntype == int(mujoco.mjtTrn.mjTRN_JOINT)).all()
        and (model.actuator_dyntype == int(mujoco.mjtDyn.mjDYN_NONE)).all()
        and (model.actuator_gaintype == int(mujoco.mjtGain.mjGAIN_FIXED)).all()
        and (model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_NONE)).all()
        and np.isin(joints, scalar_joints(model, None)).all()
        and len(set(joints)) == model.nu
    )
