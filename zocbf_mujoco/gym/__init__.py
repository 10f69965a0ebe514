"""A safety filter around any of Gymnasium's MuJoCo environments.

The environment receives only actions that the filter returned. What it then does with them is
compared with what the filter assumed, at every step.
"""

from zocbf_mujoco.utils import extras

# First, so that a missing library is named with the extra that installs it.
extras.require("gymnasium", "gym", "zocbf_mujoco.gym")

from zocbf_mujoco.gym.wrapper import SafetyWrapper  # noqa: E402

__all__ = ["SafetyWrapper"]
