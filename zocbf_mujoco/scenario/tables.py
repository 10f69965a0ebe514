"""Validation of TOML tables with pydantic, and its errors in a scenario author's terms."""

import functools
import inspect
import reprlib
import typing
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import pydantic

from zocbf_mujoco.errors import InputError, unknown_name


class Table(pydantic.BaseModel):
    """A table whose keys are all known, and whose values are not converted from text."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)


T = TypeVar("T", bound=Table)


def validate(table: type[T], document: dict[str, Any]) -> T:
    """`document` as a `table`, or an InputError that names the key most likely at fault."""
    try:
        return table.model_validate(document)
    except pydantic.ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    *parents, last = problem["loc"] or ("",)
    if problem["type"] == "extra_forbidden":
        where = f"[{'.'.join(map(str, parents))}]: " if parents else ""
        raise InputError(where + unknown_name("key", last, _keys(table, parents)))
    if problem["type"] == "missing":
        raise InputError(f"the key {'.'.join(map(str, problem['loc']))} is missing. Add it.")
    key = _present_part(document, problem["loc"])
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "value_error":
        raise InputError(f"{key}: {message}" if key else message)
    raise InputError(f"{key} = {reprlib.repr(problem['input'])}: {message.lower()}.")


def checked_arguments(
    function: Callable[..., Any], arguments: dict[str, Any], supplied: Iterable[str] = ()
) -> dict[str, Any]:
    """`arguments`, if they suit the annotations of `function` beyond the `supplied` ones."""
    return dict(validate(_table_of(function, tuple(supplied)), arguments))


@functools.cache
def _table_of(function: Callable[..., Any], supplied: tuple[str, ...]) -> type[Table]:
    hints = typing.get_type_hints(function, include_extras=True)
    fields: dict[str, Any] = {
        name: (hints[name], ... if parameter.default is parameter.empty else parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in supplied
    }
    return pydantic.create_model("Arguments", __base__=Table, **fields)


def _keys(table: Any, path: list[Any]) -> list[str]:
    for part in path:
        if inspect.isclass(table) and issubclass(table, Table):
            table = table.model_fields[part].annotation
            if type(None) in typing.get_args(table):
                table = typing.get_args(table)[0]
        else:
            table = typing.get_args(table)[-1]
    return list(table.model_fields)


def _present_part(document: Any, location: tuple[Any, ...]) -> str:
    """The dotted key, without the names of union members that pydantic appends to it."""
    parts = []
    for part in location:
        if isinstance(document, dict) and part in document:
            document = document[part]
            parts.append(str(part))
    return ".".join(parts)
