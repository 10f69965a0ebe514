"""Between ROS messages and arrays. It needs no ROS, since it only reads and sets fields."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.episodes.logs.csv_log import QUATERNION_TOLERANCE
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.checks import Array

_NANOSECONDS = 10**9
_LARGEST = 1e9
"""MuJoCo takes a value of about this size for a simulation that has diverged."""
_FLOATS = {7: "f4", 8: "f8"}
"""By `PointField.datatype`."""


def seconds_of(message: Any, received: float) -> float:
    """The message's stamp, or when it was `received` if it has none."""
    if (header := getattr(message, "header", None)) is None:
        return received
    return float(header.stamp.sec + header.stamp.nanosec / _NANOSECONDS) or received


def set_time(stamp: Any, seconds: float) -> None:
    """Fill a `Time` message."""
    stamp.sec, stamp.nanosec = divmod(round(seconds * _NANOSECONDS), _NANOSECONDS)


def sound(what: str, values: Any) -> Array:
    """`values` as floats, or an error if any is NaN or beyond any robot."""
    array = np.array(values, dtype=np.float64)
    if not (abs(array) < _LARGEST).all():
        raise InputError(f"{what} holds NaN, inf or a huge value")
    return array


def command_of(message: Any, components: Sequence[str], size: int) -> Array:
    """The inputs in an array, or those `components` of a twist, such as "linear.x"."""
    if hasattr(message, "data"):
        if len(message.data) != size:
            raise InputError(f"it has {len(message.data)} value(s) for {size} input(s)")
        return sound("it", message.data)
    twist = getattr(message, "twist", message)
    return sound("it", [operator.attrgetter(name)(twist) for name in components])


def fill_command(message: Any, components: Sequence[str], u: Array, now: float) -> Any:
    """`message`, a new one of any command type, holding `u`."""
    if hasattr(message, "data"):
        message.data = u.tolist()
        return message
    if hasattr(message, "header"):
        set_time(message.header.stamp, now)
    for name, value in zip(components, u.tolist(), strict=True):
        half, axis = name.split(".")
        setattr(getattr(getattr(message, "twist", message), half), axis, value)
    return message


def joints_of(message: Any) -> dict[str, tuple[float, float | None]]:
    """A `JointState`'s position and any velocity, by name. The values are not checked."""
    names, positions, velocities = list(message.name), message.position, message.velocity
    if len(positions) != len(names) or len(velocities) not in (0, len(names)):
        raise InputError(
            f"a message has {len(names)} name(s), {len(positions)} position(s) and "
            f"{len(velocities)} velocity value(s)"
        )
    speeds = velocities if len(velocities) else [None] * len(names)
    return dict(zip(names, zip(positions, speeds, strict=True), strict=True))


def base_of(message: Any, twist_frame: str) -> tuple[Array, Array]:
    """An `Odometry` as a free joint's qpos, (7,), and qvel, (6,).

    MuJoCo's quaternion has w first. Its linear velocity is in the world's frame, and its angular
    one in the body's.
    """
    pose, twist = message.pose.pose, message.twist.twist
    turn = sound("its orientation", [pose.orientation.w, *_xyz(pose.orientation)])
    if abs((length := np.linalg.norm(turn)) - 1) > QUATERNION_TOLERANCE:
        raise InputError(f"its orientation has length {length:.3g}, not 1")
    turn, axes = turn / length, _axes(turn / length)
    linear, angular = sound("its twist", [_xyz(twist.linear), _xyz(twist.angular)])
    velocity = (axes @ linear, angular) if twist_frame == "child" else (linear, angular @ axes)
    return np.append(sound("its position", _xyz(pose.position)), turn), np.concatenate(velocity)


def fill_odometry(message: Any, qpos: Array, qvel: Array, twist_frame: str) -> Any:
    """The inverse of `base_of`."""
    pose, twist, axes = message.pose.pose, message.twist.twist, _axes(qpos[3:])
    is_child = twist_frame == "child"
    linear, angular = (qvel[:3] @ axes, qvel[3:]) if is_child else (qvel[:3], axes @ qvel[3:])
    pose.orientation.w = float(qpos[3])
    parts = pose.position, pose.orientation, twist.linear, twist.angular
    for part, values in zip(parts, (qpos[:3], qpos[4:], linear, angular), strict=True):
        part.x, part.y, part.z = values.tolist()
    return message


def points_of(message: Any) -> Array:
    """The hits of a `LaserScan` or a `PointCloud2`, (k, 3), in the sensor's frame."""
    return _of_laser(message) if hasattr(message, "ranges") else _of_cloud(message)


def _of_laser(scan: Any) -> Array:
    ranges = np.array(scan.ranges, dtype=np.float64)
    first, last, step = sound("its angles", [scan.angle_min, scan.angle_max, scan.angle_increment])
    # Drivers differ by one on whether the last angle is included.
    if not step or abs(len(ranges) - 1 - (last - first) / step) > 1.5:
        raise InputError(f"its {len(ranges)} range(s) do not match its angles")
    # REP 117: +inf is clear, -inf is too near to measure, and NaN is no reading.
    ranges[ranges == -math.inf] = scan.range_min
    if not (ranges >= scan.range_min).any():
        raise InputError("it has no valid range")
    angles = first + step * np.arange(len(ranges))
    hit = (ranges >= scan.range_min) & (ranges <= scan.range_max) & np.isfinite(ranges)
    directions = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    points: Array = directions[hit] * ranges[hit, None]
    return points


def _of_cloud(cloud: Any) -> Array:
    fields = {each.name: each for each in cloud.fields if each.datatype in _FLOATS}
    if not fields.keys() >= set("xyz"):
        raise InputError("it lacks the float fields x, y and z")
    shape, strides = (cloud.height, cloud.width), (cloud.row_step, cloud.point_step)
    if not cloud.height * cloud.width:
        return np.empty((0, 3))
    order, data = ">" if cloud.is_bigendian else "<", bytes(cloud.data)
    try:
        if len(data) != cloud.height * cloud.row_step or strides[0] < cloud.width * strides[1]:
            raise ValueError
        columns: list[Any] = [
            np.ndarray(shape, order + _FLOATS[each.datatype], data, each.offset, strides)
            for each in map(fields.__getitem__, "xyz")
        ]
    except (ValueError, TypeError):
        raise InputError(f"its {len(data)} bytes do not match its size and fields") from None
    points = np.stack(columns, axis=2, dtype=np.float64).reshape(-1, 3)
    if np.isnan(points).any(axis=1).all():
        raise InputError("it has no valid point")
    return points[np.isfinite(points).all(axis=1)]


def _axes(quaternion: Array) -> Array:
    matrix = np.empty(9)
    mujoco.mju_quat2Mat(matrix, quaternion)
    return matrix.reshape(3, 3)


def _xyz(vector: Any) -> list[float]:
    return [vector.x, vector.y, vector.z]
