"""Writes a scenario anew with its margins filled in, its comments kept, and its paths moved."""

import os
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit

from zocbf_mujoco.calibration.margins import Margins
from zocbf_mujoco.scenario import keys
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.user_code import is_reference
from zocbf_mujoco.utils import files


def read_document(scenario: Scenario) -> tomlkit.TOMLDocument:
    """The scenario's file as it is now, with the overrides written into it."""
    document = tomlkit.parse(files.read_text(scenario.file))
    for key, value in scenario.overrides.items():
        keys.assign(document, key, value)
    free = {each.key for each in scenario.ranges}
    _drop_ranges(document.get("randomize", {}), free)
    return document


def calibrated_text(
    document: tomlkit.TOMLDocument, scenario: Scenario, margins: Margins, folder: Path
) -> str:
    """`document` as a file that runs from `folder`."""
    tables: Any = document
    tables["filter"].pop("margin", None)
    for name, margin in margins.items():
        table = tomlkit.inline_table()
        table.update(base=margin.base, growth=margin.growth)
        tables["barriers"][name]["margin"] = table
    for holder, key in list(_places_of_paths(tables)):
        name, function = holder[key], ""
        if is_reference(name) and not name.endswith(".py"):
            name, function = name.rsplit(":", 1)
        holder[key] = _moved(scenario.path(name), folder) + (f":{function}" if function else "")
    return tomlkit.dumps(document)


def _drop_ranges(table: MutableMapping[str, Any], free: set[str], prefix: str = "") -> None:
    """A key that was pinned by an override must not be drawn again."""
    for name in list(table):
        key = keys.normal(prefix + name)
        if key in free:
            continue
        if any(each.startswith(f"{key}.") for each in free):
            _drop_ranges(table[name], free, f"{key}.")
        else:
            del table[name]


def _places_of_paths(document: Any) -> Iterator[tuple[Any, Any]]:
    if "model" in document:
        yield document, "model"
    if "file" in document.get("terrain", {}):
        yield document["terrain"], "file"
    yield from ((document["files"], i) for i in range(len(document.get("files", ()))))
    yield from _references(document)


def _references(table: Any) -> Iterator[tuple[Any, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _references(value)
        elif isinstance(value, str) and key != "description" and ".py:" in value:
            yield table, key


def _moved(path: Path, folder: Path) -> str:
    """Relative where the two lie in one project, so that it can be moved whole."""
    path, folder = path.parent.resolve() / path.name, folder.resolve()
    is_near = path.parts[:2] == folder.parts[:2]
    return (Path(os.path.relpath(path, folder)) if is_near else path).as_posix()
