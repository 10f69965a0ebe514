"""A safety filter around any of Gymnasium's MuJoCo environments."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.controllers.inputs import ToCtrl, input_box
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.safety_filter import SafetyFilter
from zocbf_mujoco.filter.settings import overlap
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.validation import unwrapped
from zocbf_mujoco.utils import extras
from zocbf_mujoco.utils.checks import Array

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = extras.require("gymnasium", "gym", "zocbf_mujoco.gym")

__all__ = ["SafetyWrapper"]


class SafetyWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment sees it.

    `info["zocbf"]` holds the decision's `status`, `u`, `h`, `slack` and `rollouts`.

    Args:
        env: An environment with a MuJoCo `model`, `data` and `dt`.
        barriers: As for `SafetyFilter`.
        **filter_keywords: Those of `SafetyFilter`, which is `self.safety`. The period and the
            action's type come from the environment, and the limits lie within its action space.
            With `delay=1`, the wrapper holds each action back for a period.

    Raises:
        InputError: If anything but the checked action would be applied.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], barriers: Barriers, **filter_keywords: Any
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, barriers=barriers, _disable_deepcopy=True, **filter_keywords
        )
        super().__init__(env)
        base = _mujoco_env(env)
        self._model, space = unwrapped(base.model), base.action_space
        if filter_keywords.keys() & {"period", "dtype"}:
            raise InputError("the period and the dtype come from the environment. Leave them out.")
        # One thread, because vector environments already use the cores.
        options = {"threads": 1, "period": base.dt, "dtype": space.dtype} | filter_keywords
        to_ctrl = options.get("to_ctrl")
        if to_ctrl is not None:
            options["to_ctrl"] = _IntoSpace(to_ctrl, space)
        elif space.shape == (self._model.nu,):
            options["limits"] = _limits(self._model, space, options.get("limits"))
        self.safety = SafetyFilter(self._model, barriers, **options)
        if to_ctrl is not None:
            low, high = (end.astype(space.dtype) for end in self.safety.limits)
            self.action_space = gymnasium.spaces.Box(low, high, dtype=space.dtype)
        self._is_delayed, self._to_ctrl = bool(options.get("delay")), options.get("to_ctrl")
        self._waiting: Array | None = None
        self._time: float | None = None
        """When the last step ended; None at the start of an episode."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the environment, and the filter with it."""
        self._begin_episode()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        """Filter `action`, and step the environment with the result."""
        base = _mujoco_env(self.env)
        model, data = unwrapped(base.model), unwrapped(base.data)
        if model is not self._model:
            self.safety.reload_model(model)
            self._model = model
        if self._time is not None and data.time < self._time:
            self._begin_episode()
        before, dtype = data.time, base.action_space.dtype
        if self._is_delayed and self._waiting is None:
            self._waiting = self._first_ctrl(data, dtype)
        decision = self.safety.filter(data, action)
        ctrl = decision.ctrl
        if self._waiting is not None:
            ctrl, self._waiting = self._waiting, ctrl
        observation, reward, terminated, truncated, info = self.env.step(ctrl.astype(dtype))
        after = unwrapped(base.data)
        self._time = after.time
        if after is not data or after.time <= before:
            self._require_no_step(after, ctrl, is_over=terminated or truncated)
            self._begin_episode()
        else:
            self._require_applied(after, ctrl, after.time - before)
        # Not the decision's seconds: an environment's info must repeat under a seed.
        report = {name: getattr(decision, name).copy() for name in ("u", "h", "slack")}
        report |= {"status": decision.status.value, "rollouts": decision.rollouts}
        return observation, reward, terminated, truncated, {**info, "zocbf": report}

    def _begin_episode(self) -> None:
        self.safety.reset()
        self._waiting = self._time = None

    def _first_ctrl(self, data: Any, dtype: Any) -> Array:
        """What acts while an episode's first action is held back. The filter is told of it."""
        low, high = self.safety.limits
        u = np.clip(data.ctrl if self._to_ctrl is None else 0.0, low, high).astype(dtype)
        self.safety.reset(u)
        return np.array(u if self._to_ctrl is None else self._to_ctrl(u[None])[0], float)

    def _require_no_step(self, data: Any, ctrl: Array, *, is_over: bool) -> None:
        """After the environment has reset itself within a step."""
        is_one_step = abs(data.time - self.safety.period) < _CLOCK_ROUNDING
        if not is_over and is_one_step and np.array_equal(data.ctrl, ctrl):
            raise InputError(
                "the environment reset itself and then applied the action, which was checked for "
                "the state before. Call reset() when an episode ends."
            )

    def _require_applied(self, data: Any, ctrl: Array, seconds: float) -> None:
        period = self.safety.period
        if not np.array_equal(data.ctrl, ctrl) or abs(seconds - period) > _CLOCK_ROUNDING:
            raise InputError(
                f"the environment applied {data.ctrl} for {seconds:g} s, but {ctrl} for "
                f"{period:g} s was checked. Put SafetyWrapper directly around it."
            )


_CLOCK_ROUNDING = 1e-6


@dataclass(frozen=True)
class _IntoSpace:
    """The user's `to_ctrl`, kept to the actions that the environment accepts."""

    to_ctrl: ToCtrl
    space: Any

    def __call__(self, u: Array) -> Any:
        ctrl = self.to_ctrl(u)
        if np.shape(ctrl)[1:] != self.space.shape:
            return ctrl  # The filter names that mistake.
        return np.clip(np.asarray(ctrl, self.space.dtype), self.space.low, self.space.high)


def _limits(model: Any, space: Any, limits: Any) -> tuple[Array, Array] | None:
    box = control_range(model) if limits is None else input_box(limits, model.nu)
    # Gymnasium gives an actuator with no ctrlrange the range (0, 0).
    is_stated = (space.low != 0) | (space.high != 0)
    actions = np.where(is_stated, space.low, -np.inf), np.where(is_stated, space.high, np.inf)
    low, high = overlap(box, actions, "the action space")
    return (low, high) if np.isfinite([low, high]).all() else None


def _mujoco_env(env: Any) -> Any:
    layer = env
    while isinstance(layer, gymnasium.Wrapper):
        if isinstance(layer, gymnasium.ActionWrapper):
            raise InputError(
                f"{type(layer).__name__} would change the action after it was checked. "
                "Put it outside SafetyWrapper."
            )
        layer = layer.env
    if not all(hasattr(layer, name) for name in ("model", "data", "dt")):
        raise InputError(
            f"{type(layer).__name__} is not a MujocoEnv. In a vector environment, wrap each one."
        )
    return layer
