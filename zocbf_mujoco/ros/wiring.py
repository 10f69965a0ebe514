"""Which topics carry a scenario's state, commands and scans."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.barriers.point_cloud import PointCloud
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

JOINTS, ODOMETRY = "joint_states", "odom"
_LINEAR, _ANGULAR = ([f"{half}.{axis}" for axis in "xyz"] for half in ("linear", "angular"))
_TWISTS = {2: ["linear.x", "angular.z"], 3: [*_LINEAR[:2], "angular.z"], 6: _LINEAR + _ANGULAR}
_TYPES = {
    "twist": "geometry_msgs/msg/Twist",
    "twist_stamped": "geometry_msgs/msg/TwistStamped",
    "array": "std_msgs/msg/Float64MultiArray",
    "laser": "sensor_msgs/msg/LaserScan",
    "cloud": "sensor_msgs/msg/PointCloud2",
}
_FREE, _BALL = int(mujoco.mjtJoint.mjJNT_FREE), int(mujoco.mjtJoint.mjJNT_BALL)


class Wiring:
    """The scenario's `[ros]` table with its defaults, which node and plant share."""

    def __init__(self, world: World) -> None:
        if world.spec is None:
            raise InputError("zocbf ros needs a scenario with a model, not a [system].")
        self.table = table = world.settings.ros
        model, size, inner = world.model, world.inputs.size, world.settings.filter.inner
        usual = _TWISTS.get(size, [])
        if size == 3 and inner is not None and inner.use == "cartesian_controller":
            usual = _LINEAR
        self.components: list[str] = list(table.twist or usual)
        """The fields of a twist that hold the inputs."""
        is_twist = table.twist or (usual and not world.plant.controls.is_identity)
        kind = table.command or ("twist" if is_twist else "array")
        if kind != "array" and len(set(self.components)) != size:
            raise InputError(
                f"ros.twist must name a field for each of the {size} input(s), such as "
                '["linear.x", "angular.z"]. Or set ros.command = "array".'
            )
        self.command_type = _TYPES[kind]
        self.output = "commands" if kind == "array" else "cmd_vel"
        self.input = f"{self.output}_in"
        carries = Actuators(model).carrying[model.jnt_dofadr]
        bases = np.flatnonzero(carries & (model.jnt_type == _FREE))
        self.base = int(bases[0]) if bases.size else None
        """The free joint that odometry measures."""
        scalars = np.flatnonzero(~np.isin(model.jnt_type, (_FREE, _BALL))).tolist()
        self.joints = {name: joint for joint in scalars if (name := model.joint(joint).name)}
        """The joints that `joint_states` can name."""
        self.clouds = {
            k: each for k, each in world.barriers.items() if isinstance(each, PointCloud)
        }
        self.scan = self.scan_type = ""
        if (scan := table.scan) is not None:
            self.scan, self.scan_type = (
                "scan" if scan.type == "laser" else "points",
                _TYPES[scan.type],
            )
            self._frame = ("body", str(scan.body)) if scan.site is None else ("site", scan.site)
            find(model, *self._frame)

    def scanner(self, data: Any) -> tuple[Array, Array]:
        """The scanner's position, and its axes as columns, in `data` with its kinematics."""
        frame = getattr(data, self._frame[0])(self._frame[1])
        return frame.xpos.copy(), frame.xmat.reshape(3, 3).copy()
