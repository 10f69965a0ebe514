"""Obstacles that are known only as sensed points."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.binding import Binding, Keys, ReadyBarrier, listed
from zocbf_mujoco.barriers.poses import on_points
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_LEAF_SIZE = 64


def point_cloud(radius: float, site: Keys | None = None, body: Keys | None = None) -> "PointCloud":
    """Keeps points of the robot away from sensed ones: the distance to the nearest, less `radius`.

    Give it the sensed points with `update`, at any time and from any thread. A decision uses those
    that it began with. Until there are any, h is +inf.

    Args:
        radius: In m, >= 0. It must cover the robot around each of its points.
        site: The points to keep: a site's name, or several.
        body: Or the origins of these bodies. Give `site` or `body`, not both.

    Returns:
        h(x, u), (n, the robot's points), in m.

    Raises:
        InputError: If `radius` is negative, or unless just one of `site` and `body` is given. When
            the filter is built: if a name is unknown.
    """
    return PointCloud(checks.number("radius", radius), copy.deepcopy(site), copy.deepcopy(body))


class PointCloud(ReadyBarrier):
    """What `point_cloud` returns."""

    is_sensed = True

    def __init__(self, radius: float, site: Keys | None, body: Keys | None) -> None:
        super().__init__("point_cloud", self._bound, flat_when_far=True)
        self._arguments = radius, site, body
        self._cloud = _Cloud(np.empty((0, 3)))
        # Only to refuse bad arguments now.
        self._on(self._cloud.distances)

    def update(self, points: ArrayLike) -> None:
        """Replace the sensed points. Stored plans are then checked anew.

        Args:
            points: (k, 3), in the world's frame, in m. They are copied. k may be 0.

        Raises:
            InputError: If they have another shape, or are not finite. The last ones then stay.
        """
        given = np.array(checks.floats("points", points))
        given = given.reshape(0, 3) if given.shape == (0,) else given
        if given.ndim != 2 or given.shape[1] != 3:
            raise InputError(f"points must have shape (k, 3), got {given.shape}.")
        if not np.isfinite(given).all():
            raise InputError(
                "points holds NaN or inf. Leave out the rays that hit nothing: "
                "points[np.isfinite(points).all(axis=1)]."
            )
        self._cloud = _Cloud(given)

    def kept_places(self, data: Any) -> Array:
        """Where the robot's own points are in an `MjData` with its kinematics, (points, 3)."""
        _, site, body = self._arguments
        view, keys = (data.body, body) if site is None else (data.site, site)
        return np.array([view(key).xpos for key in listed([] if keys is None else keys)])

    def __reduce__(self) -> Any:
        return point_cloud, self._arguments, (self._cloud.points,)

    def __setstate__(self, state: tuple[Array]) -> None:
        self.update(state[0])

    def _on(self, distances: Any) -> ReadyBarrier:
        radius, site, body = self._arguments
        return on_points("point_cloud", site, body, lambda x, places: distances(places) - radius)

    def _bound(self, fields: Fields) -> Binding:
        held: list[_Cloud] = []

        def take_up() -> bool:
            before, held[:] = held[:], [self._cloud]
            return held != before

        def distances(places: Array) -> Array:
            # Whoever takes up nothing, such as a plant's judge, follows every update.
            return (held[0] if held else self._cloud).distances(places)

        fields.sensed.append(take_up)
        return self._on(distances).binding(States(fields, 0, lambda name: None))


class _Cloud:
    """One set of points, which never changes."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import KDTree

        self.points = points
        # A tree serves few queries, so one that is quick to build is best.
        self._tree = KDTree(points, _LEAF_SIZE, balanced_tree=False, compact_nodes=False)

    def distances(self, places: Array) -> Array:
        """From each of `places`, (..., 3), to the nearest point; NaN where a rollout failed."""
        found = np.full(places.shape[:-1], np.nan)
        is_valid = np.isfinite(places).all(axis=-1)
        found[is_valid] = self._tree.query(places[is_valid])[0]
        return found
