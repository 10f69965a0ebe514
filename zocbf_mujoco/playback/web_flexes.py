"""Cloth, ropes and soft bodies in viser, whose vertices move in every frame."""

from typing import Any

import mujoco
import numpy as np

DRAWN_GROUPS = 3


class WebFlexes:
    """A rope is drawn as lines, and any other flex as its surface."""

    def __init__(self, scene: Any, model: mujoco.MjModel, data: mujoco.MjData, ghost: Any) -> None:
        """`ghost` is the colour of a second run, or None."""
        self._parts: list[tuple[Any, str, Any]] = []
        for flex in np.flatnonzero(model.flex_group < DRAWN_GROUPS):
            material, dimensions = model.flex_matid[flex], model.flex_dim[flex]
            rgba = model.flex_rgba[flex] if material < 0 else model.mat_rgba[material]
            colour = tuple(round(255 * float(part)) for part in ghost or rgba[:3])
            name = f"/world/{'ghost' if ghost else 'own'}flex{flex}"
            vertices = model.flex_vertadr[flex] + np.arange(model.flex_vertnum[flex])
            if dimensions == 3:
                corners = model.flex_shell[model.flex_shelldataadr[flex] :]
                corners = corners[: 3 * model.flex_shellnum[flex]].reshape(-1, 3)
            else:
                corners = model.flex_elem[model.flex_elemdataadr[flex] :]
                corners = corners[: (dimensions + 1) * model.flex_elemnum[flex]]
                corners = corners.reshape(-1, dimensions + 1)
            if dimensions == 1:
                ends = vertices[corners]
                lines = scene.add_line_segments(
                    name, data.flexvert_xpos[ends], colour, thickness=4, thickness_units="screen"
                )
                self._parts.append((lines, "points", ends))
            else:
                look = {"color": colour, "side": "double", "opacity": 0.55 if ghost else None}
                mesh = scene.add_mesh_simple(name, data.flexvert_xpos[vertices], corners, **look)
                self._parts.append((mesh, "vertices", vertices))

    def show(self, data: mujoco.MjData) -> None:
        """Move every vertex to where it is in `data`."""
        for handle, field, indices in self._parts:
            setattr(handle, field, data.flexvert_xpos[indices].astype(np.float32))
