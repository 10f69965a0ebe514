"""Dotted keys into a scenario, as `--set` and `[randomize]` write them."""

import json
import re
import tomllib
from typing import Any

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.parsing import MOST_DEPTH, parse_toml


def normal(key: str) -> str:
    """`start.qpos[0]` as `start.qpos.0`."""
    return re.sub(r"\[(\d+)\]", r".\1", key.strip())


def assign(document: dict[str, Any], key: str, value: Any) -> None:
    """Set `key` in `document`, making the tables on the way to it."""
    *parents, last = normal(key).split(".")
    if len(parents) >= MOST_DEPTH:
        raise InputError(f"the key {key[:40]}... is nested over {MOST_DEPTH} levels deep.")
    if parents[:1] == ["randomize"]:
        parents, last = parents[:1], ".".join([*parents[1:], last])
    node: Any = document
    for part in parents:
        node = (
            node.setdefault(part, {}) if isinstance(node, dict) else node[_index(node, part, key)]
        )
    node[last if isinstance(node, dict) else _index(node, last, key)] = value


def _index(node: Any, part: str, key: str) -> int:
    if not isinstance(node, list) or not part.isdecimal() or int(part) >= len(node):
        raise InputError(f"cannot set {key}: {node!r} has no entry {part!r}.")
    return int(part)


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where VALUE is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set needs KEY=VALUE, such as filter.gamma=0.2, got {text!r}.")
    try:
        return normal(key), parse_toml(f"value = {value}", f"--set {key}")["value"]
    except tomllib.TOMLDecodeError:
        return normal(key), value


def toml_value(value: Any) -> str:
    """`value` as TOML, which `parse_assignment` reads back exactly."""
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml_value(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
