"""Turns a scenario's `use = ...` tables into functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from zocbf_mujoco import barriers
from zocbf_mujoco.backup.ready import braking, hold, stabilize
from zocbf_mujoco.controllers.cartesian import cartesian_controller
from zocbf_mujoco.errors import InputError, ZocbfError, unknown_name
from zocbf_mujoco.robots import generic, operators, quadrotor, quadruped, reaching
from zocbf_mujoco.robots.rover import height_maps, kinematic, route, safety, terrain
from zocbf_mujoco.robots.rover.setup import RoverSetup
from zocbf_mujoco.robots.setup import Setup
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.tables import checked_arguments
from zocbf_mujoco.scenario.user_code import UserCode, describe, is_reference


def _named(*functions: Callable[..., Any], **others: Any) -> dict[str, Callable[..., Any]]:
    return {function.__name__: function for function in functions} | others


BUILT_IN: dict[str, dict[str, Callable[..., Any]]] = {
    "barrier": _named(
        *(getattr(barriers, name) for name in barriers.__all__ if name != "add_sensors"),
        safety.zero_moment_point,
        safety.wheel_lift,
        safety.on_map,
        kinematic.one_sided_rollover,
    ),
    "controller": _named(
        generic.constant,
        route.follow_route,
        reaching.reach_targets,
        operators.steer_site,
        quadrotor.fly_to,
        quadruped.walk_to,
        random=generic.random_inputs,
    ),
    "outcome": _named(
        generic.joint_near,
        generic.site_near,
        reaching.visited,
        operators.travelled,
        quadruped.fell,
        route.reached_goal,
        safety.tipped,
    ),
    "backup": _named(
        braking.brake_force,
        braking.brake_velocity,
        braking.hold_position,
        hold.hold_station,
        stabilize.stabilize,
        safety.brake_to_stand,
    ),
    "inner": _named(cartesian_controller, quadruped.trot),
    "terrain": _named(terrain.paper, terrain.hills, height_maps.height_map),
    "system": _named(kinematic.paper_robot),
    "route": _named(route.sine, route.waypoints),
}
SETUPS: dict[str, Callable[..., Setup]] = {"rover": RoverSetup}
"""By the scenario's table that asks for it. That table's keys are its arguments."""
# What a built-in may ask for, and the table that provides it.
_PROVIDERS = {
    "drive": "a model and a [rover] table",
    "pose": "a [rover] table",
    "route": "a [route] table",
    "terrain": "a [terrain] table",
}
_OPEN_TO_USERS = ("barrier", "controller", "outcome", "backup", "inner")


class Builder:
    """A built-in takes what it needs of `offered`, by the names of its parameters."""

    def __init__(self, scenario: Scenario) -> None:
        self.code, self.path = UserCode(scenario), scenario.path
        self.offered: dict[str, Any] = {"locate": scenario.path}
        settings = scenario.settings
        for kind in ("terrain", "route"):
            if getattr(settings, kind) is not None:
                self.offered[kind] = self.build(kind, kind, getattr(settings, kind))
        self.offered["seed"] = settings.seed
        self.robot = Setup(self.offered)
        for key, setup in SETUPS.items():
            if getattr(settings, key) is not None:
                self.robot = setup(self.offered, **dict(getattr(settings, key)))

    def function(self, value: Any) -> Any:
        """The function that "file.py:function" names; any other value as it is."""
        return self.code.function(value) if isinstance(value, str) else value

    def build(self, kind: str, where: str, table: schema.Use, **more: Any) -> Any:
        """The built-in or user's function that `table` names. Errors cite the table `where`."""
        try:
            if is_reference(table.use) and kind in _OPEN_TO_USERS:
                return _users(self.code.function(table.use), table.arguments)
            return _built_in(kind, table, self.offered | more)
        except InputError as error:
            raise InputError(f"[{where}]: {error}") from error


def _built_in(kind: str, table: schema.Use, offered: dict[str, Any]) -> Any:
    if table.use not in BUILT_IN[kind]:
        hint = ' Or name your own as "file.py:function".' if kind in _OPEN_TO_USERS else ""
        raise InputError(unknown_name(kind, table.use, BUILT_IN[kind]) + hint)
    factory = BUILT_IN[kind][table.use]
    wanted = inspect.signature(factory).parameters.keys()
    for missing in sorted((wanted & _PROVIDERS) - offered.keys()):
        raise InputError(f"{table.use} needs {_PROVIDERS[missing]}. Add that.")
    supplied = {name: offered[name] for name in sorted(wanted & offered.keys())}
    return factory(**supplied, **checked_arguments(factory, table.arguments, supplied))


def _users(function: Any, arguments: dict[str, Any]) -> Any:
    if not arguments and not inspect.isclass(function):
        return function
    parameters = inspect.signature(function).parameters
    if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
        accepted = list(parameters)[0 if inspect.isclass(function) else 2 :]
        for key in arguments.keys() - accepted:
            name = getattr(function, "__name__", "the function")
            raise InputError(unknown_name(f"key for {name}", key, accepted))
    if inspect.isclass(function):
        return guarded(function.__name__, function, **arguments)
    return functools.partial(function, **arguments)


def guarded(what: str, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call a user's function, and report what it raises as bad input."""
    try:
        return function(*args, **keywords)
    except ZocbfError as error:
        raise InputError(f"{what}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"{what} raised {describe(error)}") from error
