"""A safety filter around any of Gymnasium's MuJoCo environments."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, SupportsFloat, TypeVar, cast

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.controllers.inputs import Limits, ToCtrl, input_box
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.decision import Decision
from zocbf_mujoco.filter.safety_filter import SafetyFilter, parts_of
from zocbf_mujoco.filter.settings import overlap
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.validation import unwrapped
from zocbf_mujoco.utils import checks, extras
from zocbf_mujoco.utils.checks import Array

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = extras.require("gymnasium", "gym", "zocbf_mujoco.gym")

__all__ = ["SafetyWrapper"]

_REPORTED_ARRAYS = ("u", "h", "slack", "prediction_error")
_REPORTED_SCALARS = ("rollouts", "intervened", "mismatch")
"""Not the decision's seconds: an environment's info must repeat under a seed."""
_CLOCK_ROUNDING = 1e-6

Observation = TypeVar("Observation")


class _MujocoEnv(Protocol):
    """What the wrapper reads of the innermost environment."""

    model: mujoco.MjModel
    data: mujoco.MjData
    dt: float
    action_space: gymnasium.spaces.Box


class SafetyWrapper(
    gymnasium.Wrapper[Observation, ArrayLike, Observation, Any],
    gymnasium.utils.RecordConstructorArgs,
):
    """Filters each action before the environment sees it.

    It follows an environment that edits its model, compiles a new one, or resets itself.

    Args:
        env: An environment with a MuJoCo `model` and `data`, and `dt`, its seconds per step. Its
            actions are actuator controls, (nu,).
        barriers: A function h(x, u) that is >= 0 when safe, a list of them, or a dict by name.
        **filter_keywords: Those of `SafetyFilter`. The period and the action's type come from the
            environment, and the limits lie within its action space. With `to_ctrl`, actions are
            its inputs, (m,). With `delay=1`, the wrapper holds each action back for a period.

    Attributes:
        safety: The filter. It is replaced when the environment's `dt` or action space changes.

    Raises:
        InputError: If `env` is no MuJoCo environment, a wrapper inside it would change the action,
            or the filter refuses an argument.
    """

    def __init__(
        self, env: gymnasium.Env[Observation, Any], barriers: Barriers, **filter_keywords: Any
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, barriers=barriers, _disable_deepcopy=True, **filter_keywords
        )
        base = _mujoco_env(env)
        super().__init__(env)
        if filter_keywords.keys() & {"period", "dtype"}:
            raise InputError("the period and the dtype come from the environment. Leave them out.")
        self._barriers, self._keywords = barriers, filter_keywords
        self._is_delayed = bool(filter_keywords.get("delay"))
        self._build_filter(base)
        if filter_keywords.get("to_ctrl") is not None:
            low, high = (end.astype(self._space.dtype) for end in self.safety.limits)
            self.action_space = gymnasium.spaces.Box(low, high, dtype=low.dtype.type)
        self._last_u: Array | None = None
        self._waiting: Array | None = None
        """The controls that are held back for a period."""
        self._time: float | None = None
        """When the last step ended; None at the start of an episode."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Reset the environment, and the filter with it.

        Args:
            seed: Passed on to the environment.
            options: Passed on to the environment.

        Returns:
            The environment's observation and info.
        """
        self._begin_episode()
        return self.env.reset(seed=seed, options=options)

    def step(
        self, action: ArrayLike
    ) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        """Filter `action`, and step the environment with the result.

        Args:
            action: The input that the agent asks for, (m,), in the actuators' units or those of
                `to_ctrl`'s inputs.

        Returns:
            The environment's observation, reward, terminated, truncated and info. `info["zocbf"]`
            holds the `Decision`'s `status`, as a string; `u`, (m,); `h`, `slack` and
            `prediction_error`, each (k,) in the barriers' units; `rollouts`, `intervened` and
            `mismatch`.

        Raises:
            InputError: If the action or the state is not finite, or the environment applied
                anything but the checked action for one period.
        """
        base = _mujoco_env(self.env)
        data = unwrapped(base.data)
        if self._time is not None and data.time < self._time:
            self._begin_episode()
        self._follow(base)
        before = data.time
        if self._is_delayed and self._waiting is None:
            self._waiting = self._first_ctrl(data)
        decision = self.safety.filter(data, action)
        ctrl, self._last_u = decision.ctrl, decision.u
        if self._waiting is not None:
            ctrl, self._waiting = self._waiting, ctrl
        applied = ctrl.astype(self._space.dtype)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        after = unwrapped(base.data)
        self._time = after.time
        if after is not data or after.time <= before:
            self._require_no_step(after, ctrl, is_over=terminated or truncated)
            self._begin_episode()
        else:
            self._require_applied(after, ctrl, after.time - before)
        return observation, reward, terminated, truncated, {**info, "zocbf": _report(decision)}

    def _build_filter(self, base: _MujocoEnv) -> None:
        model, space = unwrapped(base.model), base.action_space
        # One thread, because vector environments already use the cores.
        options: dict[str, Any] = {"threads": 1, "period": base.dt, "dtype": space.dtype}
        options |= self._keywords
        if options.get("to_ctrl") is not None:
            checks.function("to_ctrl", options["to_ctrl"], "of a batch of inputs")
            options["to_ctrl"] = _IntoSpace(options["to_ctrl"], space)
        elif space.shape == (model.nu,):
            options["limits"] = _limits(model, space, options.get("limits"))
        self.safety = SafetyFilter(model, self._barriers, **options)
        self._model, self._space = model, space

    def _follow(self, base: _MujocoEnv) -> None:
        """Fit the filter to the environment as it is now. Edits in place it notices by itself."""
        model, space = unwrapped(base.model), base.action_space
        if base.dt != self.safety.period or not (space is self._space or space == self._space):
            self._build_filter(base)
            self.safety.reset(self._last_u)
        elif model is not self._model:
            self.safety.reload_model(model)
            self._model = model

    def _begin_episode(self) -> None:
        self.safety.reset()
        self._last_u = self._waiting = self._time = None

    def _first_ctrl(self, data: mujoco.MjData) -> Array:
        """What acts while an episode's first action is held back. The filter is told of it."""
        parts = parts_of(self.safety)
        u = np.zeros(parts.inputs.size)
        if parts.controls.is_identity:
            # A reset leaves ctrl at zero, which would pull position servos out of their pose.
            u = parts.controls.initial_input(data, is_rate_limited=True, is_in_flight=False)
        u = parts.inputs.snap(u, *self.safety.limits)
        self.safety.reset(u)
        return parts.controls.of(u)

    def _require_no_step(self, data: mujoco.MjData, ctrl: Array, *, is_over: bool) -> None:
        """After the environment has reset itself within a step."""
        is_one_step = abs(data.time - self.safety.period) < _CLOCK_ROUNDING
        if not is_over and is_one_step and np.array_equal(data.ctrl, ctrl):
            raise InputError(
                "the environment reset itself and then applied the action, which was checked for "
                "the state before. Call reset() when an episode ends."
            )

    def _require_applied(self, data: mujoco.MjData, ctrl: Array, seconds: float) -> None:
        period = self.safety.period
        if not np.array_equal(data.ctrl, ctrl) or abs(seconds - period) > _CLOCK_ROUNDING:
            raise InputError(
                f"the environment applied {data.ctrl} for {seconds:g} s, but {ctrl} for "
                f"{period:g} s was checked. Put SafetyWrapper directly around it."
            )


