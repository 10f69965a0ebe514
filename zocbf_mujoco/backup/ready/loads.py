"""What it takes to hold a pose, and what the actuators have to give. Contact is left out."""

import mujoco
import numpy as np

from zocbf_mujoco.backup.ready.robot import Robot
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States
from zocbf_mujoco.model.validation import PUSHED
from zocbf_mujoco.utils.checks import Array, Mask

_POSES = 4
"""Poses in which to look for a load, since gravity may have no lever arm in any one of them."""


def built_in_force(x: States) -> Array:
    """What actuators add by themselves, on joints with `actuatorgravcomp`, (n, nv)."""
    model = x.model
    if not model.jnt_actgravcomp.any():
        return np.zeros((len(x), model.nv))
    force: Array = x.qfrc_gravcomp * model.jnt_actgravcomp[model.dof_jntid]
    return force


def holding_force(x: States) -> Array:
    """The joint forces that controls must give to keep each pose at rest, (n, nv)."""
    # A damper carries part of the load only while the joint gives way.
    passive = x.qfrc_passive - x.qfrc_damper
    force: Array = x.qfrc_bias - passive - x.qfrc_applied - built_in_force(x)
    return force


def pushes(robot: Robot, x: States) -> Array | float:
    """The joint forces that `xfrc_applied` amounts to, (n, nv)."""
    if robot.fields not in PUSHED or not (applied := x.xfrc_applied).any():
        return 0.0
    model, force = x.model, applied[:, :, :3]
    # cdof is taken about the centre of mass of its tree, with the angular part first.
    torque = applied[:, :, 3:] + np.cross(x.xipos - x.subtree_com[:, model.body_rootid], force)
    carried = np.concatenate([torque, force], axis=2)
    for body in range(model.nbody - 1, 0, -1):
        carried[:, model.body_parentid[body]] += carried[:, body]
    return np.asarray((x.cdof * carried[:, model.dof_bodyid]).sum(axis=2))


def greatest_load(model: mujoco.MjModel) -> Array:
    """The largest size of each joint's `holding_force` over a few poses, (nv,)."""
    data, random, greatest = mujoco.MjData(model), np.random.default_rng(0), np.zeros(model.nv)
    for _ in range(_POSES):
        with quiet_mujoco:
            mujoco.mj_fwdPosition(model, data)
            mujoco.mj_fwdVelocity(model, data)
        built_in = data.qfrc_gravcomp * model.jnt_actgravcomp[model.dof_jntid]
        greatest = np.maximum(greatest, abs(data.qfrc_bias - data.qfrc_passive - built_in))
        mujoco.mj_integratePos(model, data.qpos, random.normal(size=model.nv), 1.0)
    return greatest


def joint_limits(model: mujoco.MjModel) -> Array:
    """The least and greatest force that each joint takes from all its actuators, (2, nv)."""
    joints = model.dof_jntid
    is_limited = model.jnt_actfrclimited[joints, None]
    return np.where(is_limited, model.jnt_actfrcrange[joints], [-np.inf, np.inf]).T


def sets_force(robot: Robot) -> Mask:
    """Which controls are inputs that set the force of an actuator at rest, (nu,)."""
    actuators = robot.actuators
    is_direct = (actuators.is_motor | actuators.is_speed_servo) & actuators.is_enabled
    return is_direct & robot.controls.is_identity


class Strength:
    """The forces that a robot's inputs can put on each joint at rest."""

    def __init__(self, robot: Robot) -> None:
        model, actuators, inputs = robot.model, robot.actuators, robot.inputs
        forces = actuators.force_range
        if (is_set := sets_force(robot)).any():
            asked = np.stack([inputs.low, inputs.high]) * actuators.gain * robot.weakest
            asked = np.sort(asked + actuators.offset, axis=0)
            forces = np.where(is_set, asked.clip(forces[0], forces[1]), forces)
        # An actuator without a limit is infinitely strong, but only on its own joints.
        shares = np.where(actuators.moment != 0, forces[:, :, None], 0.0) * actuators.moment
        self._low, self._high = np.sort(shares, axis=0).sum(axis=1)
        self._ends = joint_limits(model)
        # Built-in compensation may use up a joint's whole limit.
        may_run_out = np.isfinite(self._ends[1]) & model.jnt_actgravcomp[model.dof_jntid]
        self.least: Array = np.where(may_run_out, 0.0, np.minimum(-self._low, self._high))
        """What each joint is sure to have in both directions, (nv,)."""

    def shortfall(self, x: States) -> Array:
        """By how much each joint is too weak to hold each pose; <= 0 where it can, (n, nv)."""
        holding = holding_force(x)
        total = holding + built_in_force(x)
        lacks = self._low - holding, holding - self._high
        short: Array = np.max([*lacks, self._ends[0] - total, total - self._ends[1]], axis=0)
        return short


def settling_seconds(robot: Robot, damping: Array) -> float:
    """The longest time constant, damping / stiffness, with which a joint nears its set point."""
    model, actuators = robot.model, robot.actuators
    stiffness = (actuators.kp * actuators.is_enabled) @ np.square(actuators.moment)
    has_set_point = stiffness > 0
    stiffness += model.jnt_stiffness[model.dof_jntid]
    return float((damping[has_set_point] / stiffness[has_set_point]).max(initial=0.0))
