"""The filter's knowledge of its inner controller's memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.controllers.inner import InnerLoop
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.utils.checks import Array, frozen

_EMPTY = frozen(np.zeros(0))


class Memory:
    """Takes the memory from the caller or from `step`, and notices when it gets neither."""

    def __init__(self, loop: InnerLoop | None) -> None:
        """`loop` is None for a filter with no inner controller."""
        self._loop = loop
        self._decided_at: float | None = None
        self._has_warned = False

    @property
    def value(self) -> Array:
        """The present memory, (size,). Until a state is seen, the first at the default state."""
        if (loop := self._loop) is None:
            return _EMPTY
        return loop.default_memory if loop.memory is None else loop.memory

    def reset(self) -> None:
        """Go back to the first value."""
        self._decided_at = None
        if self._loop is not None:
            self._loop.memory = None

    def begin_period(self, data: Any, given: ArrayLike | None) -> None:
        """Take the caller's memory, if it is `given`, for a decision about the plant's `data`."""
        if (loop := self._loop) is None:
            if given is not None and np.size(given):
                raise InputError("memory is an inner controller's, and this filter has none.")
            return
        time = getattr(data, "time", None)
        if given is not None:
            loop.remember(given)
        elif self._decided_at not in (None, time) and self.value.size and not self._has_warned:
            self._has_warned = True
            warn(
                "the plant has moved on, but the inner controller's memory has not, so predictions "
                "are wrong. Advance the plant with safety.step, or pass the controller's own "
                "memory: safety.filter(data, command, memory=...)."
            )
        self._decided_at = time

    def note_step(self) -> None:
        """The plant and the memory have moved on together."""
        self._decided_at = None

    def saved(self) -> Array | None:
        """What `restore` takes."""
        return None if self._loop is None else self._loop.memory

    def restore(self, saved: Array | None) -> None:
        """Go on from another filter's memory, unless a new model has changed its size."""
        if self._loop is not None and saved is not None and saved.shape == self.value.shape:
            self._loop.remember(saved)
