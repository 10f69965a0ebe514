"""Limits on where a body or site is and how it leans, in metres and radians."""

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import ReadyBarrier
from zocbf_mujoco.checks import Array
from zocbf_mujoco.fields import find
from zocbf_mujoco.states import States


def _free_address(model: mujoco.MjModel, body: int) -> int | None:
    """Where qpos holds the body's pose, if it does. That is cheaper to record than xpos."""
    joint = model.body_jntadr[body]
    is_free = joint >= 0 and model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_FREE)
    return int(model.jnt_qposadr[joint]) if is_free else None


def tilt(body: str, limit: float) -> Barrier:
    """limit − the angle between the body's z axis and the vertical."""
    limit = checks.number("limit", limit, positive=True)

    def bind(model: mujoco.MjModel) -> Barrier:
        index = find(model, "body", body).id
        address = _free_address(model, index)

        def h(x: States, u: Array) -> Array:
            quat = x.xquat[:, index] if address is None else x.qpos[:, address + 3 : address + 7]
            w, i, j, k = np.square(quat).T
            margin: Array = limit - 2 * np.arctan2(np.sqrt(i + j), np.sqrt(w + k))
            return margin

        return h

    return ReadyBarrier("tilt", bind)
