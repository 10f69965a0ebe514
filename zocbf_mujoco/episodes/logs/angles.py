"""Undoes the wrapping of a logged hinge angle."""

import math
from pathlib import Path

import numpy as np

from zocbf_mujoco.episodes.logs.series import Series
from zocbf_mujoco.episodes.logs.signals import Coordinate
from zocbf_mujoco.errors import InputError

_ONE_TURN = 1.01 * math.tau
"""A wrapped angle stays within this, even after rounding."""


def unwrap(path: Path, hinge: Coordinate, start: float) -> None:
    """Make the angle continuous, on the turn that holds the joint's range, or else `start`."""
    angle = hinge.position
    low, high = float(angle.low[0]), float(angle.high[0])
    limits = hinge.limits or (-math.inf, math.inf)
    if low < limits[0] - math.tau or high > limits[1] + math.tau:
        raise InputError(
            f"{path}: {hinge.label} runs from {low:.4g} to {high:.4g}, and its range is "
            f"{limits[0]:.4g} to {limits[1]:.4g} rad. Log radians, or add (deg) to the name of its "
            "column."
        )
    if high - low > _ONE_TURN or max(-low, high) > _ONE_TURN:
        return
    if limits[1] - limits[0] < math.tau:
        hinge.position = _nearest(angle, sum(limits) / 2)
    elif (continuous := _continuous(angle, hinge.velocity, start)) is not None:
        hinge.position = continuous


def _nearest(angle: Series, middle: float) -> Series:
    if max(middle - angle.low[0], angle.high[0] - middle) <= math.pi:
        return angle
    result = Series(angle.file, 1)
    for times, values in angle.blocks():
        result.extend(times, values - math.tau * np.round((values - middle) / math.tau))
    result.finish()
    return result


def _continuous(angle: Series, velocity: Series, start: float) -> Series | None:
    """None if the angle never wraps."""
    result, wraps, longest = Series(angle.file, 1), False, 3 * angle.spacing
    time, last = angle.first_time, float(angle.at(np.array([angle.first_time]))[0, 0])
    turns = round((last - start) / math.tau)
    for times, values in angle.blocks():
        steps = np.diff(values[:, 0], prepend=last)
        if velocity.count:
            # A wheel can make more than half a turn between two samples.
            seconds = np.diff(times, prepend=time)
            steps -= np.where(seconds <= longest, seconds, 0) * velocity.at(times)[:, 0]
        jumps = np.round(steps / math.tau)
        so_far = turns + np.cumsum(jumps)
        result.extend(times, values - math.tau * so_far[:, None])
        time, last, turns, wraps = times[-1], values[-1, 0], so_far[-1], wraps or bool(jumps.any())
    result.finish()
    return result if wraps else None
