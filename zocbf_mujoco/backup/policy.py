"""The user's backup policy: checked, kept within the limits, and run ahead where it can be."""

from typing import Any

import numpy as np

from zocbf_mujoco.backup.definition import Policy
from zocbf_mujoco.checks import Array, frozen
from zocbf_mujoco.errors import InputError, ZocbfError
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.reductions import first_true, last_true

_SETTLING = 4
"""Periods to run ahead once the input has stopped changing, and the robot is about to settle."""


class _StateNeeded(BaseException):
    """Not an Exception, so that a policy's own handlers let it through."""


class _Unread:
    """Stands in for states that are not simulated yet."""

    def __init__(self, size: int) -> None:
        self._size = size

    def __len__(self) -> int:
        return self._size

    def __getattr__(self, name: str) -> Any:
        raise _StateNeeded


class LimitedPolicy:
    def __init__(self, policy: Policy, inputs: InputSet, dwell: int) -> None:
        self._settling = _SETTLING + dwell
        self.last_settling = 0
        self._policy, self._inputs = policy, inputs
        self.reads_state = False

    def act(self, x: Any, previous: Array) -> Array:
        """The next input for each row."""
        return self._inputs.follow(self._wish(x, previous), previous)

    def ahead(self, last: Array, most: int) -> Array:
        """Up to `most` inputs after `last`, (n, periods, m); none if the policy reads the state.

        It guesses that the policy goes on asking for the same input, as braking does, and keeps
        as much of that ramp as one batched call confirms.
        """
        n, m = last.shape
        if self.reads_state or most < 1:
            return np.empty((n, 0, m))
        try:
            ramp = self._inputs.ramp(last, self._wish(_Unread(n), last), most)
            true = self.act(_Unread(n * most), ramp[:, :-1].reshape(-1, m)).reshape(n, most, m)
        except (_StateNeeded, InputError):
            self.reads_state = True
            return np.empty((n, 0, m))
        wrong, changing = first_true((true != ramp[:, 1:]).swapaxes(0, 1)), _changing(ramp)
        enough = changing + max(self._settling, self.last_settling + 2 if changing else 0) - 1
        return true[:, : min(enough, most if wrong < 0 else wrong + 1)]

    def note_settled(self, inputs: Array) -> None:
        """Learn from a plan's `inputs` how far to run ahead, so that one call of the pool does."""
        self.last_settling = len(inputs) - _changing(inputs[None])

    def _wish(self, x: Any, previous: Array) -> Array:
        try:
            u = np.asarray(self._policy(x, frozen(previous.view())), dtype=np.float64)
        except ZocbfError:
            raise
        except Exception as error:
            raise InputError(f"the backup's policy raised {error!r}.") from error
        if u.shape != previous.shape:
            raise InputError(
                f"the backup's policy must return one input for each state, shape "
                f"{previous.shape}, but returned {u.shape}."
            )
        return u


def _changing(inputs: Array) -> int:
    """The number of periods until the last change in any row of `inputs`, (n, periods, m)."""
    return last_true((inputs[:, 1:] != inputs[:, :-1]).swapaxes(0, 1)) + 1
