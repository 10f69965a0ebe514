"""A simulated planar scanner, which sees all but the robot."""

import copy
import math
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.ros.wiring import Wiring
from zocbf_mujoco.utils.checks import Array

_RAYS, _REACH = 360, 10.0
_FLOAT32 = 7


class Scanner:
    """Its rays lie in the xy plane of the scanner's frame, and the first points backwards."""

    def __init__(self, model: mujoco.MjModel, wiring: Wiring) -> None:
        self._model: Any = copy.copy(model)
        self._wiring = wiring
        trees = model.dof_treeid[Actuators(model).of_robot]
        is_own = np.isin(model.body_treeid[model.geom_bodyid], trees)
        self._model.geom_group[:] = is_own
        self._angles = np.linspace(-math.pi, math.pi, _RAYS, endpoint=False)
        self._rays = np.column_stack([np.cos(self._angles), np.sin(self._angles), np.zeros(_RAYS)])

    def fill(self, message: Any, data: mujoco.MjData, field: Any) -> Any:
        """`message`, a `LaserScan` or a `PointCloud2`, as seen in `data`. `field` is PointField."""
        ranges = self._ranges(data)
        if hasattr(message, "ranges"):
            message.angle_min, message.angle_max = self._angles[[0, -1]].tolist()
            message.angle_increment, message.range_max = math.tau / _RAYS, _REACH
            message.ranges = ranges.tolist()
            return message
        hit = np.isfinite(ranges)
        points = (self._rays[hit] * ranges[hit, None]).astype("<f4")
        message.fields = [
            field(name=name, offset=4 * i, datatype=_FLOAT32, count=1)
            for i, name in enumerate("xyz")
        ]
        message.height, message.width, message.data = 1, len(points), points.tobytes()
        message.point_step, message.row_step = 12, points.nbytes
        return message

    def _ranges(self, data: mujoco.MjData) -> Array:
        place, axes = self._wiring.scanner(data)
        others = np.array([1, 0, 0, 0, 0, 0], np.uint8)
        ranges = np.array(
            [
                mujoco.mj_ray(self._model, data, place, ray, others, True, -1, None)
                for ray in self._rays @ axes.T
            ]
        )
        return np.where((ranges >= 0) & (ranges <= _REACH), ranges, np.inf)
