"""A logged robot's qpos and qvel at any instant, with velocities from positions if need be."""

import logging
from pathlib import Path

import mujoco
import numpy as np

from zocbf_mujoco.episodes.logs.series import SAME_TIME, Series
from zocbf_mujoco.episodes.logs.signals import Kind, Signals
from zocbf_mujoco.episodes.logs.stretches import Span
from zocbf_mujoco.utils.checks import Array

_CHECKED_INSTANTS = 1000
_SMOOTH = 0.8
"""The correlation, three instants apart, above which a signal is motion and not noise."""
_DISAGREEMENT = 0.4
"""The share of a velocity by which it may differ from the rate of its position."""
_SLOW = 1e-3
"""In m/s or rad/s. What is slower tells nothing of units."""
_log = logging.getLogger(__name__)


class Motion:
    """Interpolates the logged coordinates. Entries of those that are not logged mean nothing."""

    def __init__(self, signals: Signals) -> None:
        self._model, self._start = signals.model, signals.start
        self.logged = [each for each in signals.coordinates if each.position.count]
        self._measured = [each for each in self.logged if _has_velocity(each.velocity)]
        self.spacing = max(each.position.spacing for each in self.logged)
        """The usual seconds between the samples of the slowest coordinate."""
        self._reach = max(self.spacing, signals.period / 2)

    @property
    def series(self) -> list[Series]:
        """All that it reads."""
        return [each.position for each in self.logged] + [each.velocity for each in self._measured]

    def qpos(self, times: Array) -> Array:
        """(n, nq) at ascending `times`."""
        qpos = np.tile(self._start, (len(times), 1))
        for each in self.logged:
            qpos[:, each.qpos] = each.position.at(times, is_quaternion=each.kind is Kind.ROTATION)
        return qpos

    def qvel(self, times: Array, stretch: Span) -> Array:
        """(n, nv) at ascending `times`, from samples within `stretch` alone."""
        if self._model is None:
            return np.empty((len(times), 0))
        qvel = np.zeros((len(times), self._model.nv))
        if len(self._measured) < len(self.logged):
            qvel = self._rates(times, stretch)
        for each in self._measured:
            qvel[:, each.qvel] = each.velocity.at(times)
        return qvel

    def warn_of_disagreement(self, path: Path, stretch: Span) -> None:
        """Name a velocity that is not its position's rate: a wrong unit, sign, frame or column."""
        step = 2 * self._reach
        reach = min(stretch[1] - stretch[0], _CHECKED_INSTANTS * step) / 2
        times = sum(stretch) / 2 + np.arange(step - reach, reach - step, step, dtype=np.float64)
        if not self._measured or len(times) < 10:
            return
        rates = self._slopes(times, self._reach, stretch)[0]
        for each in self._measured:
            rate, logged = rates[:, each.qvel], each.velocity.at(times)
            sizes = _rms(rate), _rms(logged)
            is_motion = max(sizes) > _SLOW and _is_smooth(rate) and _is_smooth(logged)
            if is_motion and _rms(rate - logged) > _DISAGREEMENT * max(sizes):
                _log.warning(
                    "%s: the velocity of %s (rms %.3g) is not the rate of its position (rms %.3g). "
                    "Check its unit, sign and frame, and the unit of time. With qvel = [] under "
                    "[log], velocities come from the positions.",
                    *(path, each.label, sizes[1], sizes[0]),
                )

    def _rates(self, times: Array, stretch: Span) -> Array:
        rates, middles = self._slopes(times, self._reach, stretch)
        # Near an end the difference is one-sided, so it is extrapolated from a wider one.
        ends = np.flatnonzero(abs(middles - times) > SAME_TIME)
        if ends.size:
            wider, further = self._slopes(times[ends], 2 * self._reach, stretch)
            off, apart = times[ends] - middles[ends], middles[ends] - further
            is_sound = (abs(apart) > abs(off) / 2) & (apart * off > 0)
            share = np.divide(off, apart, out=np.zeros(len(ends)), where=is_sound)
            rates[ends] += share[:, None] * (rates[ends] - wider)
        return rates

    def _slopes(self, times: Array, reach: float, stretch: Span) -> tuple[Array, Array]:
        """The mean velocities within `reach` of `times`, and the instants that they are for."""
        assert self._model is not None
        early, late = np.maximum(times - reach, stretch[0]), np.minimum(times + reach, stretch[1])
        slopes = np.empty((len(times), self._model.nv))
        pairs = zip(slopes, late - early, self.qpos(early), self.qpos(late), strict=True)
        for slope, seconds, before, after in pairs:
            mujoco.mj_differentiatePos(self._model, slope, seconds, before, after)
        return slopes, (early + late) / 2


def _has_velocity(velocity: Series) -> bool:
    """A driver that measures no velocity often sends zeros."""
    return bool(velocity.count and (velocity.low.any() or velocity.high.any()))


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).sum(axis=1).mean()))


def _is_smooth(values: Array) -> bool:
    return bool((values[3:] * values[:-3]).sum() >= _SMOOTH * np.square(values[3:]).sum())
