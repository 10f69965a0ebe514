"""Notices edits to a model, by comparing its memory with a snapshot."""

import ctypes
import functools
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
_FLAGS = ("flg_adhesion", "flg_gravcomp", "flg_surfacevel")
_NO_ZERO_BYTE = -1 / 3
"""As a float, it differs from 0 in every byte."""


class EditWatch:
    """Sees a change to anything in a model that bears on physics or sensing."""

    def __init__(self, model: mujoco.MjModel) -> None:
        """Takes the snapshot."""
        self.model = model
        base = model._address  # type: ignore[attr-defined, unused-ignore]
        settings = [_view(base + first, size) for first, size in _settings()]
        self._memory = [*_joined(list(_arrays(model))), *settings]
        self._snapshot = [bytearray(each) for each in self._memory]

    def was_edited(self) -> bool:
        """Whether the model differs from what it was when this watch began."""
        # A bytearray compares with any buffer in place, by memcmp.
        return self._snapshot != self._memory

    def began_as(self, other: "EditWatch") -> bool:
        """Whether both watches began on models with the same physics."""
        return b"".join(self._snapshot) == b"".join(other._snapshot)


@functools.cache
def _settings() -> list[tuple[int, int]]:
    """The offset and size of each run of options and flags within the mjModel struct.

    Reading them one by one would take most of the watch's time. The layout is found by writing to
    each in a scratch model, so that it follows MuJoCo's version.
    """
    model: Any = mujoco.MjModel.from_xml_string("<mujoco/>")
    # The statistics are the last part of the struct before its pointers.
    struct = np.frombuffer(
        _view(model._address, model.stat.center.ctypes.data - model._address), "B"
    )
    options = [(model.opt, name) for name in dir(model.opt) if name[0] != "_"]
    flags = [(model, name) for name in _FLAGS]
    is_watched = np.zeros(len(struct) + 1, bool)
    for owner, name in [*options, *flags, (model.stat, "meaninertia")]:
        value, images = getattr(owner, name), []
        kind = float if isinstance(value, np.ndarray) else type(value)
        for extreme in (0, -1 if issubclass(kind, int) else _NO_ZERO_BYTE):
            setattr(owner, name, kind(extreme))
            images.append(struct.copy())
        is_own = images[0] != images[1]
        assert is_own.any(), f"{name} is not in the struct"
        is_watched[:-1] |= is_own
    edges = np.flatnonzero(np.diff(is_watched, prepend=False)).reshape(-1, 2).tolist()
    return [(first, end - first) for first, end in edges]


def _view(address: int, size: int) -> Any:
    return (ctypes.c_char * size).from_address(address)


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
    return [_view(start, end - start) for start, end in spans]
