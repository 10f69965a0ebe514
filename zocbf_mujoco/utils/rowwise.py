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
_ROBOTS = "zocbf_mujoco.robots."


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
        self.is_bundled = str(getattr(function, "__module__", "")).startswith(_ROBOTS)
        """Whether it belongs to one of the package's own robots, and so needs no check."""
        self._calls = 0
        self._usual_size: Any = None
        """Of each output. One that has cancelled to 0 is still rounded at that size."""

    def __call__(self, *batches: Any) -> Any:
        """The function's result, whose rows each depend on their own arguments alone."""
        if self.is_bundled:
            return self.function(*batches)
        size = len(batches[-1])
        if self.mixes_rows and size > 1:
            return np.concatenate([np.atleast_1d(self._row(batches, i)) for i in range(size)])
        self._calls += 1
        rows = self._rows_to_check(size) if size > 1 else ()
        if not rows:
            return self.function(*batches)
        # The rows first, and copied: the function may return one buffer again and again.
        alone = [np.array(self._row(batches, i)) for i in rows]
        result = self.function(*batches)
        together = np.asarray(result)
        if together.dtype.kind not in "fiu" or together.shape[:1] != (size,):
            return result  # The caller names that mistake.
        if self._usual_size is None or self.audits_every_row:
            self._usual_size = _usual_size(together)
        for i, own in zip(rows, alone, strict=True):
            if not self._agrees(own, together[i : i + 1]):
                return self._caught(batches, result)
        return result

    def _rows_to_check(self, size: int) -> range | tuple[int, ...]:
        if self.audits_every_row:
            return range(size)
        if self.audits_last_row:
            self.audits_last_row = False
            return (size - 1,)
        return () if self._calls % _AUDIT_EVERY else (self._calls // _AUDIT_EVERY % size,)

    def _row(self, batches: tuple[Any, ...], i: int) -> Any:
        return self.function(*[batch[i : i + 1] for batch in batches])

    def _agrees(self, alone: Any, together: Any) -> bool:
        if alone.tobytes() == together.tobytes():
            return True
        is_comparable = alone.size == together.size == self._usual_size.size
        return not is_comparable or self._close(alone, together)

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


def _usual_size(results: Any) -> Any:
    sizes = np.median(np.where(np.isfinite(results), abs(results), 0), axis=0).ravel()
    return np.maximum(sizes, min(sizes.max(initial=0), _SHARED_SIZE))
