"""A pilot for a multirotor whose inputs are its rotors' thrusts."""

import math
from typing import Annotated, Any

import mujoco
import numpy as np
from pydantic import Field

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.robots.generic import OfData
from zocbf_mujoco.robots.operators import Goals
from zocbf_mujoco.robots.reaching import Targets
from zocbf_mujoco.utils.annotations import NonNegative, Positive

_SLOWING_SECONDS, _SPEED_SECONDS = 0.8, 0.3
"""Time constants of the loops for position and for velocity."""
_TURN_RATE = 10.0
"""The attitude loop's natural frequency, in rad/s. It suits periods of up to 50 ms."""
_LEAST_LIFT = 0.3
"""The share of the weight that it carries even in a dive, since rotors also steer."""


def fly_to(
    seed: int,
    body: str,
    targets: Targets,
    speed: Positive,
    patience: Positive,
    scatter: NonNegative = 0.0,
    lean: Annotated[float, Field(gt=0, lt=math.pi / 2)] = 0.6,
) -> OfData:
    """Flies straight at each target, leaning by at most `lean` rad, whatever lies between."""
    goals = Goals(targets, patience, scatter, seed, within=0.1)
    mixers: list[Any] = []

    def controller(model: Any, data: Any) -> Any:
        frame = find(model, "body", body)
        if not mixers:
            mixers.append(_mixer(model, frame))
        dofs = slice(frame.dofadr[0], frame.dofadr[0] + 6)
        velocity, spin = np.split(data.qvel[dofs], 2)
        offset = goals.offset(data.xpos[frame.id], data.time)
        wanted = offset / max(math.hypot(*offset) / speed, _SLOWING_SECONDS)
        push = (wanted - velocity) / _SPEED_SECONDS - model.opt.gravity
        push[2] = max(push[2], -_LEAST_LIFT * model.opt.gravity[2])
        push[:2] /= max(1.0, math.hypot(*push[:2]) / (push[2] * math.tan(lean)))
        # In the body's frame: turn its z axis towards the push, and damp every spin.
        local = push @ data.xmat[frame.id].reshape(3, 3)
        turn = np.cross([0, 0, 1], local / math.hypot(*local))
        torque = model.dof_M0[dofs][3:] * _TURN_RATE * (_TURN_RATE * turn - 2 * spin)
        return mixers[0] @ [0, 0, frame.subtreemass[0] * local[2], *torque]

    return controller


def _mixer(model: mujoco.MjModel, frame: Any) -> Any:
    """From a force and a torque on the body, in its own frame, to the controls, (nu, 6)."""
    if frame.dofnum[0] != 6:
        raise InputError(f"fly_to needs a body with a free joint, and {frame.name!r} has none.")
    actuators, rotation = Actuators(model), np.empty(9)
    wrench = actuators.moment[:, frame.dofadr[0] :][:, :6] * actuators.gain[:, None]
    mujoco.mju_quat2Mat(rotation, frame.quat)
    wrench[:, :3] = wrench[:, :3] @ rotation.reshape(3, 3)
    return np.linalg.pinv(wrench.T)
