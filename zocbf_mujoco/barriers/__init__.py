"""Ready barriers. Each function returns an h(x, u) that is >= 0 when safe, for any model.

A barrier gets a batch of states, and each row of its result depends on that row alone. A ready one
measures all that its name says, or says what it cannot measure.
"""

from zocbf_mujoco.barriers.binding import add_sensors
from zocbf_mujoco.barriers.distances import clearance, self_collision
from zocbf_mujoco.barriers.forces import actuator_force, contact_force
from zocbf_mujoco.barriers.joints import joint_corridor, joint_position, joint_speed
from zocbf_mujoco.barriers.manipulability import manipulability
from zocbf_mujoco.barriers.point_cloud import point_cloud
from zocbf_mujoco.barriers.poses import half_space, height, inside_box, keep_out, tilt
from zocbf_mujoco.barriers.sensors import sensor_bounds

__all__ = [
    "actuator_force",
    "add_sensors",
    "clearance",
    "contact_force",
    "half_space",
    "height",
    "inside_box",
    "joint_corridor",
    "joint_position",
    "joint_speed",
    "keep_out",
    "manipulability",
    "point_cloud",
    "self_collision",
    "sensor_bounds",
    "tilt",
]
