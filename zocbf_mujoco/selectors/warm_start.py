"""Guesses from the last periods' corrections where this period's lies."""

from typing import NamedTuple

import numpy as np

from zocbf_mujoco.selectors.descent import CLEARANCE
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.arrays import greatest, least
from zocbf_mujoco.utils.checks import Array

_MOST_STRETCH = 5.0
"""A correction that must grow by more than this says little about the new one."""
_MOST_SHRINK = 1.3
"""Where the correction shrinks faster, the old one may lead to a far part of the boundary."""
_LEAST_CORRECTION = 0.5
"""An applied input that is nearer than this share of the last correction was hardly one."""
_TRENDS = (1 + CLEARANCE) * np.array([[1, 0, 0], [2, -1, 0], [3, -3, 1]])
"""Constant, linear and quadratic extrapolation from the newest values, a little overshot."""


class _Past(NamedTuple):
    u: Array
    nominal: Array
    steps: list[Array]
    """The last few corrections, newest first."""
    gains: list[Array]
    """By how much each raised each slack."""


class WarmStart:
    """Repeats the last input, or scales the last corrections to the present shortfall and follows
    their trend. Saturation and contact mislead that, so when a guess is not the answer, it goes
    over to the way that came nearest.
    """

    def __init__(self) -> None:
        self._past: _Past | None = None
        self._guesses: Array | None = None
        self._guess: list[float] = []
        self._preferred = 1
        """Which of the guesses to make: at first, the last correction rescaled."""

    def guess(self, search: Search) -> Array | None:
        """None unless a correction was just applied, and little has changed since."""
        self._guesses = guesses = None if self._past is None else _guesses(self._past, search)
        if guesses is None:
            return None
        guess = search.snap(guesses[min(self._preferred, len(guesses) - 1)])
        self._guess = guess.tolist()
        return guess

    def learn(self, search: Search) -> None:
        """Keep this period's correction for the next guess; forget the trend if nothing passed."""
        past = self._past
        if search.best is None:
            self._past = _Past(search.leader()[0], search.nominal, [], [])
            return
        (u, slack), (first, failed) = search.refined or search.best, search.first
        steps, gains = [u - first], [slack - failed]
        if past is not None and self._guesses is not None and len(self._guesses) > 1:
            # The guess was not the answer, so prefer the one that came nearest.
            if search.best[0].tolist() != self._guess:
                self._preferred = int(search.inputs.distance(self._guesses, u).argmin())
            steps += past.steps[: len(_TRENDS) - 1]
            gains += past.gains[: len(_TRENDS) - 1]
        self._past = _Past(search.best[0], search.nominal, steps, gains)


def _guesses(past: _Past, search: Search) -> Array | None:
    """The last input, then one guess for each trend that is known."""
    distance, (first, failed) = search.distance(past.u), search.first
    # The past is no guide if the nominal input has jumped.
    if search.distance(past.nominal) > distance:
        return None
    if past.u.tolist() != search.previous.tolist() or not past.gains:
        # A backup chose otherwise, or nothing passed. A fit is still truer at the input that was
        # applied than at a nominal one that flings the robot into its limits.
        is_correction = search.distance(search.previous) >= _LEAST_CORRECTION * distance
        return search.previous[None] if is_correction else None
    # A look-ahead that was cut short changes the number of slacks.
    if len(past.gains[0]) != len(failed):
        return past.u[None]
    # How far each past correction must be stretched to make up each present shortfall.
    unmet = (failed < 0).nonzero()[0]
    stretches = -failed[unmet] / np.array(past.gains).take(unmet, 1)
    if not (least(stretches) > 0 and greatest(stretches) < _MOST_STRETCH):
        return past.u[None]
    # Stretch each by its largest need, and extrapolate.
    known = len(stretches)
    guesses = np.empty((1 + known, len(first)))
    guesses[0] = past.u
    guesses[1:] = first + (_TRENDS[:known, :known] * np.maximum.reduce(stretches, 1)).dot(
        past.steps
    )
    return None if distance > _MOST_SHRINK * search.distance(guesses[1]) else guesses
