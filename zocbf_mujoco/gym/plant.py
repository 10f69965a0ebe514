"""Finds the simulation inside an environment, through wrappers and nested environments."""

from typing import Any, NamedTuple

import gymnasium
import mujoco

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.validation import unwrapped


class Plant(NamedTuple):
    """The simulation inside an environment, and its seconds per action."""

    model: mujoco.MjModel
    data: mujoco.MjData
    dt: float


def find_plant(env: object, *, may_change_actions: bool) -> Plant:
    """The one simulation in `env`. Ask at every step: an environment may replace any part of it."""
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


def _plants_in(env: Any, may_change_actions: bool, seen: set[int]) -> list[Plant]:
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
        return [Plant(unwrapped(env.model), data, dt)]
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
