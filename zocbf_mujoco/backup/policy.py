"""The user's backup policy: checked, kept within the limits, and run ahead where it can be."""

from typing import Any

import numpy as np

from zocbf_mujoco.backup.definition import Policy
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfError, ZocbfWarning
from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.utils.arrays import first_true, last_true
from zocbf_mujoco.utils.checks import Array, frozen
from zocbf_mujoco.utils.rowwise import RowWise

_SETTLING = 4
"""Periods to run ahead once the input has stopped changing, and the robot is about to settle."""


class _StateNeeded(BaseException):
    """Not an Exception, so that a policy's own handlers let it through."""


class _Unread:
    """Stands in for states that are not simulated yet."""

    @property
    def model(self) -> Any:
        return self._fields.model

    def __init__(self, size: int, fields: Any) -> None:
        self._size, self._fields = size, fields

    def __getitem__(self, rows: slice) -> "_Unread":
        return _Unread(len(range(self._size)[rows]), self._fields)

    def __len__(self) -> int:
        return self._size

    def __getattr__(self, name: str) -> Any:
        raise _StateNeeded


class LimitedPolicy:
    """A policy whose inputs obey the limits and the rate limits."""

    def __init__(self, policy: Policy, inputs: InputSet, dwell: int) -> None:
        self._settling = _SETTLING + dwell
        self.last_settling = 0
        self._policy, self._inputs = RowWise("the backup's policy", policy), inputs
        self.guarded = [self._policy]
        self._fields: Any = None
        self.reads_state = False

    def act(self, x: Any, previous: Array) -> Array:
        """The next input for each row."""
        if isinstance(x, States):
            self._fields = fields_of(x)
        return self._inputs.follow(self._asked(x, previous), previous)

    def ahead(self, last: Array, most: int) -> Array:
        """Up to `most` inputs after `last`, (n, periods, m); none if the policy reads the state.

        It guesses that the policy goes on asking for the same input, as braking does, and keeps
        as much of that ramp as one batched call confirms.
        """
        n, m = last.shape
        if self.reads_state or most < 1:
            return np.empty((n, 0, m))
        try:
            ramp = self._inputs.ramp(last, self._asked(_Unread(n, self._fields), last), most)
            true = self.act(_Unread(n * most, self._fields), ramp[:, :-1].reshape(-1, m))
            true = true.reshape(n, most, m)
        except (_StateNeeded, InputError):
            self.reads_state = True
            return np.empty((n, 0, m))
        wrong, changing = first_true((true != ramp[:, 1:]).swapaxes(0, 1)), _changing(ramp)
        enough = changing + max(self._settling, self.last_settling + 2 if changing else 0) - 1
        return true[:, : min(enough, most if wrong < 0 else wrong + 1)]

    def note_settled(self, inputs: Array) -> None:
        """Learn from a plan's `inputs` how far to run ahead, so that one call of the pool does."""
        self.last_settling = len(inputs) - _changing(inputs[None])

    def _asked(self, x: Any, previous: Array) -> Array:
        try:
            result = self._policy(x, frozen(previous.view()))
            u = np.asarray(result, dtype=np.float64)
        except (ZocbfError, ZocbfWarning):
            raise
        except Exception as error:
            raise InputError(f"the backup's policy raised {error!r}.") from error
        if result is None:
            raise InputError(f"the backup's policy {NO_RETURN}")
        if u.shape != previous.shape:
            raise InputError(
                f"the backup's policy must return one input for each state, shape "
                f"{previous.shape}, but returned {u.shape}."
            )
        return u


def _changing(inputs: Array) -> int:
    """The number of periods until the last change in any row of `inputs`, (n, periods, m)."""
    return last_true((inputs[:, 1:] != inputs[:, :-1]).swapaxes(0, 1)) + 1
