"""The rover's barriers, its backup, and the judgement of whether it tipped."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.braking import brake_velocity
from zocbf_mujoco.barriers.barrier_set import Barrier, Labelled
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.model.states import States, computed_once
from zocbf_mujoco.robots.rover.drive import Drive
from zocbf_mujoco.robots.rover.terrain import NAME, Terrain
from zocbf_mujoco.utils.annotations import NonNegative, Positive
from zocbf_mujoco.utils.checks import Array

_REST_ROLL_RATE = 0.04
# Rows, not columns: NumPy is slow along a last axis of two.
_SIDES = np.array([[1.0], [-1.0]])


def _roll(x: States) -> Array:
    """sin α and cos α, as (n, 2), where α > 0 when the left side is higher."""
    q = x.qpos.T
    sin, cos = roll = np.empty((2, len(x)))
    np.multiply(2.0, q[3] * q[4] + q[5] * q[6], out=sin)
    np.sqrt(np.maximum(1.0 - sin * sin, 1e-6), out=cos)
    return roll.T


def _lean(x: States, u: Array, gravity: float) -> Array:
    """vω / (g cos α) + tan α."""
    roll = computed_once(x, _roll)
    lean: Array = (u[:, 0] * u[:, 1] / gravity + roll[:, 0]) / roll[:, 1]
    return lean


def _lift(x: States, track: float, terrain: Terrain) -> Array:
    """How much farther from the ground the left wheel is than the right one."""
    q, half_tracks = x.qpos.T, track * _SIDES
    w, i, j, k = q[3], q[4], q[5], q[6]
    # The wheels lie along the chassis's y axis.
    ground = terrain.height(
        q[0] + (i * j - w * k) * half_tracks, q[1] + (0.5 - i * i - k * k) * half_tracks
    )
    lift: Array = computed_once(x, _roll)[:, 0] * track - ground[0] + ground[1]
    return lift


def zero_moment_point(drive: Drive, inset: NonNegative = 0.0) -> Barrier:
    """b / (2 h_cg) − inset ± (vω / (g cos α) + tan α): the load stays between the wheels."""
    limit = drive.tipping_slope - inset
    return Labelled(
        lambda x, u: (limit + _lean(x, u, drive.gravity) * _SIDES).T,
        "tipping left",
        "tipping right",
    )


def wheel_lift(drive: Drive, terrain: Terrain, limit: Positive = 0.012) -> Barrier:
    """limit ± how many metres farther from the ground one wheel is than the other.

    A wheel that has lost its load cannot steer, which the zero-moment point does not see.
    """
    return Labelled(
        lambda x, u: (limit + computed_once(x, _lift, drive.track, terrain) * _SIDES).T,
        "right wheel",
        "left wheel",
    )


def on_map(terrain: Terrain, inset: NonNegative = 1.0) -> Barrier:
    """Metres to the nearest edge of the terrain, less `inset`, along x and along y."""
    reach = np.array(terrain.size)[:, None] / 2 - inset
    return Labelled(lambda x, u: (reach - abs(x.qpos.T[:2].copy())).T, "x", "y")


def brake_to_stand(
    drive: Drive,
    terrain: Terrain,
    horizon: float,
    max_checks: int,
    rest_speed: Positive = 0.3,
    static_margin: NonNegative = 0.05,
    rest_lift: Positive = 0.009,
    dwell: NonNegative = 0.3,
) -> Backup:
    """Brake, and count as settled only where the robot stands firm.

    That is with `static_margin` of the zero-moment point to spare, a wheel lift within
    `rest_lift`, and no rocking that would use either up, all for `dwell` seconds.
    """
    balance = drive.tipping_slope - static_margin

    def firm(x: States, u: Array) -> Any:
        loads = balance - abs(_lean(x, u, drive.gravity))
        wheels = rest_lift - abs(computed_once(x, _lift, drive.track, terrain))
        return np.minimum(np.minimum(loads, wheels), _REST_ROLL_RATE - abs(x.qvel[:, 3]))

    # The margins of `firm` cover the creep, and contact makes h too rough to extrapolate.
    braking = brake_velocity(horizon, rest_speed, firm, max_checks, coast=0.0)
    return dataclasses.replace(braking, dwell=dwell)


def tipped(angle: Positive = math.pi / 3) -> Callable[[Any, Any], bool]:
    """Whether the chassis leans more than `angle` radians, or the payload touches the ground."""

    def check(model: Any, data: Any) -> bool:
        fallen = {find(model, "geom", "payload").id, find(model, "geom", NAME).id}
        upright = data.xmat[model.jnt_bodyid[0], 8] > math.cos(angle)
        return not upright or any(set(pair) == fallen for pair in data.contact.geom.tolist())

    return check
