"""Compares each period's barrier values with what the last decision predicted for them."""

from typing import NamedTuple

import numpy as np

from zocbf_mujoco.utils.arrays import some
from zocbf_mujoco.utils.checks import Array, Mask

_ROUNDING = 1e-6
"""Errors below this, relative to 1 + |h|, are those of single precision or of an integrator."""
_PERSISTENCE = 3
"""Periods in a row that raise the alarm, and that clear it. Noise seldom lasts so long."""
_STUCK_MEMORY = 0.9
"""Per period. It keeps a coarse encoder at rest from adding up to an alarm."""


class Forecast(NamedTuple):
    """What a decision expects of each constraint. Each array is (k,)."""

    h: Array
    """Its value one period on."""
    allowance: Array
    """By how much the margins let it fall short of that."""
    room: Array
    """By how much the chosen input keeps the margin, as far ahead as was checked."""


class Monitor:
    """Notices a plant that keeps doing worse than the margins allow, in any of three ways.

    Its h falls short of the prediction by more than one period's margin. Or it falls short by
    less, but the room that is left for stopping keeps shrinking, which is how a wrong speed shows.
    Or its h stands perfectly still where it should have moved, as behind a stuck sensor.
    """

    def __init__(self, period: float, noise: Array, ageing: Mask) -> None:
        """`noise` is the error that one measurement of each constraint may have, (k,).

        `ageing` marks those that allow for the time ahead, and so change even at rest.
        """
        self._period, self._noise, self._ageing = period, noise, ageing
        self.reset()

    def reset(self) -> None:
        """Forget the last prediction, and any alarm."""
        count = len(self._noise)
        self.mismatch = False
        self.culprits: Mask = np.zeros(count, bool)
        """The constraints that raised the alarm."""
        self._last: tuple[float, Array, Forecast] | None = None
        self._streak = np.zeros(count, int)
        self._calm = _PERSISTENCE
        self._error_sum, self._room_lost, self._unmoved = np.zeros((3, count))

    def excuse(self, changed: Mask) -> None:
        """The `changed` constraints are no longer those that the last forecast was about."""
        if self._last is not None:
            time, h, forecast = self._last
            self._last = time, h, forecast._replace(h=np.where(changed, np.nan, forecast.h))

    def update(self, time: float, h: Array, forecast: Forecast) -> Array:
        """Take in the plant's clock and constraints. Returns the last forecast less `h`, (k,)."""
        last, self._last = self._last, (time, h, forecast)
        if last is None:
            return np.zeros(len(h))
        then, h_then, expected = last
        # A clock that stands still is not kept. One that jumps makes the forecast void.
        if time != then and not abs(time - then - self._period) < self._period / 2:
            return np.zeros(len(h))
        # A constraint that does not apply, or a rollout that failed, predicts nothing.
        error: Array = expected.h - h
        error[~np.isfinite(error)] = 0.0
        is_real = abs(error) > _ROUNDING * (1 + abs(h))
        if some(is_real) or self._calm < _PERSISTENCE:
            real = error * is_real
            is_worse = real > expected.allowance
            is_worse |= self._is_losing_room(real, forecast.room, expected.room)
            is_unchanged = (h == h_then) & ~self._ageing
            self._latch(is_worse | self._is_stuck(real, is_unchanged, expected.allowance))
        return error

    def _is_losing_room(self, error: Array, room: Array, before: Array) -> Mask:
        is_losing = (room < np.minimum(before, 0)) & np.isfinite(room)
        # Summed over a run of periods, the noise of the measurements between its ends cancels.
        self._error_sum = np.where(is_losing, self._error_sum + error, 0.0)
        self._room_lost = np.where(is_losing, self._room_lost + np.minimum(before, 0) - room, 0.0)
        return np.asarray((self._error_sum > 0) & (self._room_lost > self._noise))

    def _is_stuck(self, error: Array, is_unchanged: Mask, allowance: Array) -> Mask:
        self._unmoved = np.where(is_unchanged, _STUCK_MEMORY * self._unmoved + abs(error), 0.0)
        return np.asarray((self._unmoved > allowance) & (error != 0))

    def _latch(self, is_worse: Mask) -> None:
        self._streak = np.where(is_worse, self._streak + 1, 0)
        self._calm = 0 if some(is_worse) else self._calm + 1
        if some(lasting := self._streak >= _PERSISTENCE):
            self.mismatch, self.culprits = True, lasting
        elif self._calm >= _PERSISTENCE:
            self.mismatch = False
