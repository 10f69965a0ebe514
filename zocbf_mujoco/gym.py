"""A safety filter around any of Gymnasium's MuJoCo environments."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsFloat, TypeVar

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.inputs import Limits, ToCtrl, input_box
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.safety_filter import SafetyFilter, parts_of
from zocbf_mujoco.filter.settings import overlap
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.fields import INTEGRATION, state_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States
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
_CTRL_ROUNDING = 1e-3
"""Of 1 + |ctrl|. A controller's gain magnifies the rounding of a float32 action this far."""
_STATE_ROUNDING = 1e-6
"""Of 1 + |value|: single precision."""

Observation = TypeVar("Observation")


class _Plant(NamedTuple):
    """The simulation inside an environment, and its seconds per action."""

    model: mujoco.MjModel
    data: mujoco.MjData
    dt: float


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
        plant = _find_plant(env, may_change_actions=env_to_ctrl is not None)
        super().__init__(env)
        _check_keywords(env_to_ctrl, filter_keywords)
        self._barriers, self._env_to_ctrl, self._keywords = barriers, env_to_ctrl, filter_keywords
        self._penalty = checks.number("penalty", penalty)
        self._is_delayed = bool(filter_keywords.get("delay"))
        self._build_filter(plant)
        if filter_keywords.get("to_ctrl") is not None:
            low, high = (end.astype(self._space.dtype) for end in self.safety.limits)
            self.action_space = gymnasium.spaces.Box(low, high, dtype=low.dtype.type)
        self._expected = mujoco.MjData(plant.model)
        """Where the checked input leads."""
        self._has_warned = False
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
        self._rehearse(plant, decision)

        observation, reward, terminated, truncated, info = self.env.step(self._env_action(u))

        after, is_over = self._plant().data, bool(terminated or truncated)
        has_restarted = after is not plant.data or after.time <= before
        if has_restarted:
            self._begin_episode()
            if not is_over:
                self._require_no_step(after)
            # Anywhere but at an episode's end, a clock that goes back would hide what was applied.
            deviated = not (is_over or was_over)
        else:
            self._time = after.time
            self._require_applied(after, after.time - before)
            deviated = not _agree(_motion(after), _motion(self._expected), _STATE_ROUNDING)
        self._is_over = is_over
        if deviated:
            self._warn_of_deviation()
        # A step that only resets has no use for its action.
        if self._penalty and not (has_restarted and was_over):
            reward = float(reward) - self._penalty * report["correction"] ** 2
        report["deviated"] = deviated
        return observation, reward, terminated, truncated, {**info, "zocbf": report}

    def _plant(self) -> _Plant:
        return _find_plant(self.env, may_change_actions=self._env_to_ctrl is not None)

    def _build_filter(self, plant: _Plant) -> None:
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
        self._to_action = to_action = _ToAction(options.pop("to_ctrl", None), space)
        if to_action.to_ctrl is None:
            options["limits"] = _limits(space, options.get("limits"), None if stated else model)
        if isinstance(stated, InnerController):
            law = _EnvController(to_action, stated.function)
            options["inner"] = dataclasses.replace(stated, function=law)
        elif stated is not None:
            options["to_ctrl"] = _EnvMap(to_action, stated, model.nu)
        elif to_action.to_ctrl is not None:
            options["to_ctrl"] = to_action
        self.safety = SafetyFilter(model, self._barriers, **options)
        self._model, self._space = model, space

    def _follow(self, plant: _Plant) -> None:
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

    def _rehearse(self, plant: _Plant, decision: Decision) -> None:
        """Step a copy of the plant as the filter expects. That also moves the memory on."""
        model = plant.model
        if self._expected.model is not model:
            self._expected = mujoco.MjData(model)
        mujoco.mj_setState(model, self._expected, state_of(model, plant.data), INTEGRATION)
        with quiet_mujoco:
            self.safety.step(self._expected, decision)

    def _has_checked_ctrl(self, data: mujoco.MjData) -> bool:
        ctrl, checked = data.ctrl, self._expected.ctrl
        if ctrl.tolist() == checked.tolist():
            return True
        if ctrl.shape != checked.shape:
            return False
        low, high = control_range(self._model)
        rounding = 0.0 if self._env_to_ctrl is None else _CTRL_ROUNDING
        return _agree(np.clip(ctrl, low, high), np.clip(checked, low, high), rounding)

    def _require_no_step(self, data: mujoco.MjData) -> None:
        """After the environment has reset itself within a step."""
        is_one_step = abs(data.time - self.safety.period) < _CLOCK_ROUNDING
        # A controller's output at the new state is not the one that was rehearsed.
        has_controller = isinstance(self._env_to_ctrl, InnerController)
        if is_one_step and (has_controller or self._has_checked_ctrl(data)):
            raise InputError(
                "the environment reset itself and then applied the action, which was checked for "
                "the state before. Call reset() when an episode ends."
            )

    def _require_applied(self, data: mujoco.MjData, seconds: float) -> None:
        period = self.safety.period
        if abs(seconds - period) > _CLOCK_ROUNDING:
            raise InputError(
                f"the environment applied the action for {seconds:g} s, but {period:g} s was "
                "checked. Its dt must be its seconds per step, and a wrapper that repeats actions "
                "goes outside SafetyWrapper."
            )
        if not self._has_checked_ctrl(data):
            remedy = "Make env_to_ctrl do exactly what the environment does."
            if self._env_to_ctrl is None:
                remedy = (
                    "State what it does with an action as env_to_ctrl, or put the wrapper that "
                    "changes actions outside SafetyWrapper."
                )
            raise InputError(
                f"the environment applied the controls {data.ctrl}, but {self._expected.ctrl} was "
                f"checked. {remedy}"
            )

    def _warn_of_deviation(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                "the environment's step did not end where the checked action leads, so the status "
                "does not vouch for it. If it varies the controls within a step, state that as "
                "env_to_ctrl=InnerController(...). If it applies forces or edits the state, give "
                'the filter a margin for that. info["zocbf"]["deviated"] marks each such step.'
            )


