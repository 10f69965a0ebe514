"""The wrapper that users hold: it builds a filter for an environment, and keeps both in step."""

import dataclasses
from typing import Any, SupportsFloat, TypeVar

import gymnasium
import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.inputs import ToCtrl
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.safety_filter import SafetyFilter, parts_of
from zocbf_mujoco.gym.actions import EnvController, EnvMap, ToAction, action_limits
from zocbf_mujoco.gym.plant import Plant, find_plant
from zocbf_mujoco.gym.rehearsal import Rehearsal
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_REPORTED_ARRAYS = ("u", "h", "slack", "prediction_error")
_REPORTED_SCALARS = ("rollouts", "intervened", "mismatch")
"""Not the decision's seconds: an environment's info must repeat under a seed."""

Observation = TypeVar("Observation")


class SafetyWrapper(
    gymnasium.Wrapper[Observation, ArrayLike, Observation, Any],
    gymnasium.utils.RecordConstructorArgs,
):
    """Filters each action before the environment sees it.

    It follows an environment that edits its model, compiles a new one, or resets itself. After
    each step, it compares what the environment did with what was checked.

    Args:
        env: An environment with a MuJoCo `model` and `data`, and `dt`, its seconds per step; or
            one that holds such an environment as an attribute.
        barriers: A function h(x, u) that is >= 0 when safe, a list of them, or a dict by name.
        env_to_ctrl: What the environment itself does with an action. A function maps a batch of
            actions, in the action space's dtype, to actuator controls, (n, nu). Where the controls
            depend on the state or on earlier actions, give an `InnerController`; the wrapper keeps
            its memory in step. Default: the actions are the controls.
        penalty: This times the squared correction is taken from each reward; >= 0.
        **filter_keywords: Those of `SafetyFilter`, but for `inner`. The period and the action's
            type come from the environment, and the limits lie within its action space. `to_ctrl`
            maps the wrapper's actions, (m,), to the environment's. With `delay=1`, the wrapper
            holds each action back for a period.

    Attributes:
        safety: The filter. It is replaced when the environment's `dt` or action space changes.

    Raises:
        InputError: If `env` is no MuJoCo environment, it would change the action and there is no
            `env_to_ctrl`, or an argument is refused.
    """

    def __init__(
        self,
        env: gymnasium.Env[Observation, Any],
        barriers: Barriers,
        *,
        env_to_ctrl: ToCtrl | InnerController | None = None,
        penalty: float = 0.0,
        **filter_keywords: Any,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self,
            barriers=barriers,
            env_to_ctrl=env_to_ctrl,
            penalty=penalty,
            _disable_deepcopy=True,
            **filter_keywords,
        )
        plant = find_plant(env, may_change_actions=env_to_ctrl is not None)
        super().__init__(env)
        _check_keywords(env_to_ctrl, filter_keywords)
        self._barriers, self._env_to_ctrl, self._keywords = barriers, env_to_ctrl, filter_keywords
        self._penalty = checks.number("penalty", penalty)
        self._is_delayed = bool(filter_keywords.get("delay"))
        self._build_filter(plant)
        if filter_keywords.get("to_ctrl") is not None:
            low, high = (end.astype(self._space.dtype) for end in self.safety.limits)
            self.action_space = gymnasium.spaces.Box(low, high, dtype=low.dtype.type)
        self._rehearsal = Rehearsal(plant, env_to_ctrl)
        self._last_u: Array | None = None
        self._time: float | None = None
        """When the last step ended; None at the start of an episode."""
        self._is_over = False
        """Whether the last step ended an episode, so that the next may be a reset."""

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
            action: The input that the agent asks for, (m,), in the units of the action space.

        Returns:
            The environment's observation, reward less the penalty, terminated, truncated and info.
            `info["zocbf"]` holds the `Decision`'s `status`, as a string; `u`, (m,); `h`, `slack`
            and `prediction_error`, each (k,) in the barriers' units; `rollouts`, `intervened` and
            `mismatch`. It also holds `correction`, the weighted distance from `action` to `u`, and
            `deviated`: whether the step ended elsewhere than was checked. The first such step
            gives a `ZocbfWarning`.

        Raises:
            InputError: If the action or the state is not finite, or the environment applied
                anything but the checked controls for one period.
        """
        plant = self._plant()
        if self._time is not None and plant.data.time < self._time:
            self._begin_episode()
        self._follow(plant)
        if self._is_delayed and self._last_u is None:
            self._last_u = self._first_input(plant.data)
        decision = self.safety.filter(plant.data, action)
        report = _report(decision) | {"correction": self._correction(action, decision)}
        u = self._last_u if self._is_delayed and self._last_u is not None else decision.u
        self._last_u, before, was_over = decision.u, plant.data.time, self._is_over
        self._rehearsal.run(self.safety, plant, decision)

        observation, reward, terminated, truncated, info = self.env.step(self._env_action(u))

        after, is_over = self._plant().data, bool(terminated or truncated)
        has_restarted = after is not plant.data or after.time <= before
        if has_restarted:
            self._begin_episode()
            if not is_over:
                self._rehearsal.require_no_step(after)
            # Anywhere but at an episode's end, a clock that goes back would hide what was applied.
            deviated = not (is_over or was_over)
        else:
            self._time = after.time
            self._rehearsal.require_applied(after, after.time - before)
            deviated = not self._rehearsal.ends_at(after)
        self._is_over = is_over
        if deviated:
            self._rehearsal.warn_of_deviation()
        # A step that only resets has no use for its action.
        if self._penalty and not (has_restarted and was_over):
            reward = float(reward) - self._penalty * report["correction"] ** 2
        report["deviated"] = deviated
        return observation, reward, terminated, truncated, {**info, "zocbf": report}

    def _plant(self) -> Plant:
        return find_plant(self.env, may_change_actions=self._env_to_ctrl is not None)

    def _build_filter(self, plant: Plant) -> None:
        model, space, stated = plant.model, self.env.action_space, self._env_to_ctrl
        if not isinstance(space, gymnasium.spaces.Box) or len(space.shape) != 1:
            raise InputError(f"the actions must be vectors in a Box, but their space is {space}.")
        if stated is None and space.shape != (model.nu,):
            raise InputError(
                f"the environment's actions have shape {space.shape}, but its controls "
                f"{(model.nu,)}. State what it does with an action: env_to_ctrl=..."
            )
        # One thread, because vector environments already use the cores.
        options: dict[str, Any] = {"threads": 1, "period": plant.dt, "dtype": space.dtype}
        options |= self._keywords
        self._to_action = to_action = ToAction(options.pop("to_ctrl", None), space)
        if to_action.to_ctrl is None:
            options["limits"] = action_limits(
                space, options.get("limits"), None if stated else model
            )
        if isinstance(stated, InnerController):
            law = EnvController(to_action, stated.function)
            options["inner"] = dataclasses.replace(stated, function=law)
        elif stated is not None:
            options["to_ctrl"] = EnvMap(to_action, stated, model.nu)
        elif to_action.to_ctrl is not None:
            options["to_ctrl"] = to_action
        self.safety = SafetyFilter(model, self._barriers, **options)
        self._model, self._space = model, space

    def _follow(self, plant: Plant) -> None:
        """Fit the filter to the environment as it is now. Edits in place it notices by itself."""
        space = self.env.action_space
        if plant.dt != self.safety.period or not (space is self._space or space == self._space):
            memory = parts_of(self.safety).memory.saved()
            self._build_filter(plant)
            self.safety.reset(self._last_u)
            parts_of(self.safety).memory.restore(memory)
        elif plant.model is not self._model:
            self.safety.reload_model(plant.model)
            self._model = plant.model

    def _begin_episode(self) -> None:
        self.safety.reset()
        self._last_u = self._time = None
        self._is_over = False

    def _first_input(self, data: mujoco.MjData) -> Array:
        """What acts while an episode's first action is held back. The filter is told of it."""
        parts = parts_of(self.safety)
        u = np.zeros(parts.inputs.size)
        if parts.controls.is_identity:
            # A reset leaves ctrl at zero, which would pull position servos out of their pose.
            u = parts.controls.initial_input(data, is_rate_limited=True, is_in_flight=False)
        u = parts.inputs.snap(u, *self.safety.limits)
        self.safety.reset(u)
        return u

    def _correction(self, action: ArrayLike, decision: Decision) -> float:
        if decision.status is Status.NOMINAL:
            return 0.0  # Rounding to the action space's dtype is no correction.
        inputs = parts_of(self.safety).inputs
        return float(inputs.distance(checks.vector("action", action, inputs.size), decision.u))

    def _env_action(self, u: Array) -> Any:
        if self._env_to_ctrl is None:
            return parts_of(self.safety).controls.of(u).astype(self._space.dtype)
        return self._to_action(u[None])[0]


def _report(decision: Decision) -> dict[str, Any]:
    arrays = {name: getattr(decision, name).copy() for name in _REPORTED_ARRAYS}
    scalars = {name: getattr(decision, name) for name in _REPORTED_SCALARS}
    return {"status": decision.status.value} | arrays | scalars


def _check_keywords(env_to_ctrl: object, keywords: dict[str, Any]) -> None:
    if keywords.keys() & {"period", "dtype"}:
        raise InputError("the period and the dtype come from the environment. Leave them out.")
    if keywords.get("inner") is not None:
        raise InputError(
            "the wrapper cannot run an inner controller within the environment's step. Let the "
            "environment run it, and state that as env_to_ctrl=InnerController(...)."
        )
    if keywords.get("to_ctrl") is not None:
        checks.function("to_ctrl", keywords["to_ctrl"], "of a batch of inputs")
    if env_to_ctrl is not None and not isinstance(env_to_ctrl, InnerController):
        checks.function("env_to_ctrl", env_to_ctrl, "of a batch of actions, or an InnerController")
