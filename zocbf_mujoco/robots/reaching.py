"""A careless controller for an arm, and the check that it did its task."""

import math
from typing import Annotated, Any

import mujoco
import numpy as np
from pydantic import Field

from zocbf_mujoco.backup.ready.motors import Motors
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.robots.generic import OfData
from zocbf_mujoco.utils.annotations import Positive, Vector3
from zocbf_mujoco.utils.checks import Array

Targets = Annotated[list[Vector3], Field(min_length=1)]
_DAMPING_OF_INVERSE = 0.01
_POSTURE_GAIN = 4.0


class _Tour:
    """Targets to be touched in order."""

    def __init__(self, site: str, targets: Targets, within: float) -> None:
        self._site, self._targets, self._within = site, targets, within
        self._touched = 0

    def next_target(self, model: Any, data: Any) -> Any:
        """None once all were touched."""
        position = data.site_xpos[find(model, "site", self._site).id]
        for target in self._targets[self._touched : self._touched + 1]:
            self._touched += math.dist(position, target) <= self._within
        return next(iter(self._targets[self._touched :]), None)


class _Load:
    """A momentum observer: the joint forces that explain how the arm's speed really changed."""

    def __init__(self, model: mujoco.MjModel, seconds: float | None) -> None:
        self._model, self._seconds, self._force = model, seconds, np.zeros(model.nv)
        self._last: tuple[float, Array, Array] | None = None

    def __call__(self, data: Any) -> Array:
        if self._seconds is None:
            return self._force
        passive = data.qfrc_passive - data.qfrc_bias
        if self._last is not None:
            time, speed, was_passive = self._last
            elapsed, momentum = data.time - time, np.zeros(self._model.nv)
            mujoco.mj_mulM(self._model, data, momentum, data.qvel - speed)
            missing = data.qfrc_actuator + (passive + was_passive) / 2 - momentum / elapsed
            self._force += min(1.0, elapsed / self._seconds) * (missing - self._force)
        self._last = data.time, data.qvel.copy(), passive
        return self._force


def reach_targets(
    site: str,
    targets: Targets,
    within: Positive = 0.04,
    stiffness: Positive = 25.0,
    damping: Positive = 6.0,
    load_time: Positive | None = None,
) -> OfData:
    """For joint motors: pulls a site straight to each target in turn, whatever lies between.

    With `load_time`, it learns within that many seconds what force the model leaves out.
    """
    tour = _Tour(site, targets, within)
    start: list[Any] = []

    def controller(model: Any, data: Any) -> Any:
        if not start:
            start.extend([Motors(model), data.qpos.copy(), _Load(model, load_time)])
        motors, posture, load = start
        target, tip = tour.next_target(model, data) or targets[-1], data.site(site)
        jacobian, force = np.zeros((3, model.nv)), np.zeros(model.nv)
        mujoco.mj_jacSite(model, data, jacobian, None, tip.id)
        inverse = jacobian.T @ np.linalg.inv(
            jacobian @ jacobian.T + _DAMPING_OF_INVERSE * np.eye(3)
        )
        pull = stiffness * (target - tip.xpos) - damping * (jacobian @ data.qvel)
        rest = _POSTURE_GAIN * (posture - data.qpos - data.qvel)
        mujoco.mj_mulM(model, data, force, inverse @ (pull - jacobian @ rest) + rest)
        return motors.for_force(force + data.qfrc_bias - data.qfrc_passive + load(data))

    return controller


def visited(site: str, targets: Targets, within: Positive = 0.04) -> OfData:
    """Whether a site has been `within` metres of each target, in order."""
    tour = _Tour(site, targets, within)
    return lambda model, data: tour.next_target(model, data) is None