def _report(decision: Decision) -> dict[str, Any]:
    arrays = {name: getattr(decision, name).copy() for name in _REPORTED_ARRAYS}
    scalars = {name: getattr(decision, name) for name in _REPORTED_SCALARS}
    return {"status": decision.status.value} | arrays | scalars


def _motion(data: mujoco.MjData) -> Array:
    """What the actions of a step leave behind, even if `ctrl` has been set back."""
    return np.concatenate([data.qpos, data.qvel, data.act])


def _agree(values: Array, expected: Array, rounding: float) -> bool:
    return bool((abs(values - expected) <= rounding * (1 + abs(expected))).all())


@dataclass(frozen=True)
class _ToAction:
    """From the filter's inputs to actions, exactly as the environment receives them."""

    to_ctrl: ToCtrl | None
    space: gymnasium.spaces.Box

    def __call__(self, u: Array) -> Any:
        if self.to_ctrl is None:
            return u.astype(self.space.dtype)
        actions = _batch("to_ctrl", self.to_ctrl(u), (len(u), *self.space.shape))
        return np.clip(np.asarray(actions, self.space.dtype), self.space.low, self.space.high)


@dataclass(frozen=True)
class _EnvMap:
    """An `env_to_ctrl` that is a function, on the filter's inputs."""

    to_action: _ToAction
    function: ToCtrl
    controls: int

    def __call__(self, u: Array) -> ArrayLike:
        return _batch("env_to_ctrl", self.function(self.to_action(u)), (len(u), self.controls))


@dataclass(frozen=True)
class _EnvController:
    """The function of an `env_to_ctrl` that is an `InnerController`, on the filter's inputs."""

    to_action: _ToAction
    function: Callable[[States, Array, Array], Any]

    def __call__(self, x: States, u: Array, memory: Array) -> Any:
        return self.function(x, self.to_action(u), memory)


def _batch(name: str, result: ArrayLike, shape: tuple[int, ...]) -> ArrayLike:
    if np.shape(result) != shape:
        found = "None" if result is None else np.shape(result)
        raise InputError(f"{name} must return shape {shape} for this batch, but returned {found}.")
    return result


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


def _limits(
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


def _find_plant(env: object, *, may_change_actions: bool) -> _Plant:
    """Looked up at every step, since an environment may replace any part of it."""
    plants = _plants_in(env, may_change_actions, seen=set())
    if len(plants) == 1:
        return plants[0]
    name = type(getattr(env, "unwrapped", env)).__name__
    if plants:
        raise InputError(
            f"{name} holds {len(plants)} MuJoCo environments. Give it the model, data and dt of "
            "the one that its actions drive."
        )
    raise InputError(
        f"{name} is not a MujocoEnv, and holds none. In a vector environment, wrap each one."
    )


def _plants_in(env: Any, may_change_actions: bool, seen: set[int]) -> list[_Plant]:
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.ActionWrapper) and not may_change_actions:
            raise InputError(
                f"{type(env).__name__} would change the action after it was checked. "
                "Put it outside SafetyWrapper, or state what it does as env_to_ctrl."
            )
        env = env.env
    if id(env) in seen:
        return []
    seen.add(id(env))
    data, dt = unwrapped(getattr(env, "data", None)), getattr(env, "dt", None)
    has_data = isinstance(data, mujoco.MjData)
    if has_data and dt is not None and hasattr(env, "model"):
        return [_Plant(unwrapped(env.model), data, dt)]
    held = [
        each for each in getattr(env, "__dict__", {}).values() if isinstance(each, gymnasium.Env)
    ]
    plants = [plant for each in held for plant in _plants_in(each, may_change_actions, seen)]
    # What the outer environment says of itself comes first: it may repeat each action.
    return [
        plant if dt is None else plant._replace(dt=dt)
        for plant in plants
        if plant.data is data or not has_data
    ]
