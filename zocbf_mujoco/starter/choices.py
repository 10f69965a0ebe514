"""The barriers, input limits and backups that suit a robot."""

from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.starter.anatomy import BALL, FREE, Anatomy, Kind, posed
from zocbf_mujoco.starter.start import NEAR_LIMIT, ground_below
from zocbf_mujoco.utils.checks import Array

_SPEED, _WHEEL_SPEED = 5.0, 30.0
"""In rad/s or m/s."""
_FENCE = 2.0
"""Metres from the start, for a robot that is much smaller than that."""
_CROUCH = 0.6
"""The share of its starting height to which a walker may sink."""
_TILT = 0.6
"""Radians by which a robot may lean beyond its start."""
_BUFFER = 1e-3
"""δ, as a share of the narrowest range. A joint that rides on its very limit has few safe plans."""
_EFFORTS = (1.0, 10.0, 0.1, 100.0)


@dataclass
class Choice:
    """A scenario's table that names a built-in."""

    use: str
    arguments: dict[str, Any] = field(default_factory=dict)
    why: str = ""
    guess: str = ""
    """What in it the model does not state."""


def barriers_for(
    actuators: Actuators, robot: Anatomy, qpos: Array, speeds: dict[str, float]
) -> tuple[dict[str, Choice], list[str]]:
    """Barriers by name, and the joints that get no range barrier since they start at a limit."""
    model, barriers = actuators.model, {}
    is_limited = actuators.of_robot[model.jnt_dofadr] & (model.jnt_limited != 0)
    limited = np.flatnonzero(is_limited).tolist()
    kept = [each for each in limited if _has_room(model, qpos, each, each in robot.driven)]
    if kept:
        why = "within the ranges that the model states"
        delta = float(f"{_BUFFER * np.ptp(model.jnt_range[kept], axis=1).min():.1g}")
        arguments = {"joints": _keys(model, kept), "delta": delta}
        barriers["joint_range"] = Choice("joint_position", arguments, why)
    if robot.driven:
        barriers["joint_speed"] = _speed(model, robot, speeds)
    if upright := [each for each in robot.toppling if each not in kept]:
        now = qpos[model.jnt_qposadr[upright]]
        bounds = {"low": _rounded(now - _TILT), "high": _rounded(now + _TILT)}
        arguments = {"joints": _keys(model, upright), **bounds}
        guess = f"a lean of at most {_TILT} rad"
        barriers["upright"] = Choice("joint_position", arguments, "it must not topple", guess)
    if robot.base is not None:
        barriers |= _of_base(model, robot, qpos)
    return barriers, [str(key) for key in _keys(model, sorted(set(limited) - set(kept)))]


def backups_for(actuators: Actuators, robot: Anatomy, qpos: Array, period: float) -> list[Choice]:
    """The backups worth trying, the best first."""
    why = "steer back to a steady pose"
    steady = {"horizon": 3.0, "about": _rounded(qpos), "rest_speed": 0.2, "dwell": 5 * period}
    balance = [Choice("stabilize", {**steady, "effort": effort}, why) for effort in _EFFORTS]
    slow = {"horizon": 2.0, "rest_speed": 0.1}
    if actuators.is_position_servo.all():
        stop = Choice("hold_position", slow, "stop and hold its pose")
    elif (actuators.is_speed_servo | actuators.is_set_point | actuators.integrates_position).all():
        stop = Choice("brake_velocity", slow, "slow down to rest")
    else:
        stop = Choice("brake_force", {**slow, "time_constant": 2 * period}, "brake to rest")
    if robot.kind in (Kind.FLYER, Kind.BALANCING):
        return balance
    return [*balance, stop] if robot.kind is Kind.WALKER else [stop, *balance]


