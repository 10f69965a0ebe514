"""Reductions for the control loop. On its tiny arrays, NumPy's own take several times as long."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from zocbf_mujoco.utils.checks import Array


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


def first_true(mask: Any) -> int:
    """The first index along axis 0 of a boolean array at which any entry holds; -1 if none."""
    index: int = mask.tobytes().find(1)
    return index if index < 0 else index * len(mask) // mask.size


def last_true(mask: Any) -> int:
    """The last such index."""
    index: int = mask.tobytes().rfind(1)
    return index if index < 0 else index * len(mask) // mask.size


def all_valid(h: Array) -> bool:
    """Whether none is NaN or -inf. A constraint at +inf does not apply, which is valid."""
    return least(h) > -np.inf


def all_finite(values: Array) -> bool:
    """Whether none is NaN or infinite."""
    return every(np.isfinite(values))


def spans(time: Array, chosen: Any, period: float) -> list[tuple[float, float]]:
    """The start and the length of each unbroken run of `chosen` periods."""
    own = time[np.asarray(chosen, bool)]
    starts = own[np.diff(own, prepend=-np.inf) > 1.5 * period]
    ends = own[np.diff(own, append=np.inf) > 1.5 * period] + period
    return list(zip(starts.tolist(), (ends - starts).tolist(), strict=True))
