"""The way from the filter's inputs, through an environment's actions, to `ctrl`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.controllers.inputs import Limits, ToCtrl, input_box
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.settings import overlap
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils.checks import Array


@dataclass(frozen=True)
class ToAction:
    """From the filter's inputs to actions, exactly as the environment receives them."""

    to_ctrl: ToCtrl | None
    space: gymnasium.spaces.Box

    def __call__(self, u: Array) -> Any:
        """The environment's action for each input."""
        if self.to_ctrl is None:
            return u.astype(self.space.dtype)
        actions = _batch("to_ctrl", self.to_ctrl(u), (len(u), *self.space.shape))
        return np.clip(np.asarray(actions, self.space.dtype), self.space.low, self.space.high)


@dataclass(frozen=True)
class EnvMap:
    """An `env_to_ctrl` that is a function, on the filter's inputs."""

    to_action: ToAction
    function: ToCtrl
    controls: int

    def __call__(self, u: Array) -> ArrayLike:
        """The controls for each input."""
        return _batch("env_to_ctrl", self.function(self.to_action(u)), (len(u), self.controls))


@dataclass(frozen=True)
class EnvController:
    """The function of an `env_to_ctrl` that is an `InnerController`, on the filter's inputs."""

    to_action: ToAction
    function: Callable[[States, Array, Array], Any]

    def __call__(self, x: States, u: Array, memory: Array) -> Any:
        """The controls and the next memory for each input."""
        return self.function(x, self.to_action(u), memory)


def _batch(name: str, result: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
    if np.shape(result) != shape:
        found = "None" if result is None else np.shape(result)
        raise InputError(f"{name} must return shape {shape} for this batch, but returned {found}.")
    return result


def action_limits(
    space: gymnasium.spaces.Box, limits: Limits | None, model: mujoco.MjModel | None
) -> tuple[Array, Array] | None:
    """`limits` within the action space. `model` is given where the actions are its controls.

    None leaves it to the filter to ask for them.
    """
    # Gymnasium gives an actuator with no ctrlrange the range (0, 0).
    is_stated = (space.low != 0) | (space.high != 0)
    actions = np.where(is_stated, space.low, -np.inf), np.where(is_stated, space.high, np.inf)
    if limits is not None:
        return overlap(input_box(limits, len(is_stated)), actions, "the action space")
    if model is None:
        if not np.isfinite(actions).all():
            raise InputError("the action space has no bounds. Give limits=(low, high).")
        return actions
    # The filter cuts these to the ctrlrange of each model that it is given.
    low, high = np.where(np.isfinite(actions), actions, control_range(model))
    return (low, high) if np.isfinite([low, high]).all() else None