def guessed_limits(actuators: Actuators) -> Array | None:
    """(2, nu): each control's range, or a guess from what it drives. None if all have a range."""
    model = actuators.model
    if model.actuator_ctrllimited.all():
        return None
    ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1.0, 1.0])
    for i in np.flatnonzero(model.actuator_ctrllimited == 0):
        owner = actuators.owner[i]
        joint, gear = model.actuator_trnid[owner, 0], model.actuator_gear[actuators.output[i], 0]
        if actuators.is_position_servo[i] and actuators.is_on_joint[i]:
            ends = model.jnt_range[joint] if model.jnt_limited[joint] else np.array([-np.pi, np.pi])
            ranges[i] = np.sort(ends * gear)
        elif actuators.is_motor[i] and np.isfinite(forces := actuators.force_range[:, i]).all():
            ranges[i] = np.sort(forces / actuators.gain[i]) if forces.any() else ranges[i]
        elif model.actuator_dyntype[owner] == int(mujoco.mjtDyn.mjDYN_MUSCLE):
            ranges[i] = 0.0, 1.0
    limits: Array = ranges.T
    return limits


def _has_room(model: mujoco.MjModel, qpos: Array, joint: int, is_driven: bool) -> bool:
    (low, high), first = model.jnt_range[joint], model.jnt_qposadr[joint]
    value = qpos[first]
    if model.jnt_type[joint] == BALL:
        low, value = -high, 2 * np.arccos(min(1.0, abs(value)))
    # An undriven joint that lies at its limit, as in a linkage, is built to rest on it.
    return bool(min(value - low, high - value) > (0 if is_driven else NEAR_LIMIT * (high - low)))


def _speed(model: mujoco.MjModel, robot: Anatomy, stated: dict[str, float]) -> Choice:
    names = [model.joint(each).name for each in robot.driven]
    limits = [
        stated.get(name, _WHEEL_SPEED if joint in robot.wheels else _SPEED)
        for joint, name in zip(robot.driven, names, strict=True)
    ]
    limit = limits[0] if len(set(limits)) == 1 else limits
    guess = "" if stated.keys() >= set(names) else "the speed limits that the model does not state"
    arguments = {"joints": _keys(model, robot.driven), "limit": limit}
    return Choice("joint_speed", arguments, "in rad/s or m/s", guess)


def _of_base(model: mujoco.MjModel, robot: Anatomy, qpos: Array) -> dict[str, Choice]:
    assert robot.base is not None
    data, body = posed(model, qpos), model.body(robot.base).name or robot.base
    place, own = data.xpos[robot.base], model.body_rootid == model.body_rootid[robot.base]
    size = float(np.linalg.norm(data.xipos[own] - place, axis=1).max() + model.stat.meansize)
    reach = max(_FENCE, round(2 * size))
    is_spatial = model.jnt_type[model.body_jntadr[robot.base]] == FREE
    extent = np.array(
        [reach, reach, reach if robot.kind is Kind.SWIMMER and is_spatial else np.inf]
    )
    box = {"body": body, "low": _rounded(place - extent), "high": _rounded(place + extent)}
    guess = f"a fence {reach:g} m from the start"
    barriers = {"fence": Choice("inside_box", box, "it must not leave", guess)}
    if robot.kind is Kind.SWIMMER:
        return barriers
    ground = ground_below(model, qpos, robot.base) or 0.0
    if robot.kind is Kind.FLYER:
        lowest = min(ground + size, (ground + place[2]) / 2)
        heights = {"body": body, "low": _rounded(lowest), "high": _rounded(place[2] + reach)}
        barriers["height"] = Choice("height", heights, "off the floor", "the heights")
    elif robot.kind is Kind.WALKER and place[2] > ground:
        heights = {"body": body, "low": _rounded(ground + _CROUCH * (place[2] - ground))}
        barriers["height"] = Choice("height", heights, "it must not sink", "the least height")
    # Some models have another axis of the body pointing up.
    if (lean := np.arccos(min(1.0, data.xmat[robot.base, 8]))) < np.pi / 4:
        tilt = {"body": body, "limit": round(float(lean) + _TILT, 2)}
        barriers["tilt"] = Choice("tilt", tilt, "it must not tip over", "the greatest tilt")
    return barriers


def _keys(model: mujoco.MjModel, joints: list[int]) -> list[str | int]:
    """Each joint's name, or its id where it has none."""
    return [model.joint(each).name or each for each in joints]


def _rounded(values: Any) -> Any:
    return (np.round(values, 6) + 0.0).tolist()
