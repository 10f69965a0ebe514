"""Guards against a user's batch function whose result for one row depends on the other rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.errors import warn

_AUDIT_EVERY = 64
"""Calls between spot checks, which so cost a few percent."""
_TOLERANCE = 1e-4
"""Of a result's size. A network in float32 rounds differently at each batch size."""


class RowWise:
    """Calls `function` on whole batches, until it is caught mixing rows; then on each row alone.

    The usual cause is a norm, a sum or a minimum with no `axis`.
    """

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name = name
        self.function = function
        self.mixes_rows = False
        self.audits_every_row = False
        """Set while the filter is built and tried on a few states."""
        self._calls = 0

    def __call__(self, *batches: Any) -> Any:
        """The function's result, whose rows each depend on their own arguments alone."""
        size = len(batches[-1])
        if self.mixes_rows and size > 1:
            return np.concatenate([np.atleast_1d(self._row(batches, i)) for i in range(size)])
        result = self.function(*batches)
        self._calls += 1
        if size > 1 and (self.audits_every_row or not self._calls % _AUDIT_EVERY):
            rows = range(size) if self.audits_every_row else [self._calls // _AUDIT_EVERY % size]
            if not all(self._agrees(batches, result, i) for i in rows):
                return self._caught(batches, result)
        return result

    def _row(self, batches: tuple[Any, ...], i: int) -> Any:
        return self.function(*(batch[i : i + 1] for batch in batches))

    def _agrees(self, batches: tuple[Any, ...], result: Any, i: int) -> bool:
        together = np.asarray(result)
        if together.dtype.kind not in "fiu" or together.shape[:1] != (len(batches[-1]),):
            return True  # The caller names that mistake.
        alone = np.asarray(self._row(batches, i))
        return alone.size != together[i].size or _close(alone.reshape(-1), together[i].ravel())

    def _caught(self, batches: tuple[Any, ...], result: Any) -> Any:
        if not _close(np.asarray(result), np.asarray(self.function(*batches))):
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


def _close(a: Any, b: Any) -> bool:
    scale = abs(b[np.isfinite(b)]).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=0.0, atol=_TOLERANCE * scale + 1e-7, equal_nan=True))
