"""Builds the `InnerController` that a scenario's `[filter.inner]` table names."""

import dataclasses
import functools
import inspect
from typing import Any

from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.scenario.registry import Builder, guarded
from zocbf_mujoco.scenario.user_code import is_reference

_WHERE = "filter.inner"


def build_inner(builder: Builder, table: schema.InnerUse | None) -> InnerController | None:
    """A new controller at each call, so that the plant's shares nothing with the filter's."""
    if table is None:
        return None
    stated = {key: value for key in ("period", "memory") if (value := getattr(table, key))}
    timing = {"period": table.period} if table.period else {}
    built = None if is_reference(table.use) else builder.build("inner", _WHERE, table, **timing)
    try:
        if built is None:
            built = _users(builder.code.function(table.use, InnerController), table)
        if isinstance(built, InnerController):
            return dataclasses.replace(built, **stated)
        return InnerController(built, **stated)
    except InputError as error:
        raise InputError(f"[{_WHERE}]: {error}") from error


def _users(named: Any, table: schema.InnerUse) -> Any:
    """A controller as it is, a function with the table's keys bound, or what a factory makes."""
    arguments = table.arguments
    if isinstance(named, InnerController):
        for key in arguments:
            raise InputError(unknown_name("key for an InnerController", key, ["period", "memory"]))
        return named
    name, signature = getattr(named, "__name__", "the function"), inspect.signature(named)
    kinds = {each.kind for each in signature.parameters.values()}
    if inspect.Parameter.VAR_KEYWORD not in kinds:
        for key in sorted(arguments.keys() - signature.parameters.keys()):
            raise InputError(unknown_name(f"key for {name}", key, signature.parameters))
    if table.period and "period" in signature.parameters:
        arguments["period"] = table.period
    # A controller cannot do without x, u and memory, while a factory needs the keys alone.
    is_factory = _accepts(signature, **arguments) and inspect.Parameter.VAR_POSITIONAL not in kinds
    if is_factory or inspect.isclass(named):
        return guarded(name, named, **arguments)
    if not _accepts(signature, None, None, None, **arguments):
        raise InputError(
            f"{name}{signature} must take (x, u, memory) and the table's other keys; or, to make "
            "a controller, those keys alone. Is a key missing?"
        )
    return functools.partial(named, **arguments) if arguments else named


def _accepts(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True
