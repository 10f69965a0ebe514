"""Turns a scenario's `use = ...` tables into functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from zocbf_mujoco import barriers, braking
from zocbf_mujoco.errors import InputError, ZocbfError, unknown_name
from zocbf_mujoco.scenario import controllers, schema
from zocbf_mujoco.scenario.user_code import UserCode, describe, is_reference
from zocbf_mujoco.tables import checked_arguments

BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "barrier": {name: getattr(barriers, name) for name in barriers.__all__},
    "controller": {"constant": controllers.constant, "random": controllers.random_inputs},
    "outcome": {"joint_near": controllers.joint_near, "site_near": controllers.site_near},
    "backup": {"brake_force": braking.brake_force, "brake_velocity": braking.brake_velocity},
}


def build(kind: str, where: str, table: schema.Use, code: UserCode, **offered: Any) -> Any:
    """The function that `table` describes. A built-in takes what it needs of `offered`."""
    try:
        if is_reference(table.use):
            return _users(code.function(table.use), table.arguments)
        if table.use not in BUILT_IN[kind]:
            message = unknown_name(kind, table.use, BUILT_IN[kind])
            raise InputError(f'{message} Or name your own as "file.py:function".')
        factory = BUILT_IN[kind][table.use]
        supplied = {k: v for k, v in offered.items() if k in inspect.signature(factory).parameters}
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
