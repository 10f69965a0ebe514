"""The gait of `models/quadruped.xml`, a careless driver for it, and the check that it fell."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.model.states import States
from zocbf_mujoco.robots.generic import OfData
from zocbf_mujoco.robots.operators import Goals
from zocbf_mujoco.utils.annotations import NonNegative, Positive, Vector2
from zocbf_mujoco.utils.checks import Array

# The legs, in the model's order: front left, front right, rear left, rear right. In metres.
_HIP_X = np.array([0.19, 0.19, -0.19, -0.19])
_HIP_Y = np.array([0.11, -0.11, 0.11, -0.11])
_LEG_LENGTH = 0.36
_HEIGHT = 0.22
_LIFT = 0.05
_SET_BACK = 0.03
"""The feet stand this far behind the hips, since the bent knees carry weight back."""

_PERIOD = 0.02
_CYCLE = 0.4
"""Seconds for a step of each diagonal pair."""
_PHASES = np.array([0.0, 0.5, 0.5, 0.0])
_STANCE = 0.58
"""The share of the cycle that a foot spends on the ground."""
_STRIDE = 0.88 * _STANCE * _CYCLE
"""Metres of stride for each m/s. The round feet roll the rest of the way."""
_TRIM = 0.015
"""m/s. Without it, marching on the spot drifts backwards."""
_ACCELERATION = np.array([2.0, 1.5, 5.0])
"""How fast the gait takes up a command, in m/s² and rad/s²."""
_CATCH = 0.11
"""Seconds: a foot lands ahead by this times the trunk's excess speed, as in Raibert's hoppers."""
_LEVELLING = 0.28
"""The share of the trunk's lean by which the legs on the low side reach further."""

_TURN_GAIN = 2.0
_SIDESTEP = 0.3
_FALLEN_HEIGHT, _FALLEN_TILT = 0.12, 1.0


def trot() -> InnerController:
    """A trot that follows (forward, left, yaw rate), in m/s and rad/s, and marches on at zero.

    Its memory is the phase of the gait, then the command as far as it has been taken up.
    """
    return InnerController(_trot, period=_PERIOD, memory=np.zeros(4))


def _trot(x: States, u: Array, memory: Array) -> tuple[Array, Array]:
    phase, most = (memory[:, :1] + _PERIOD / _CYCLE) % 1.0, _ACCELERATION * _PERIOD
    command = memory[:, 1:] + np.minimum(np.maximum(u - memory[:, 1:], -most), most)
    forward, left, yaw_rate = command.T[:, :, None]

    # The trunk's speed along and across its heading, and how far each hip has risen.
    qw, qx, qy, qz = x.qpos.T[3:7, :, None]
    vx, vy = x.qvel.T[:2, :, None]
    cos, sin = qw * qw - qz * qz, 2 * qw * qz
    excess_forward, excess_left = cos * vx + sin * vy - forward, cos * vy - sin * vx - left
    rise = (qx * qz - qw * qy) * (2 * _HIP_X) + (qy * qz + qw * qx) * (2 * _HIP_Y)

    # Each foot goes from 1, ahead, to 0 on the ground, and swings back through the air.
    own = (phase + _PHASES) % 1.0
    swing = np.maximum(own - _STANCE, 0.0) / (1 - _STANCE)
    ahead = np.maximum(1 - own / _STANCE, 0.0) + swing * swing * (3 - 2 * swing)
    stride, catch = (ahead - 0.5) * _STRIDE, ahead * _CATCH
    foot_x = (forward + _TRIM - yaw_rate * _HIP_Y) * stride + excess_forward * catch - _SET_BACK
    foot_y = (left + yaw_rate * _HIP_X) * stride + excess_left * catch
    depth = _HEIGHT - _LIFT * np.sin(np.pi * swing) - _LEVELLING * rise
    return _leg_angles(foot_x, foot_y, depth), np.concatenate([phase, command], axis=1)


def _leg_angles(x: Array, y: Array, depth: Array) -> Array:
    """Roll, pitch and knee of each leg, (n, 12), for feet placed from their hips, each (n, 4)."""
    drop = np.hypot(y, depth)
    bend = np.arccos(np.minimum(np.hypot(x, drop) / _LEG_LENGTH, 1.0))
    angles = np.empty((len(x), 4, 3))
    angles[:, :, 0] = np.arctan2(y, depth)
    angles[:, :, 1] = bend - np.arctan2(x, drop)
    angles[:, :, 2] = -2 * bend
    return angles.reshape(len(x), 12)


def walk_to(
    seed: int,
    body: str,
    targets: Annotated[list[Vector2], Field(min_length=1)],
    speed: Positive,
    patience: Positive,
    scatter: NonNegative = 0.0,
) -> OfData:
    """For (forward, left, yaw rate): walks straight at each target, whatever lies between."""
    goals = Goals(targets, patience, scatter, seed, within=0.1)

    def controller(model: Any, data: Any) -> Any:
        walker = data.body(find(model, "body", body).id)
        dx, dy = goals.offset(walker.xpos[:2], data.time)
        bearing = math.atan2(dy, dx) - math.atan2(walker.xmat[3], walker.xmat[0])
        return [
            speed * max(math.cos(bearing), 0.0),
            _SIDESTEP * speed * math.sin(bearing),
            _TURN_GAIN * math.remainder(bearing, math.tau),
        ]

    return controller


def fell(body: str, height: Positive = _FALLEN_HEIGHT, tilt: Positive = _FALLEN_TILT) -> OfData:
    """Whether a body is below `height` metres, or leans by more than `tilt` radians."""

    def check(model: Any, data: Any) -> bool:
        walker = data.body(find(model, "body", body).id)
        return bool(walker.xpos[2] < height or walker.xmat[8] < math.cos(tilt))

    return check
