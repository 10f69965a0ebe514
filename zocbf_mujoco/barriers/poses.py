"""Limits on where a body or site is and how it leans, in metres and radians."""

import math
from collections.abc import Callable, Sequence

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import Binding, Bounds, Names, ReadyBarrier, listed, ready
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.fields import Fields, find
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array


def _free_address(model: mujoco.MjModel, body: int) -> int | None:
    """Where qpos holds the body's pose, if it does. That is cheaper to record than xpos."""
    joint = model.body_jntadr[body]
    is_free = joint >= 0 and model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_FREE)
    return int(model.jnt_qposadr[joint]) if is_free else None


@ready
def tilt(body: str, limit: float) -> ReadyBarrier:
    """limit − the angle between the body's z axis and the vertical."""
    limit = checks.number("limit", limit, positive=True)

    def bind(fields: Fields) -> Binding:
        if limit >= math.pi:
            warn(
                f"tilt's limit is in radians, and no pose leans by more than π, so {limit:g} "
                f"cannot be broken. For {limit:g} degrees, give {math.radians(limit):.4g}."
            )
        model = fields.model
        index = find(model, "body", body).id
        address = _free_address(model, index)

        def h(x: States, u: Array) -> Array:
            quat = x.xquat[:, index] if address is None else x.qpos[:, address + 3 : address + 7]
            squares = np.square(quat.T, order="C")
            across, along = np.sqrt(squares[1] + squares[2]), np.sqrt(squares[0] + squares[3])
            margin: Array = limit - 2.0 * np.arctan2(across, along)
            return margin

        return Binding(h, [body])

    return ReadyBarrier("tilt", bind)


def _points(
    name: str,
    site: Names | None,
    body: Names | None,
    of: Callable[[States, Array], Array],
    sides: Sequence[str] = (),
) -> ReadyBarrier:
    """`of(x, points)`, where `points` is (n, count, 3): the sites, or the bodies' origins.

    `sides` names the constraints of a point that has several.
    """
    if (site is None) == (body is None):
        raise InputError(f"{name} needs either site or body, each a name or a list of names.")
    kind, field, names = ("site", "site_xpos", site) if body is None else ("body", "xpos", body)

    points = listed(names or [])
    if not points:
        raise InputError(f"{name} got no {kind} to keep. Give a name or a list of names.")

    def bind(fields: Fields) -> Binding:
        ids = [find(fields.model, kind, each).id for each in points]
        return Binding(
            lambda x, u: of(x, getattr(x, field).take(ids, axis=1)).reshape(len(u), -1),
            [f"{point}, {side}" for point in points for side in sides] or points,
        )

    return ReadyBarrier(name, bind)


@ready
def inside_box(
    low: Sequence[float],
    high: Sequence[float],
    site: Names | None = None,
    body: Names | None = None,
) -> ReadyBarrier:
    """The distance to each face of a box that is aligned with the world. A face may be at inf."""
    bounds = Bounds(low, high, 3)
    return _points(
        "inside_box",
        site,
        body,
        lambda x, points: bounds(points.reshape(-1, 3)),
        bounds.parts("xyz"),
    )


@ready
def half_space(
    normal: Sequence[float],
    point: Sequence[float],
    site: Names | None = None,
    body: Names | None = None,
) -> ReadyBarrier:
    """The distance to the plane through `point`, positive on the side that `normal` points to."""
    direction, origin = checks.vector("normal", normal, 3), checks.vector("point", point, 3)
    direction /= checks.number("the length of normal", math.hypot(*direction), positive=True)
    return _points(
        "half_space", site, body, lambda x, p: np.add.reduce((p - origin) * direction, 2)
    )


@ready
def height(
    low: float | None = None,
    high: float | None = None,
    site: Names | None = None,
    body: Names | None = None,
) -> ReadyBarrier:
    """z − low and high − z."""
    bounds = Bounds(low, high, 1)
    return _points(
        "height",
        site,
        body,
        lambda x, points: bounds(points[:, :, 2].reshape(-1, 1)),
        bounds.parts("z"),
    )


@ready
def keep_out(
    center: str | Sequence[float],
    radius: float,
    site: Names | None = None,
    body: Names | None = None,
    speed: float = 0.0,
) -> ReadyBarrier:
    """The distance to a sphere around a point, or around a body such as a mocap one.

    A rollout cannot know where a mocap body goes next, so the sphere grows by `speed` each second
    of prediction. Set that to the most that the body moves.
    """
    radius, speed = checks.number("radius", radius), checks.number("speed", speed)
    fixed = None if isinstance(center, str) else checks.vector("center", center, 3)

    def distance(x: States, points: Array) -> Array:
        middle = x.body(str(center)).xpos[:, None] if fixed is None else fixed
        gap: Array = np.linalg.norm(points - middle, axis=2) - radius
        return gap - speed * x.elapsed[:, None] if speed else gap

    return _points("keep_out", site, body, distance)
