"""Ready barriers. Each function returns an h(x, u) that is >= 0 when safe, for any model."""

from zocbf_mujoco.barriers.joints import joint_corridor, joint_position, joint_speed

__all__ = ["joint_corridor", "joint_position", "joint_speed"]
