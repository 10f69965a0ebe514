"""Guards against a user's batch function whose result for one row depends on the other rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.errors import warn

_AUDIT_EVERY = 64
"""Calls between spot checks, which so cost a few percent."""
_TOLERANCE = 1e-4
"""Of a result's size. A network in float32 rounds differently at each batch size."""
_SHARED_SIZE = 0.1
"""A small output is rounded like the larger ones beside it, up to this size."""
_ROUNDING = 1e-7


class RowWise:
    """Calls `function` on whole batches, until it is caught mixing rows; then on each row alone.

    The usual cause is a norm, a sum or a minimum with no `axis`.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        """`name` is what warnings call the function."""
        self.name = name
        self.function = function
        self.mixes_rows = False
        self.audits_every_row = False
        """Set while the filter is built and tried on a few states."""
        self.audits_last_row = False
        """Set it to have the last row of the next batch checked."""
        self._calls = 0
        self._usual_size: Any = None
        """Of each output. One that has cancelled to 0 is still rounded at that size."""

    def __call__(self, *batches: Any) -> Any:
        """The function's result, whose rows each depend on their own arguments alone."""
        size = len(batches[-1])
        if self.mixes_rows and size > 1:
            return np.concatenate([np.atleast_1d(self._row(batches, i)) for i in range(size)])
        result = self.function(*batches)
        self._calls += 1
        if size > 1:
            for i in self._rows_to_check(size):
                if not self._agrees(batches, result, i):
                    return self._caught(batches, result)
        return result

    def _rows_to_check(self, size: int) -> range | tuple[int, ...]:
        if self.audits_every_row:
            self._usual_size = None
            return range(size)
        if self.audits_last_row:
            self.audits_last_row = False
            return (size - 1,)
        return () if self._calls % _AUDIT_EVERY else (self._calls // _AUDIT_EVERY % size,)

    def _row(self, batches: tuple[Any, ...], i: int) -> Any:
        return self.function(*[batch[i : i + 1] for batch in batches])

    def _agrees(self, batches: tuple[Any, ...], result: Any, i: int) -> bool:
        together = np.asarray(result)
        if together.dtype.kind not in "fiu" or together.shape[:1] != (len(batches[-1]),):
            return True  # The caller names that mistake.
        if self._usual_size is None:
            sizes = np.median(np.where(np.isfinite(together), abs(together), 0), axis=0).ravel()
            self._usual_size = np.maximum(sizes, min(sizes.max(initial=0), _SHARED_SIZE))
        alone, own = np.asarray(self._row(batches, i)), together[i : i + 1]
        if alone.tobytes() == own.tobytes() or not alone.size == own.size == self._usual_size.size:
            return True
        return self._close(alone, own)

    def _caught(self, batches: tuple[Any, ...], result: Any) -> Any:
        if not self._close(np.asarray(self.function(*batches)), np.asarray(result)):
            if self.audits_every_row:
                warn(
                    f"{self.name} gives different results for the same arguments, so what is "
                    "checked need not hold. Make it a function of its arguments alone."
                )
            return result
        self.mixes_rows = True
        warn(
            f"{self.name} mixes the rows of its batch: a norm, sum, min or max probably lacks "
            "axis=1. It is now called on each row alone, which is right but slow."
        )
        return self(*batches)

    def _close(self, a: Any, b: Any) -> bool:
        a, b = a.reshape(len(b), -1), b.reshape(len(b), -1)
        allowed = _TOLERANCE * self._usual_size + _ROUNDING
        return bool(np.isclose(a, b, rtol=_TOLERANCE, atol=allowed, equal_nan=True).all())
