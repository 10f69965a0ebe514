"""Notices edits to a model, by comparing its memory with a snapshot."""

import ctypes
import operator
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

_LOOKS = ("tex_", "light_", "skin_", "mat_", "site_rgba", "tendon_rgba", "flex_rgba", "geom_rgba")
_SEEN_BY_RAYS = ("mat_rgba", "geom_rgba", "flex_rgba")
"""A rangefinder looks through what is transparent."""
_MESH_DATA = ("mesh_", "bvh_", "oct_")
"""Often megabytes, and derived from the vertices, which are compared apart."""
_VERTICES_OF_A_VISUAL_MESH = 16
"""Enough to see that it was scaled or moved."""
_PADDING = 64
"""MuJoCo aligns each array of its one buffer to this many bytes."""
_FLAGS = ("flg_adhesion", "flg_gravcomp", "flg_surfacevel", "stat.meaninertia")


class EditWatch:
    """Sees a change to anything in a model that bears on physics or sensing."""

    def __init__(self, model: mujoco.MjModel) -> None:
        """Takes the snapshot."""
        self.model = model
        options = {name: getattr(model.opt, name) for name in dir(model.opt) if name[0] != "_"}
        vectors = [each for each in options.values() if isinstance(each, np.ndarray)]
        self._option = model.opt
        self._options = operator.attrgetter(*(k for k, v in options.items() if np.isscalar(v)))
        self._flags = operator.attrgetter(*_FLAGS)
        self._memory = [*_joined(list(_arrays(model))), *(each.data for each in vectors)]
        self._snapshot = [bytearray(each) for each in self._memory]
        self._numbers = self._scalars()

    def was_edited(self) -> bool:
        """Whether the model differs from what it was when this watch began."""
        # A bytearray compares with any buffer in place, by memcmp.
        return self._snapshot != self._memory or self._numbers != self._scalars()

    def began_as(self, other: "EditWatch") -> bool:
        """Whether both watches began on models with the same physics."""
        same_arrays = b"".join(self._snapshot) == b"".join(other._snapshot)
        return same_arrays and self._numbers == other._numbers

    def _scalars(self) -> tuple[Any, Any]:
        return self._options(self._option), self._flags(self.model)


def _arrays(model: mujoco.MjModel) -> Iterator[Any]:
    has_rays = (model.sensor_type == int(mujoco.mjtSensor.mjSENS_RANGEFINDER)).any()
    for name in model._all_fields:  # type: ignore[attr-defined, unused-ignore]
        array = getattr(model, name, None)
        skipped = name.startswith(_LOOKS + _MESH_DATA) and not (has_rays and name in _SEEN_BY_RAYS)
        if isinstance(array, np.ndarray) and not skipped:
            yield array
    # The bodies' bounding volumes come before the meshes'.
    yield model.bvh_aabb[: model.body_bvhnum.sum()]
    collides = (model.geom_contype | model.geom_conaffinity) != 0
    collides[model.pair_geom1] = collides[model.pair_geom2] = True
    solid = model.geom_dataid[collides & (model.geom_type == int(mujoco.mjtGeom.mjGEOM_MESH))]
    for mesh, (first, count) in enumerate(zip(model.mesh_vertadr, model.mesh_vertnum, strict=True)):
        watched = count if mesh in solid else min(count, _VERTICES_OF_A_VISUAL_MESH)
        yield model.mesh_vert[first : first + watched]


def _joined(arrays: list[Any]) -> list[Any]:
    """Views of the same memory, with neighbours merged: hundreds of arrays become a dozen."""
    spans: list[list[int]] = []
    for start, size in sorted((each.ctypes.data, each.nbytes) for each in arrays if each.size):
        if spans and start - spans[-1][1] < _PADDING:
            spans[-1][1] = start + size
        else:
            spans.append([start, start + size])
    return [(ctypes.c_char * (end - start)).from_address(start) for start, end in spans]
