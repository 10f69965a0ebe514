"""What kind of robot a model holds, and which of its parts matter."""

import enum
from dataclasses import dataclass

import mujoco
import numpy as np

from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import is_disabled
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.utils.checks import Array, Mask

FREE, BALL, SLIDE, HINGE = (
    int(getattr(mujoco.mjtJoint, f"mjJNT_{name}")) for name in ("FREE", "BALL", "SLIDE", "HINGE")
)
_LIQUID = 100.0
"""kg/m³. A denser medium is one to swim in."""
_ROUND = [int(getattr(mujoco.mjtGeom, f"mjGEOM_{name}")) for name in ("SPHERE", "CYLINDER")]
_NUDGE = 0.01


class Kind(enum.StrEnum):
    """In the words that `zocbf init` prints."""

    ARM = "an arm, or another mechanism on a fixed base"
    WHEELED = "a wheeled base"
    WALKER = "a walker"
    FLYER = "a flyer"
    SWIMMER = "a swimmer, or a robot without weight"
    BALANCING = "a balancing robot"


@dataclass(frozen=True)
class Anatomy:
    """Joints and bodies are given by their ids."""

    kind: Kind
    base: int | None
    """The body that moves about in the world; None if the robot is mounted."""
    driven: list[int]
    """The hinges, slides and balls that some actuator moves."""
    wheels: list[int]
    toppling: list[int]
    """The undriven hinges of a mounted robot that stand upside down."""

    @property
    def is_on_ground(self) -> bool:
        """Whether it needs a floor to carry it."""
        return self.base is not None and self.kind not in (Kind.FLYER, Kind.SWIMMER)


def anatomy_of(actuators: Actuators, qpos: Array) -> Anatomy:
    """The robot that `actuators` drive, in the pose `qpos`."""
    model, first = actuators.model, actuators.model.jnt_dofadr
    is_driven = np.isin(np.arange(model.njnt), model.dof_jntid[actuators.driven])
    driven = np.flatnonzero(is_driven & (model.jnt_type != FREE)).tolist()
    # A base is carried by a free joint, or in a plane by undriven joints with a slide among them.
    is_loose = actuators.carrying[first] & ~is_driven & (model.jnt_limited == 0)
    is_loose &= model.jnt_stiffness == 0
    is_free = actuators.carrying[first] & (model.jnt_type == FREE)
    if not (is_free | (is_loose & (model.jnt_type == SLIDE))).any():
        toppling = _toppling(model, qpos, actuators.of_robot & ~actuators.driven)
        return Anatomy(Kind.BALANCING if toppling else Kind.ARM, None, driven, [], toppling)
    joint = is_free.argmax() if is_free.any() else np.flatnonzero(is_loose)[-1]
    base = int(model.jnt_bodyid[joint])
    wheels = [each for each in driven if _is_wheel(model, each)]
    has_weight = model.opt.gravity.any() and model.opt.density < _LIQUID
    if not has_weight or is_disabled(model, mujoco.mjtDisableBit.mjDSBL_GRAVITY):
        kind = Kind.SWIMMER
    elif wheels:
        kind = Kind.BALANCING if _has_one_axle(model, qpos, base, wheels) else Kind.WHEELED
    else:
        kind = Kind.FLYER if is_driven[joint] else Kind.WALKER
    return Anatomy(kind, base, driven, wheels, [])


def posed(model: mujoco.MjModel, qpos: Array) -> mujoco.MjData:
    """The model at rest in that pose, with its derived fields."""
    data = mujoco.MjData(model)
    data.qpos[:] = qpos
    with quiet_mujoco:
        mujoco.mj_forward(model, data)
    return data


def solid_geoms(model: mujoco.MjModel, body: int) -> list[int]:
    """The geoms that can collide, in the tree of `body`."""
    is_own = model.body_rootid[model.geom_bodyid] == model.body_rootid[body]
    return list(
        map(int, np.flatnonzero(is_own & (model.geom_contype | model.geom_conaffinity > 0)))
    )


def _is_wheel(model: mujoco.MjModel, joint: int) -> bool:
    """A hinge without end, which turns something round about its own axis and carries no motor."""
    body = model.jnt_bodyid[joint]
    if model.jnt_type[joint] != HINGE or model.jnt_limited[joint]:
        return False
    geoms = np.flatnonzero(model.body_weldid[model.geom_bodyid] == body)
    off_axis = np.cross(model.body_ipos[body] - model.jnt_pos[joint], model.jnt_axis[joint])
    is_centred = np.linalg.norm(off_axis) < 0.1 * model.geom_rbound[geoms].max(initial=0.0)
    is_last = not (model.dof_parentid == model.jnt_dofadr[joint]).any()
    return bool(is_centred and (is_last or np.isin(model.geom_type[geoms], _ROUND).any()))


def _has_one_axle(model: mujoco.MjModel, qpos: Array, base: int, wheels: list[int]) -> bool:
    """Whether the wheels share an axis, with the weight above it and nothing to prop it up."""
    data = posed(model, qpos)
    hub, axis = data.xanchor[wheels[0]], data.xaxis[wheels[0]]
    geoms = np.array(solid_geoms(model, base), int)
    is_wheel = np.isin(model.body_weldid[model.geom_bodyid[geoms]], model.jnt_bodyid[wheels])
    bottoms = lowest_points(model, data, geoms)
    ground = bottoms[is_wheel].min(initial=hub[2])
    radius = hub[2] - ground
    is_in_line = abs(np.cross(data.xanchor[wheels] - hub, axis)).max() < 0.2 * radius
    is_propped = (bottoms[~is_wheel] < ground + 0.25 * radius).any()
    return bool(is_in_line and not is_propped and data.subtree_com[base, 2] > hub[2])


def lowest_points(model: mujoco.MjModel, data: mujoco.MjData, geoms: list[int] | Array) -> Array:
    """The least z of each geom; for a mesh, of its bounding box."""
    lows = []
    for geom in np.asarray(geoms, int):
        up, (centre, half) = data.geom_xmat[geom, 6:], model.geom_aabb[geom].reshape(2, 3)
        kind, (radius, length, _) = model.geom_type[geom], model.geom_size[geom]
        depth = abs(up) @ half - up @ centre
        if kind == int(mujoco.mjtGeom.mjGEOM_SPHERE):
            depth = radius
        elif kind == int(mujoco.mjtGeom.mjGEOM_CAPSULE):
            depth = radius + length * abs(up[2])
        elif kind == int(mujoco.mjtGeom.mjGEOM_CYLINDER):
            depth = radius * np.hypot(*up[:2]) + length * abs(up[2])
        lows.append(data.geom_xpos[geom, 2] - depth)
    return np.array(lows)


def _toppling(model: mujoco.MjModel, qpos: Array, passive: Mask) -> list[int]:
    """The hinges on which the load, after a nudge either way, pushes further that way."""
    found = []
    for dof in np.flatnonzero(passive & (model.jnt_type[model.dof_jntid] == HINGE)):
        pushes = []
        for nudge in (-_NUDGE, _NUDGE):
            moved = qpos.copy()
            moved[model.jnt_qposadr[model.dof_jntid[dof]]] += nudge
            data = posed(model, moved)
            pushes.append((data.qfrc_passive - data.qfrc_bias)[dof])
        if pushes[0] < 0 < pushes[1]:
            found.append(int(model.dof_jntid[dof]))
    return found
