"""Argument checks, made once at the edge so that the core can run unchecked."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from zocbf_mujoco.errors import InputError

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Index = NDArray[np.intp]


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """`value` as a finite float that is >= 0, or > 0 if `positive`."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not math.isfinite(value) or value < 0 or (positive and value == 0):
        bound = "> 0" if positive else ">= 0"
        raise InputError(f"{name} must be a finite number {bound}, got {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int, most: int) -> int:
    """`value` as an int between `least` and `most`."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}.")
    return int(value)


def floats(name: str, value: Any) -> Array:
    """A fresh float array with the numbers in `value`."""
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, got {value!r}.") from None


def vector(
    name: str, value: Any, size: int, *, broadcast: bool = False, infinite: bool = False
) -> Array:
    """`value` as a fresh (size,) array. With `broadcast`, one number stands for all."""
    array = floats(name, value)
    if array.shape != (size,):
        if array.ndim != 0 or not (broadcast or size == 1):
            raise InputError(f"{name} must be {size} number(s), got shape {array.shape}.")
        array = np.full(size, array)
    # Summing a short list is the quickest test for the usual, finite case.
    if not math.isfinite(sum(array.tolist())):
        bad = np.flatnonzero(np.isnan(array) if infinite else ~np.isfinite(array))
        if bad.size:
            raise InputError(f"{name} must be finite, but entry {bad[0]} is {array[bad[0]]}.")
    return array


def function(name: str, value: Any, signature: str) -> None:
    """Refuse a `value` that cannot be called."""
    if not callable(value):
        raise InputError(f"{name} must be a function {signature}, got {value!r}.")


def frozen(array: Array) -> Array:
    """`array`, made read-only."""
    array.setflags(False)  # type: ignore[call-arg, unused-ignore]  # By keyword it is slower.
    return array
