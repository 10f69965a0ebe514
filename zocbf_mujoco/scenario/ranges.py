"""The `[randomize]` table: uniform ranges over any numeric keys of a scenario."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario import keys
from zocbf_mujoco.scenario.tables import Table, validate
from zocbf_mujoco.utils.annotations import Real
from zocbf_mujoco.utils.checks import Array


class _Bounds(Table):
    low: Real | list[Real]
    high: Real | list[Real]
    integer: bool = False


@dataclass(frozen=True)
class Range:
    """The inclusive bounds of one dotted key, which holds a number or a list of them."""

    key: str
    low: Array
    high: Array
    integer: bool

    def at(self, unit: Array) -> Any:
        """The value at a point of the unit cube, in plain Python types."""
        unit = unit.reshape(self.low.shape)
        if self.integer:
            whole = np.floor(self.low + unit * (self.high - self.low + 1))
            return np.minimum(whole, self.high).astype(np.int64).tolist()
        return (self.low + unit * (self.high - self.low)).tolist()

    def draw(self, seed: int) -> Any:
        """The value in the episode with this seed."""
        # A stream of its own, so that adding or pinning another range leaves this one's draws.
        random = np.random.default_rng([seed, zlib.crc32(self.key.encode())])
        return self.at(random.random(self.low.size))


def flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Ranges by dotted key, whether the keys were quoted or became nested tables."""
    for name, value in table.items():
        is_table = isinstance(value, dict) and not {"low", "high", "integer"} >= value.keys()
        if is_table:
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield keys.normal(prefix + name), value


def parse(key: str, value: Any) -> Range:
    """The range written as `[low, high]`, or as a table of `low`, `high` and `integer`."""
    if isinstance(value, list) and len(value) == 2:
        value = {"low": value[0], "high": value[1]}
    if not isinstance(value, dict):
        raise InputError(f"randomize: {key} must be [low, high] or {{low = ..., high = ...}}.")
    try:
        bounds = validate(_Bounds, value)
    except InputError as error:
        raise InputError(f"randomize: {key}: {error}") from None
    low, high = np.array(bounds.low), np.array(bounds.high)
    if low.shape != high.shape or (low > high).any():
        raise InputError(f"randomize: {key} needs low <= high, both of one length, got {value}.")
    return Range(key, low, high, bounds.integer)
