"""Guesses from the last periods' corrections where this period's lies."""

from typing import NamedTuple

import numpy as np

from zocbf_mujoco.checks import Array
from zocbf_mujoco.reductions import greatest, least
from zocbf_mujoco.selectors.descent import CLEARANCE
from zocbf_mujoco.selectors.search import Search

_MOST_STRETCH = 5.0
_MOST_SHRINK = 1.3
"""Where the correction shrinks faster, the old one may lead to a far part of the boundary."""


class _Correction(NamedTuple):
    u: Array
    nominal: Array
    step: Array
    gain: Array
    """By how much `step` raised each slack."""

    def scaled_to(self, failed: Array) -> Array | None:
        """The multiple of `step` that would lift the slacks `failed` to 0, if there is one."""
        if len(self.gain) != len(failed):
            return None
        unmet = failed < 0
        shares = failed[unmet] / self.gain[unmet]
        if not (greatest(shares) < 0 and least(shares) > -_MOST_STRETCH):
            return None
        return self.step * (-least(shares) * (1 + CLEARANCE))


class WarmStart:
    """Repeats the last input, scales its correction to the present shortfall, or also follows
    that correction's trend. Saturation and contact mislead the last two, so it takes whichever
    came nearest the last time.
    """

    def __init__(self) -> None:
        self._past: list[_Correction] = []
        self._guesses: list[Array] = []
        self._favourite = 1

    def guess(self, search: Search) -> Array | None:
        """None unless the last correction was just applied, and little has changed since."""
        self._guesses = self._candidates(search)
        if not self._guesses:
            self._past = []
            return None
        return search.snap(self._guesses[min(self._favourite, len(self._guesses) - 1)])

    def _candidates(self, search: Search) -> list[Array]:
        if not self._past or (last := self._past[-1]).u.tolist() != search.previous.tolist():
            return []
        distance, (first, failed) = search.distance(last.u), search.first
        if search.distance(last.nominal) > distance:
            return []
        if (step := last.scaled_to(failed)) is None:
            return [last.u]
        scaled = first + step
        if distance > _MOST_SHRINK * search.distance(scaled):
            return []
        if len(self._past) < 2 or (earlier := self._past[0].scaled_to(failed)) is None:
            return [last.u, scaled]
        return [last.u, scaled, scaled + (step - earlier)]

    def learn(self, search: Search) -> None:
        if search.best is None:
            self._past = []
            return
        (u, slack), (first, failed) = search.best, search.first
        latest = _Correction(u, search.nominal, u - first, slack - failed)
        self._past = [*self._past[-1:], latest]
        if len(self._guesses) > 1:
            self._favourite = int(search.inputs.distance(np.array(self._guesses), u).argmin())
