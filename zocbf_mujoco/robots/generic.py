"""Controllers and outcome checks for any robot. Each returns a function of (model, data)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.annotations import Numbers, Positive, Real, Vector3

OfData = Callable[[Any, Any], Any]


def constant(inputs: InputSet, input: Numbers) -> OfData:
    """The same input in every period."""
    u = checks.vector("input", input, inputs.size, broadcast=True)
    return lambda model, data: u


def random_inputs(inputs: InputSet, seed: int, hold: Positive = 0.5, scale: Real = 1.0) -> OfData:
    """A new uniform input every `hold` seconds, from the middle `scale` of the limits."""
    middle, half = (inputs.high + inputs.low) / 2, (inputs.high - inputs.low) / 2

    def controller(model: Any, data: Any) -> Any:
        random = np.random.default_rng([seed, int(data.time / hold + 1e-9)])
        return middle + scale * half * random.uniform(-1, 1, inputs.size)

    return controller


def joint_near(joint: str, position: Real, within: Positive) -> OfData:
    """Whether a hinge or slide is `within` of `position`."""
    return lambda model, data: (
        abs(data.qpos[find(model, "joint", joint).qposadr[0]] - position) <= within
    )


def site_near(site: str, position: Vector3, within: Positive) -> OfData:
    """Whether a site is `within` metres of `position`."""
    return lambda model, data: (
        np.linalg.norm(data.site_xpos[find(model, "site", site).id] - position) <= within
    )
