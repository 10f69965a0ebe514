"""Turns a scenario's `use = ...` tables into functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from zocbf_mujoco import barriers, braking
from zocbf_mujoco.errors import InputError, ZocbfError, unknown_name
from zocbf_mujoco.rover import height_maps, route, safety, terrain
from zocbf_mujoco.scenario import controllers, schema
from zocbf_mujoco.scenario.user_code import UserCode, describe, is_reference
from zocbf_mujoco.tables import checked_arguments


def _named(*functions: Callable[..., Any], **others: Any) -> dict[str, Callable[..., Any]]:
    return {function.__name__: function for function in functions} | others


BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "barrier": _named(
        *(getattr(barriers, name) for name in barriers.__all__),
        safety.zero_moment_point,
        safety.wheel_lift,
        safety.on_map,
    ),
    "controller": _named(
        controllers.constant, route.follow_route, random=controllers.random_inputs
    ),
    "outcome": _named(
        controllers.joint_near, controllers.site_near, route.reached_goal, safety.tipped
    ),
    "backup": _named(braking.brake_force, braking.brake_velocity, safety.brake_to_stand),
    "terrain": _named(terrain.paper, terrain.hills, height_maps.height_map),
    "route": _named(route.sine, route.waypoints),
}
# What a built-in may ask for, and the table that provides it.
_PROVIDERS = {"drive": "rover", "pose": "rover", "route": "route", "terrain": "terrain"}


def build(kind: str, where: str, table: schema.Use, code: UserCode, **offered: Any) -> Any:
    """The function that `table` describes. A built-in takes what it needs of `offered`."""
    try:
        open_to_users = kind not in _PROVIDERS
        if is_reference(table.use) and open_to_users:
            return _users(code.function(table.use), table.arguments)
        if table.use not in BUILT_IN[kind]:
            message = unknown_name(kind, table.use, BUILT_IN[kind])
            raise InputError(message + open_to_users * ' Or name your own as "file.py:function".')
        factory = BUILT_IN[kind][table.use]
        wanted = inspect.signature(factory).parameters.keys()
        for missing in (wanted & _PROVIDERS) - offered.keys():
            raise InputError(f"{table.use} needs a [{_PROVIDERS[missing]}] table. Add one.")
        supplied = {name: offered[name] for name in wanted & offered.keys()}
        return factory(**supplied, **checked_arguments(factory, table.arguments, supplied))
    except InputError as error:
        raise InputError(f"[{where}]: {error}") from error


def _users(function: Any, arguments: dict[str, Any]) -> Any:
    parameters = inspect.signature(function).parameters
    if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
        accepted = list(parameters)[0 if inspect.isclass(function) else 2 :]
        for key in arguments.keys() - accepted:
            raise InputError(unknown_name(f"key for {function.__name__}", key, accepted))
    if inspect.isclass(function):
        return guarded(function.__name__, function, **arguments)
    return functools.partial(function, **arguments) if arguments else function


def guarded(what: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call a user's function, and report what it raises as bad input."""
    try:
        return function(*args, **keywords)
    except ZocbfError as error:
        raise InputError(f"{what}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} raised {describe(error)}") from error
