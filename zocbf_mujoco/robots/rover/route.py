"""The moving goal, and the paper's controller that follows it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.annotations import Positive, Real, Vector2
from zocbf_mujoco.utils.checks import Array


@dataclass(frozen=True)
class Route:
    """The goal passes `points`, (n, 2), at `times`, and then stays at the last."""

    points: Array
    times: Array

    def goal(self, time: float) -> tuple[float, float]:
        """The goal's x and y at `time` seconds."""
        x, y = (float(np.interp(time, self.times, column)) for column in self.points.T)
        return x, y

    @property
    def start(self) -> Array:
        """x, y and heading: on the first point, facing the second."""
        dx, dy = self.points[1] - self.points[0]
        return np.append(self.points[0], math.atan2(dy, dx))


def sine(x: Vector2, amplitude: Real, wavenumber: Real, seconds: Positive) -> Route:
    """y = amplitude · sin(wavenumber · x), with x moving evenly between its two ends."""
    along = np.linspace(x[0], x[1], 2000)
    points = np.column_stack([along, amplitude * np.sin(wavenumber * along)])
    return Route(np.asfortranarray(points), np.linspace(0, seconds, len(along)))


def waypoints(points: Annotated[list[Vector2], Field(min_length=2)], speed: Positive) -> Route:
    """Straight lines between `points`, at `speed` m/s."""
    legs = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not legs.all():
        raise InputError(f"waypoint {legs.argmin() + 2} repeats the one before it. Remove it.")
    return Route(np.array(points), np.append(0, np.cumsum(legs)) / speed)


def follow_route(
    route: Route, pose: Callable[[Any], Any], speed_gain: Positive = 1.5, turn_gain: Positive = 1.5
) -> Callable[[Any, Any], Any]:
    """v = K d and ω = K atan2(d̄, d), with the goal d ahead and d̄ to the left."""

    def controller(model: Any, data: Any) -> tuple[float, float]:
        (x, y, heading), goal = pose(data), route.goal(data.time)
        dx, dy, cos, sin = goal[0] - x, goal[1] - y, math.cos(heading), math.sin(heading)
        ahead, left = cos * dx + sin * dy, cos * dy - sin * dx
        return speed_gain * ahead, turn_gain * math.atan2(left, ahead)

    return controller


def reached_goal(
    route: Route, pose: Callable[[Any], Any], within: Positive = 0.5
) -> Callable[[Any, Any], Any]:
    """Whether the goal has come to the route's end, and the robot is `within` metres of it."""
    return lambda model, data: (
        data.time >= route.times[-1] and math.dist(pose(data)[:2], route.points[-1]) <= within
    )
