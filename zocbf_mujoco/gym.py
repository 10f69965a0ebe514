"""A safety filter around any of Gymnasium's MuJoCo environments."""

from typing import TYPE_CHECKING, Any

import numpy as np

from zocbf_mujoco import extras
from zocbf_mujoco.barrier_set import Barriers
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter import SafetyFilter

if TYPE_CHECKING:
    import gymnasium
else:
    gymnasium = extras.require("gymnasium", "gym", "zocbf_mujoco.gym")

__all__ = ["SafetyWrapper"]


class SafetyWrapper(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Filters each action before the environment sees it.

    The keywords are those of `SafetyFilter`, which is `self.safety`. The period, the limits and
    the action's type come from the environment. `info["zocbf"]` holds the decision's `status`,
    `u`, `h`, `slack` and `rollouts`.
    """

    def __init__(self, env: Any, barriers: Barriers, **filter_keywords: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, barriers=barriers, _disable_deepcopy=True, **filter_keywords
        )
        super().__init__(env)
        self._base = base = _mujoco_env(env)
        space = base.action_space
        if filter_keywords.keys() & {"period", "dtype"}:
            raise InputError("the period and the dtype come from the environment. Leave them out.")
        # One thread, because vector environments already use the cores.
        options = {"threads": 1, "period": base.dt, "dtype": space.dtype} | filter_keywords
        to_ctrl = options.get("to_ctrl")
        if to_ctrl is not None:
            options["to_ctrl"] = lambda u: np.asarray(to_ctrl(u), space.dtype)
        self.safety = SafetyFilter(base.model, barriers, **options)
        if to_ctrl is not None:
            inputs = self.safety._parts.inputs
            low, high = inputs.low.astype(space.dtype), inputs.high.astype(space.dtype)
            self.action_space = gymnasium.spaces.Box(low, high, dtype=space.dtype)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.safety.reset()
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        data = self._base.data
        decision, before = self.safety.filter(data, action), data.time
        *result, info = self.env.step(decision.ctrl.astype(self._base.action_space.dtype))
        elapsed = data.time - before
        # An inner wrapper that resets by itself has taken no step.
        if data.time and not (
            np.array_equal(data.ctrl, decision.ctrl) and abs(elapsed - self.safety.period) < 1e-6
        ):
            raise InputError(
                f"the environment applied {data.ctrl} for {elapsed:g} s, but {decision.ctrl} for "
                f"{self.safety.period:g} s was checked. Put SafetyWrapper directly around it."
            )
        # Not the decision's seconds: an environment's info must repeat under a seed.
        report = {name: getattr(decision, name).copy() for name in ("u", "h", "slack")}
        report |= {"status": decision.status.value, "rollouts": decision.rollouts}
        return *result, {**info, "zocbf": report}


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
