"""A pose to start from: inside the joint ranges, clear of itself, and on its feet."""

import copy
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.starter.anatomy import (
    BALL,
    FREE,
    SLIDE,
    Anatomy,
    Kind,
    lowest_points,
    posed,
    solid_geoms,
)
from zocbf_mujoco.utils.checks import Array

NEAR_LIMIT = 0.03
"""A joint within this share of its range from a limit starts at that limit."""
_INSETS = (0.15, 0.04, 0.01)
"""Shares of its range by which such a joint is moved inside. Less, if the robot would fall."""
_KEY_NAMES = ("home", "stand", "standing", "ready", "hover", "rest")
_POSES = 50
"""Random poses to try for one without contact."""
_SETTLING_SECONDS = 2.0
_SAG = 0.002
"""Radians or metres by which the robot's whole weight may move a joint that is being held."""
_GROUND = [int(mujoco.mjtGeom.mjGEOM_PLANE), int(mujoco.mjtGeom.mjGEOM_HFIELD)]
_FLYING_HEIGHT = 1.0


def keyframe_of(model: mujoco.MjModel) -> str | None:
    """The keyframe whose name sounds most like a start, or else the first that has a name."""
    names = [name for i in range(model.nkey) if (name := model.key(i).name)]
    return next((name for name in names if name.lower() in _KEY_NAMES), names[0] if names else None)


def ground_below(model: mujoco.MjModel, qpos: Array, base: int) -> float | None:
    """The height of the fixed ground under the robot; None if there is none."""
    data, found = posed(model, qpos), []
    above = data.subtree_com[base] + [0, 0, model.stat.extent / 100]
    is_solid = model.geom_contype | model.geom_conaffinity > 0
    is_solid |= np.isin(np.arange(model.ngeom), [model.pair_geom1, model.pair_geom2])
    for geom in np.flatnonzero(is_solid & (model.body_weldid[model.geom_bodyid] == 0)):
        position, axes = data.geom_xpos[geom], data.geom_xmat[geom]
        if model.geom_type[geom] in _GROUND:
            found += [position[2]] if axes[8] > 0.9 else []
        elif model.geom_type[geom] == int(mujoco.mjtGeom.mjGEOM_BOX):
            size, down = model.geom_size[geom], np.array([0.0, 0.0, -1.0])
            depth = mujoco.mju_rayGeom(position, axes, size, above, down, model.geom_type[geom])
            found += [above[2] - depth] if depth >= 0 else []
    return float(max(found)) if found else None


def floor_for(model: mujoco.MjModel, qpos: Array, robot: Anatomy) -> float | None:
    """The height of a floor to add; None if the robot needs none, or has one."""
    if robot.base is None or robot.kind is Kind.SWIMMER:
        return None
    if ground_below(model, qpos, robot.base) is not None:
        return None
    return min(0.0, round(_bottom(model, qpos, robot.base), 3))


def starting_pose(model: mujoco.MjModel, qpos: Array, robot: Anatomy) -> Array:
    """`qpos`, changed as little as it takes. `model` has its floor."""
    for inset in _INSETS:
        pose, stands = _pose(model, qpos, robot, inset)
        if stands:
            break
    return pose


def _pose(model: mujoco.MjModel, qpos: Array, robot: Anatomy, inset: float) -> tuple[Array, bool]:
    target = qpos.copy()
    joints = [each for each in robot.driven if model.jnt_type[each] != BALL]
    limited = [each for each in joints if model.jnt_limited[each]]
    columns, (low, high) = model.jnt_qposadr[limited], model.jnt_range[limited].T
    room = np.minimum(target[columns] - low, high - target[columns])
    inside = low + inset * (high - low), high - inset * (high - low)
    at_limit = room < NEAR_LIMIT * (high - low)
    target[columns] = np.where(at_limit, target[columns].clip(*inside), target[columns])
    if robot.kind is Kind.ARM and _overlaps(model, target):
        tried = np.tile(target, (_POSES, 1))
        shares = np.linspace(0, 1, _POSES)[:, None]
        spread = np.random.default_rng(0).uniform(*inside, (_POSES, len(limited)))
        tried[:, columns] += shares * (spread - target[columns])
        target = min(tried, key=lambda pose: _overlaps(model, pose))
    if robot.base is not None and robot.kind is not Kind.SWIMMER:
        _lift(model, target, robot)
    # A linkage has to follow its driven joints, and a floor to take up the weight.
    if robot.is_on_ground or (model.neq and not np.array_equal(target, qpos)):
        rest = _settled(model, target if robot.is_on_ground else qpos, target, robot, joints)
        return target if rest is None else rest, rest is not None
    return target, True


def _overlaps(model: mujoco.MjModel, qpos: Array) -> int:
    return int((posed(model, qpos).contact.dist < 0).sum())


def _bottom(model: mujoco.MjModel, qpos: Array, base: int) -> float:
    data = posed(model, qpos)
    lows = lowest_points(model, data, solid_geoms(model, base))
    return float(lows.min() if lows.size else data.xpos[base, 2])


def _lift(model: mujoco.MjModel, qpos: Array, robot: Anatomy) -> None:
    """Put a flyer in the air, and any other robot just on the ground."""
    assert robot.base is not None
    gap = _bottom(model, qpos, robot.base) - (ground_below(model, qpos, robot.base) or 0.0)
    rise = max(0.0, _FLYING_HEIGHT - gap) if robot.kind is Kind.FLYER else -gap
    axes = posed(model, qpos).xaxis
    for joint in np.flatnonzero(
        model.body_rootid[model.jnt_bodyid] == model.body_rootid[robot.base]
    ):
        if model.jnt_type[joint] == FREE:
            qpos[model.jnt_qposadr[joint] + 2] += rise
        elif model.jnt_type[joint] == SLIDE and abs(axes[joint, 2]) > 0.9:
            qpos[model.jnt_qposadr[joint]] += rise / axes[joint, 2]
        else:
            continue
        return


def _settled(
    model: mujoco.MjModel, qpos: Array, target: Array, robot: Anatomy, joints: list[int]
) -> Array | None:
    """Where it rests from `qpos`, as springs pull `joints` to `target`, unless it falls."""
    held: Any = copy.copy(model)
    held.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_ACTUATION)
    held.opt.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    rate, dofs = min(30.0, 0.3 / model.opt.timestep), model.jnt_dofadr[joints]
    weight = model.body_subtreemass[0] * 9.81
    lever = np.where(model.jnt_type[joints] == SLIDE, 1.0, model.stat.meansize)
    held.jnt_stiffness[joints] = stiffness = weight * lever / _SAG
    held.qpos_spring[model.jnt_qposadr[joints]] = target[model.jnt_qposadr[joints]]
    held.dof_armature[dofs] += stiffness / rate**2
    held.dof_damping[dofs] += 2 * stiffness / rate
    data = mujoco.MjData(held)
    data.qpos[:] = qpos
    with quiet_mujoco:
        # A robot that balances would fall over, given the time.
        seconds = _SETTLING_SECONDS / (10 if robot.kind is Kind.BALANCING else 1)
        mujoco.mj_step(held, data, round(seconds / model.opt.timestep))
    upright = posed(model, qpos).xmat[robot.base or 0, 6:]
    has_fallen = posed(model, data.qpos).xmat[robot.base or 0, 6:] @ upright < 0.9
    return None if has_fallen or data.warning.number.any() else np.array(data.qpos)
