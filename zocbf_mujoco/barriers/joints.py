"""Limits on joints, in radians or metres."""

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import Names, Numbers, ReadyBarrier, between, listed
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.fields import find

_SCALAR_JOINTS = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))


def scalar_joints(model: mujoco.MjModel, joints: Names | None) -> list[int]:
    """The ids of the named hinges and slides, or of all of them."""
    if joints is None:
        return [i for i in range(model.njnt) if model.jnt_type[i] in _SCALAR_JOINTS]
    ids = [find(model, "joint", name).id for name in listed(joints)]
    for i in ids:
        if model.jnt_type[i] not in _SCALAR_JOINTS:
            raise InputError(f"joint {model.joint(i).name!r} is not a hinge or a slide.")
    return ids


def joint_position(
    joints: Names | None = None,
    low: Numbers | None = None,
    high: Numbers | None = None,
    inset: float = 0.0,
) -> Barrier:
    """q − low and high − q, less `inset`. Default: every limited joint, within its range."""
    inset = checks.number("inset", inset)

    def bind(model: mujoco.MjModel) -> Barrier:
        ids = scalar_joints(model, joints)
        if low is None and high is None:
            unlimited = [model.joint(i).name for i in ids if not model.jnt_limited[i]]
            if joints is not None and unlimited:
                raise InputError(f"joint {unlimited[0]!r} has no range. Give low, high or both.")
            ids = [i for i in ids if model.jnt_limited[i]]
            margins = between(model.jnt_range[ids, 0], model.jnt_range[ids, 1], len(ids))
        else:
            margins = between(low, high, len(ids))
        columns = model.jnt_qposadr[ids]
        return lambda x, u: margins(x.qpos.take(columns, axis=1)) - inset

    return ReadyBarrier("joint_position", bind)


def joint_speed(limit: Numbers, joints: Names | None = None) -> Barrier:
    """limit + q̇ and limit − q̇. Default: every hinge and slide."""

    def bind(model: mujoco.MjModel) -> Barrier:
        columns = model.jnt_dofadr[scalar_joints(model, joints)]
        most = checks.vector("limit", limit, len(columns), broadcast=True)
        margins = between(-most, most, len(columns))
        return lambda x, u: margins(x.qvel.take(columns, axis=1))

    return ReadyBarrier("joint_speed", bind)


def joint_corridor(joint: str, half_width: float, center: float = 0.0) -> Barrier:
    """half_width² − (q − center)²: both sides in one smooth constraint."""
    squared = checks.number("half_width", half_width, positive=True) ** 2

    def bind(model: mujoco.MjModel) -> Barrier:
        column = model.jnt_qposadr[scalar_joints(model, joint)[0]]
        return lambda x, u: squared - np.square(x.qpos[:, column] - center)

    return ReadyBarrier("joint_corridor", bind)
