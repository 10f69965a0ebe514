"""Limits on joints, in radians or metres."""

import math

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import (
    Binding,
    Bounds,
    Keys,
    Numbers,
    ReadyBarrier,
    listed,
    ready,
)
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.fields import Fields, find, label_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_HINGE, _BALL = int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_BALL)
_SCALAR_JOINTS = (_HINGE, int(mujoco.mjtJoint.mjJNT_SLIDE))


def scalar_joints(model: mujoco.MjModel, joints: Keys | None) -> list[int]:
    """The ids of the named hinges and slides, or of all of them."""
    scalars, balls = _scalars_and_balls(model, joints)
    if joints is not None and balls:
        raise InputError(f"joint {model.joint(balls[0]).name!r} is not a hinge or a slide.")
    return scalars


def _scalars_and_balls(model: mujoco.MjModel, joints: Keys | None) -> tuple[list[int], list[int]]:
    ids = list(range(model.njnt))
    if joints is not None:
        ids = [find(model, "joint", name).id for name in listed(joints)]
        for i in ids:
            if model.jnt_type[i] not in (*_SCALAR_JOINTS, _BALL):
                raise InputError(
                    f"joint {model.joint(i).name!r} is not a hinge or a slide, nor a ball. Bound "
                    "a free body with inside_box, height or tilt."
                )
    scalars = [i for i in ids if model.jnt_type[i] in _SCALAR_JOINTS]
    return scalars, [i for i in ids if model.jnt_type[i] == _BALL]


@ready
def joint_position(
    joints: Keys | None = None,
    low: Numbers | None = None,
    high: Numbers | None = None,
    inset: float = 0.0,
) -> ReadyBarrier:
    """Keeps joints within bounds: q − low and high − q, less `inset`.

    A ball joint has one constraint: its cone, less the angle by which it is turned.

    Args:
        joints: A name or several. Default: every limited joint, or with `low` or `high`, every
            hinge and slide.
        low: In rad or m; one for all, or one for each joint. -inf is no bound.
        high: Likewise. For ball joints, which need a barrier of their own, it is the cone.
            With neither bound, each joint's `range` is kept.
        inset: How far to stay inside each bound, in rad or m, >= 0.

    Returns:
        h(x, u), (n, k): the finite lower bounds, then the upper ones, then the balls.

    Raises:
        InputError: If `inset` is negative. When the filter is built: if a joint is unknown or
            free, or there is no bound to keep, or the bounds do not fit the joints.
    """
    inset = checks.number("inset", inset)

    def bind(fields: Fields) -> Binding:
        model = fields.model
        scalars, balls = _scalars_and_balls(model, joints)
        if low is None and high is None:
            unlimited = [model.joint(i).name for i in scalars + balls if not model.jnt_limited[i]]
            if joints is not None and unlimited:
                raise InputError(f"joint {unlimited[0]!r} has no range. Give low, high or both.")
            scalars, balls = ([i for i in ids if model.jnt_limited[i]] for ids in (scalars, balls))
            lows, highs = model.jnt_range[scalars].T
            cones = model.jnt_range[balls, 1]
        elif joints is not None and balls:
            if scalars or low is not None:
                raise InputError("a ball joint takes only high, its cone, in a barrier of its own.")
            lows = highs = None
            cones = checks.vector("high", high, len(balls), broadcast=True)
        else:
            _warn_of_unbounded(model, "joint_position", balls)
            lows, highs, balls, cones = low, high, [], np.empty(0)
        bounds = Bounds(lows, highs, len(scalars)) if scalars or not balls else None
        if bounds is not None:
            _warn_of_degrees(model, scalars, np.stack([bounds.low, bounds.high], axis=1))
        _warn_of_degrees(model, balls, cones[:, None])
        columns, quaternions = model.jnt_qposadr[scalars], model.jnt_qposadr[balls, None] + range(4)

        def ball_room(x: States) -> Array:
            turn = x.qpos[:, quaternions]
            half = np.arctan2(np.linalg.norm(turn[:, :, 1:], axis=2), abs(turn[:, :, 0]))
            room: Array = cones - 2.0 * half
            return room

        def h(x: States, u: Array) -> Array:
            if bounds is None:
                return ball_room(x) - inset
            room = bounds(x.qpos.take(columns, axis=1))
            return (np.hstack([room, ball_room(x)]) if balls else room) - inset

        return Binding(h, _parts(model, bounds, scalars, balls))

    return ReadyBarrier("joint_position", bind)


