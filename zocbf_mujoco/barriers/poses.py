"""Limits on where a body or site is and how it leans, in metres and radians."""

import math
from collections.abc import Callable, Sequence

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import Binding, Bounds, Keys, ReadyBarrier, listed, ready
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.fields import Fields, find, label_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array


def _free_address(model: mujoco.MjModel, body: int) -> int | None:
    """Where qpos holds the body's pose, if it does. That is cheaper to record than xpos."""
    joint = model.body_jntadr[body]
    is_free = joint >= 0 and model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_FREE)
    return int(model.jnt_qposadr[joint]) if is_free else None


@ready
def tilt(body: str | int, limit: float) -> ReadyBarrier:
    """Keeps a body upright: limit − the angle between its z axis and the world's.

    Args:
        body: The body's name or id.
        limit: In rad, > 0. One of π or more cannot be broken, and gives a warning.

    Returns:
        h(x, u), (n,), in rad.

    Raises:
        InputError: If `limit` is not positive. When the filter is built: if the body is unknown.
    """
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

        return Binding(h, [label_of(model, "body", index)])

    return ReadyBarrier("tilt", bind)


def on_points(
    name: str,
    site: Keys | None,
    body: Keys | None,
    of: Callable[[States, Array], Array],
    sides: Sequence[str] = (),
) -> ReadyBarrier:
    """`of(x, points)`, where `points` is (n, count, 3): the sites, or the bodies' origins.

    `sides` names the constraints of a point that has several.
    """
    if (site is None) == (body is None):
        raise InputError(f"{name} needs either site or body, each a name or a list of names.")
    kind, field, names = ("site", "site_xpos", site) if body is None else ("body", "xpos", body)

    points = listed([] if names is None else names)
    if not points:
        raise InputError(f"{name} got no {kind} to keep. Give a name or a list of names.")

    def bind(fields: Fields) -> Binding:
        ids = [find(fields.model, kind, each).id for each in points]
        labels = [label_of(fields.model, kind, each) for each in ids]
        return Binding(
            lambda x, u: of(x, getattr(x, field).take(ids, axis=1)).reshape(len(u), -1),
            [f"{point}, {side}" for point in labels for side in sides] or labels,
        )

    return ReadyBarrier(name, bind)


@ready
def inside_box(
    low: Sequence[float],
    high: Sequence[float],
    site: Keys | None = None,
    body: Keys | None = None,
) -> ReadyBarrier:
    """Keeps points inside a box that is aligned with the world: the distance to each face.

    Args:
        low: The corner with the least x, y and z, (3,), in m. -inf leaves a face out.
        high: The opposite corner, (3,), in m. inf leaves a face out.
        site: The points to keep: a site's name, or several.
        body: Or the origins of these bodies. Give `site` or `body`, not both.

    Returns:
        h(x, u), (n, points · faces), in m. Each point has its lower faces, then its upper ones.

    Raises:
        InputError: If `low` exceeds `high` or no face is finite, or unless just one of `site` and
            `body` is given. When the filter is built: if a name is unknown.
    """
    bounds = Bounds(low, high, 3)
    return on_points(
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
    site: Keys | None = None,
    body: Keys | None = None,
) -> ReadyBarrier:
    """Keeps points on one side of a plane: their signed distance from it.

    Args:
        normal: Points to the safe side, (3,), in the world's frame. Its length does not matter.
        point: Any point on the plane, (3,), in m.
        site: The points to keep: a site's name, or several.
        body: Or the origins of these bodies. Give `site` or `body`, not both.

    Returns:
        h(x, u), (n, points), in m.

    Raises:
        InputError: If `normal` is zero or a vector is not 3 finite numbers, or unless just one of
            `site` and `body` is given. When the filter is built: if a name is unknown.
    """
    direction, origin = checks.vector("normal", normal, 3), checks.vector("point", point, 3)
    direction /= checks.number("the length of normal", math.hypot(*direction), positive=True)
    return on_points(
        "half_space", site, body, lambda x, p: np.add.reduce((p - origin) * direction, 2)
    )


@ready
def height(
    low: float | None = None,
    high: float | None = None,
    site: Keys | None = None,
    body: Keys | None = None,
) -> ReadyBarrier:
    """Keeps points between two heights: z − low and high − z.

    Args:
        low: The least z in the world's frame, in m. Default: none.
        high: The greatest z, in m. Default: none.
        site: The points to keep: a site's name, or several.
        body: Or the origins of these bodies. Give `site` or `body`, not both.

    Returns:
        h(x, u), (n, points · bounds), in m. Each point has its lower bound, then its upper one.

    Raises:
        InputError: If there is no bound or `low` exceeds `high`, or unless just one of `site` and
            `body` is given. When the filter is built: if a name is unknown.
    """
    bounds = Bounds(low, high, 1)
    return on_points(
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
    site: Keys | None = None,
    body: Keys | None = None,
    speed: float = 0.0,
) -> ReadyBarrier:
    """Keeps points out of a sphere: their distance from its surface.

    Args:
        center: A position, (3,), in m, or the name of a body, such as a mocap one.
        radius: In m, >= 0.
        site: The points to keep: a site's name, or several.
        body: Or the origins of these bodies. Give `site` or `body`, not both.
        speed: The most that a mocap `center` moves, in m/s. A rollout cannot know where it goes
            next, so the sphere grows by this much in each second of prediction.

    Returns:
        h(x, u), (n, points), in m.

    Raises:
        InputError: If `radius` or `speed` is negative, or unless just one of `site` and `body` is
            given. When the filter is built: if a name is unknown.
    """
    radius, speed = checks.number("radius", radius), checks.number("speed", speed)
    fixed = None if isinstance(center, str) else checks.vector("center", center, 3)

    def distance(x: States, points: Array) -> Array:
        middle = x.body(str(center)).xpos[:, None] if fixed is None else fixed
        gap: Array = np.linalg.norm(points - middle, axis=2) - radius
        return gap - speed * x.elapsed[:, None] if speed else gap

    return on_points("keep_out", site, body, distance)
