"""Reductions for the control loop. On its tiny arrays, NumPy's own take several times as long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from zocbf_mujoco.checks import Array


def least(values: NDArray[Any]) -> float:
    """`values.min()`: NaN if any is."""
    lowest: float = values.item(values.argmin())
    return lowest


def greatest(values: NDArray[Any]) -> float:
    """`values.max()`: NaN if any is."""
    highest: float = values.item(values.argmax())
    return highest


def every(mask: Any) -> bool:
    """`mask.all()`, for an array of booleans."""
    return 0 not in mask.tobytes()


def some(mask: Any) -> bool:
    """`mask.any()`, for an array of booleans."""
    return 1 in mask.tobytes()


def all_finite(values: Array) -> bool:
    return every(np.isfinite(values))
