"""What the rover's code needs to know of its model: wheels, mass and pose."""

import math
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.robots.rover.terrain import Terrain
from zocbf_mujoco.utils.checks import Array

_WHEELS = ("left_wheel", "right_wheel")


class Drive:
    """Measured from the model, so a changed track, wheel or payload needs no other change."""

    def __init__(self, model: mujoco.MjModel) -> None:
        if not model.njnt or model.jnt_type[0] != int(mujoco.mjtJoint.mjJNT_FREE):
            raise InputError("[rover] needs a model whose first joint is the chassis's free joint.")
        left, right = (find(model, "geom", name).id for name in _WHEELS)
        data = mujoco.MjData(model)
        mujoco.mj_forward(model, data)
        self.radius = float(model.geom_size[left, 0])
        self.track = math.dist(data.geom_xpos[left], data.geom_xpos[right])
        self.gravity = -float(model.opt.gravity[2])
        ground = data.geom_xpos[left, 2] - self.radius
        self._clearance = data.qpos[2] - ground
        height = data.subtree_com[model.jnt_bodyid[0], 2] - ground
        self.tipping_slope = float(self.track / (2 * height))
        """b / (2 h_cg)"""
        self._wheel_speeds = np.zeros((2, model.nu))
        for name, side in zip(_WHEELS, (-1, 1), strict=True):
            self._wheel_speeds[:, find(model, "actuator", name).id] = 1, side * self.track / 2
        self._wheel_speeds /= self.radius

    def to_ctrl(self, u: Array) -> Array:
        """(v, ω) to wheel speeds."""
        # Not a matrix product, whose rounding can depend on the size of the batch.
        speeds: Array = u[:, :1] * self._wheel_speeds[0] + u[:, 1:] * self._wheel_speeds[1]
        return speeds

    def standing(self, terrain: Terrain, x: float, y: float, heading: float) -> Array:
        """The free joint's qpos with both wheels on the ground."""
        if abs(x) > terrain.size[0] / 2 or abs(y) > terrain.size[1] / 2:
            raise InputError(f"the rover starts at ({x:g}, {y:g}), off the terrain. Enlarge it.")

        def chord(angle: float, half: float) -> tuple[Array, Array]:
            dx, dy = half * math.cos(angle), half * math.sin(angle)
            ends = [(x + s * dx, y + s * dy) for s in (-1, 1)]
            first, last = (np.array([*end, terrain.height(*end)]) for end in ends)
            return (last - first) / math.dist(first, last), (first + last) / 2

        left, middle = chord(heading + math.pi / 2, self.track / 2)
        up = np.cross(chord(heading, self.track)[0], left)
        up /= np.linalg.norm(up)
        quat = np.empty(4)
        mujoco.mju_mat2Quat(quat, np.column_stack([np.cross(left, up), left, up]).ravel())
        return np.concatenate([middle + self._clearance * up, quat])


def planar_pose(data: Any) -> tuple[float, float, float]:
    """x, y and heading of the chassis."""
    x, y, _, w, i, j, k = data.qpos[:7].tolist()
    return x, y, math.atan2(2 * (w * k + i * j), 1 - 2 * (j * j + k * k))
