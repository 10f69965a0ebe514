"""A scripted operator who commands speeds without looking, and the check that the robot moved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from zocbf_mujoco.model.fields import find
from zocbf_mujoco.robots.generic import OfData
from zocbf_mujoco.robots.reaching import Targets
from zocbf_mujoco.utils.annotations import NonNegative, Positive
from zocbf_mujoco.utils.checks import Array

_SLOWING_SECONDS = 0.2
"""An operator eases off this long before arriving."""


class Goals:
    """Targets in a loop. Each is given up after `patience` seconds, so none need be reachable."""

    def __init__(
        self,
        targets: Sequence[Sequence[float]],
        patience: float,
        scatter: float,
        seed: int,
        within: float,
    ) -> None:
        """`seed` moves each coordinate of each target by up to `scatter`."""
        shifts = np.random.default_rng(seed).uniform(-scatter, scatter, np.shape(targets))
        self._targets = np.add(targets, shifts)
        self._patience, self._within = patience, within
        self._index, self._since = 0, 0.0

    def offset(self, position: Array, time: float) -> Array:
        """From `position` to the target that is now due."""
        has_arrived = math.dist(position, self._targets[self._index]) <= self._within
        if has_arrived or time - self._since >= self._patience:
            self._index, self._since = (self._index + 1) % len(self._targets), time
        offset: Array = self._targets[self._index] - position
        return offset


def steer_site(
    seed: int,
    site: str,
    targets: Targets,
    speed: Positive,
    patience: Positive,
    scatter: NonNegative = 0.0,
) -> OfData:
    """For a site's velocity in the world: goes straight at each target, whatever lies between."""
    goals = Goals(targets, patience, scatter, seed, within=0.02)

    def controller(model: Any, data: Any) -> Any:
        offset = goals.offset(data.site_xpos[find(model, "site", site).id], data.time)
        return offset / max(math.hypot(*offset) / speed, _SLOWING_SECONDS)

    return controller


def travelled(site: str, distance: Positive, step: Positive) -> OfData:
    """Whether a site has covered `distance` metres. Shaking within `step` metres adds nothing."""
    mark: Array | None = None
    covered = 0.0

    def check(model: Any, data: Any) -> bool:
        nonlocal mark, covered
        position = data.site_xpos[find(model, "site", site).id].copy()
        if mark is None:
            mark = position
        elif (gone := math.dist(position, mark)) >= step:
            mark, covered = position, covered + gone
        return covered >= distance

    return check