@ready
def joint_speed(limit: Numbers, joints: Keys | None = None) -> ReadyBarrier:
    """Keeps joints below a speed: limit + q̇ and limit − q̇, or limit − |ω| for a ball joint.

    Args:
        limit: In rad/s or m/s; one for all, or one for each joint.
        joints: A name or several. Default: all joints but free ones.

    Returns:
        h(x, u), (n, k): the lower bounds of hinges and slides, their upper ones, then the balls.

    Raises:
        InputError: When the filter is built: if a joint is unknown or free, or `limit` is
            negative or does not fit the joints.
    """

    def bind(fields: Fields) -> Binding:
        model = fields.model
        scalars, balls = _scalars_and_balls(model, joints)
        if joints is None and balls and np.ndim(limit) and np.size(limit) == len(scalars):
            _warn_of_unbounded(model, "joint_speed", balls)
            balls = []
        ids = sorted(scalars + balls)
        if joints is not None:
            ids = [find(model, "joint", name).id for name in listed(joints)]
        limits = checks.vector("limit", limit, len(ids), broadcast=True)
        if (limits < 0).any():
            raise InputError(f"limit must be >= 0, since it holds both ways, got {limit}.")
        is_ball = np.isin(ids, balls)
        most, spins = limits[~is_ball], limits[is_ball]
        bounds = Bounds(-most, most, len(scalars)) if scalars or not balls else None
        columns, axes = model.jnt_dofadr[scalars], model.jnt_dofadr[balls, None] + range(3)

        def h(x: States, u: Array) -> Array:
            rooms = [] if bounds is None else [bounds(x.qvel.take(columns, axis=1))]
            if not balls:
                return rooms[0]
            return np.hstack([*rooms, spins - np.linalg.norm(x.qvel[:, axes], axis=2)])

        return Binding(h, _parts(model, bounds, scalars, balls))

    return ReadyBarrier("joint_speed", bind)


@ready
def joint_corridor(joint: str, half_width: float, center: float = 0.0) -> ReadyBarrier:
    """Keeps one joint in a corridor, as one smooth constraint: half_width² − (q − center)².

    Args:
        joint: The name of a hinge or a slide.
        half_width: In rad or m, > 0.
        center: In rad or m.

    Returns:
        h(x, u), (n,), in rad² or m².

    Raises:
        InputError: If `half_width` or `center` is out of range. When the filter is built: if
            the joint is unknown, or no hinge or slide.
    """
    squared = checks.number("half_width", half_width, positive=True) ** 2
    center = float(checks.vector("center", center, 1)[0])

    def bind(fields: Fields) -> Binding:
        ids = scalar_joints(fields.model, joint)
        if len(ids) != 1:
            raise InputError("joint_corridor takes one joint. Make a barrier for each.")
        _warn_of_degrees(fields.model, ids, np.array([[center - half_width, center + half_width]]))
        column = fields.model.jnt_qposadr[ids[0]]
        return Binding(lambda x, u: squared - np.square(x.qpos[:, column] - center), listed(joint))

    return ReadyBarrier("joint_corridor", bind)


def _parts(
    model: mujoco.MjModel, bounds: Bounds | None, scalars: list[int], balls: list[int]
) -> list[str]:
    of_scalars = bounds.parts([label_of(model, "joint", i) for i in scalars]) if bounds else []
    return of_scalars + [label_of(model, "joint", i) for i in balls]


def _warn_of_unbounded(model: mujoco.MjModel, barrier: str, balls: list[int]) -> None:
    if balls:
        warn(
            f"these bounds are for hinges and slides, so {barrier} leaves out the ball joint "
            f"{label_of(model, 'joint', balls[0])!r}. Name it in a barrier of its own."
        )


def _warn_of_degrees(model: mujoco.MjModel, joints: list[int], bounds: Array) -> None:
    """`bounds` has a row for each joint."""
    for joint, own in zip(joints, bounds, strict=True):
        widest = abs(own[np.isfinite(own)]).max(initial=0.0)
        reach = math.pi if model.jnt_type[joint] == _BALL else 2 * math.pi
        if model.jnt_limited[joint]:
            reach = max(reach, abs(model.jnt_range[joint]).max())
        if model.jnt_type[joint] in (_HINGE, _BALL) and widest > reach * 1.01:
            warn(
                f"the bound {widest:g} on joint {label_of(model, 'joint', joint)!r} is in radians, "
                f"so it lies {widest / math.tau:.1f} turns away. For {widest:g} degrees, give "
                f"{math.radians(widest):.4g}."
            )
