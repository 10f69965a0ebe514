"""Ready barriers. Each function returns an h(x, u) that is >= 0 when safe, for any model."""

from zocbf_mujoco.barriers.joints import joint_corridor, joint_position, joint_speed
from zocbf_mujoco.barriers.poses import tilt

__all__ = ["joint_corridor", "joint_position", "joint_speed", "tilt"]
