"""Gaps among spheres, capsules and planes, in closed form for a whole batch."""

import mujoco
import numpy as np

from zocbf_mujoco.utils.checks import Array

_PLANE, _SPHERE, _CAPSULE = (
    int(getattr(mujoco.mjtGeom, f"mjGEOM_{name}")) for name in ("PLANE", "SPHERE", "CAPSULE")
)
_TINY = 1e-30


class RoundGaps:
    """A sphere is a capsule without length, and a capsule is a thick segment."""

    def __init__(self, model: mujoco.MjModel, pairs: list[tuple[int, int]]) -> None:
        geoms = np.array(pairs)
        # A plane goes second.
        geoms = np.where(model.geom_type[geoms[:, :1]] == _PLANE, geoms[:, ::-1], geoms)
        types = model.geom_type[geoms]
        self.covered = np.asarray(np.isin(types, (_PLANE, _SPHERE, _CAPSULE)).all(axis=1))
        """Which of the pairs it measures."""
        types, geoms = types[self.covered], geoms[self.covered]
        self._geoms, self._is_plane = geoms.T, types[:, 1] == _PLANE
        self._radii = (model.geom_size[geoms, 0] * (types != _PLANE)).sum(axis=1)
        self._halves = (model.geom_size[geoms, 1] * (types == _CAPSULE)).T

    def __call__(self, places: Array, turns: Array) -> Array:
        """From `geom_xpos` and `geom_xmat`, the gap of each covered pair, (n, pairs)."""
        (first, second), (own_half, other_half) = self._geoms, self._halves
        # Coordinates come first, since NumPy is slow along a last axis of three.
        places, axes = np.moveaxis(places, 2, 0), np.moveaxis(turns[:, :, 2::3], 2, 0)
        offset = places.take(first, 2) - places.take(second, 2)
        own, other = axes.take(first, 2), axes.take(second, 2)
        cosine = (own * other).sum(axis=0)
        along_own, along_other = (offset * own).sum(axis=0), (offset * other).sum(axis=0)
        # The nearest points of the two lines, each then held to its segment in turn.
        s = (cosine * along_other - along_own) / np.maximum(1 - cosine**2, _TINY)
        t = (along_other + cosine * s.clip(-own_half, own_half)).clip(-other_half, other_half)
        s = (cosine * t - along_own).clip(-own_half, own_half)
        apart = np.sqrt(np.square(offset + s * own - t * other).sum(axis=0))
        above = along_other - abs(cosine) * own_half
        gaps: Array = np.where(self._is_plane, above, apart) - self._radii
        return gaps