def _report(decision: Decision) -> dict[str, Any]:
    arrays = {name: getattr(decision, name).copy() for name in _REPORTED_ARRAYS}
    scalars = {name: getattr(decision, name) for name in _REPORTED_SCALARS}
    return {"status": decision.status.value} | arrays | scalars


@dataclass(frozen=True)
class _IntoSpace:
    """The user's `to_ctrl`, kept to the actions that the environment accepts."""

    to_ctrl: ToCtrl
    space: gymnasium.spaces.Box

    def __call__(self, u: Array) -> ArrayLike:
        ctrl = self.to_ctrl(u)
        if np.shape(ctrl)[1:] != self.space.shape:
            return ctrl  # The filter names that mistake.
        return np.clip(np.asarray(ctrl, self.space.dtype), self.space.low, self.space.high)


def _limits(
    model: mujoco.MjModel, space: gymnasium.spaces.Box, limits: Limits | None
) -> tuple[Array, Array] | None:
    """`limits` within the action space. None leaves it to the filter to ask for them."""
    # Gymnasium gives an actuator with no ctrlrange the range (0, 0).
    is_stated = (space.low != 0) | (space.high != 0)
    actions = np.where(is_stated, space.low, -np.inf), np.where(is_stated, space.high, np.inf)
    if limits is not None:
        return overlap(input_box(limits, model.nu), actions, "the action space")
    # The filter cuts these to the ctrlrange of each model that it is given.
    low, high = np.where(np.isfinite(actions), actions, control_range(model))
    return (low, high) if np.isfinite([low, high]).all() else None


def _mujoco_env(env: object) -> _MujocoEnv:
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
    return cast(_MujocoEnv, layer)
