"""One rollout of a backup, and what it has shown so far."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.utils.arrays import all_valid, least
from zocbf_mujoco.utils.checks import Array


class Segment(NamedTuple):
    """Consecutive periods of a plan. Each array has a row per period."""

    inputs: Array
    states: Array
    """The state at the period's end, on the ensemble's first member."""
    h: Array
    """The constraints there."""
    lows: Array
    """Each constraint's least value within the period, on any member, less the paper's m."""
    spare: Array
    """The same less the `Margin`."""
    rest: Array
    """`settled` at the period's end, on the worst member."""


@dataclass
class Plan:
    """Some scripted inputs, and the policy's after them."""

    script: Array
    """The inputs that come before the policy's, (periods, m)."""
    thorough: bool = False
    """Whether it runs on after it has failed, so that it can be ranked."""
    certified: bool = False
    """Whether it keeps h >= 0 until the robot has settled."""
    passes: bool = False
    """Whether it is certified, and keeps each `Margin` or is winning it back."""
    finished: bool = False
    """False if it was cut short, by the deadline or because another plan did better."""
    segments: list[Segment] = field(default_factory=list)
    anchor: Array | None = None
    """Where an anchored backup steers to. If none is given, it is set as the policy takes over."""
    trail: list[tuple[Array, Array, Array]] = field(default_factory=list)
    """An anchored backup's last periods: the place, h along the period, and `settled`."""
    _clean: bool = True
    _resting: int = 0

    def extend(self, segment: Segment, dwell: int, *, at_horizon: bool) -> None:
        """Take in the next periods, up to the one that completes `dwell` settled ones."""
        settled = self._periods_to_settle(segment.rest, dwell)
        segment = Segment(*(part[:settled] for part in segment))
        self.segments.append(segment)
        self._clean &= least(segment.lows) >= 0
        self.passes = self.certified = settled is not None and self._clean
        worth_going_on = self._clean or (self.thorough and all_valid(segment.lows))
        self.finished = settled is not None or at_horizon or not worth_going_on

    def joined(self) -> Segment:
        """All of its periods."""
        return Segment(*(np.concatenate(part) for part in zip(*self.segments, strict=True)))

    def lowest(self) -> Array:
        """The least value of each constraint, (k,)."""
        whole = self.joined()
        lows = whole.lows
        # All candidates share their first instant, so a violation there would hide a recovery.
        lows[0] = np.where((lows[0] < 0) & (lows[0] > -np.inf), whole.h[0], lows[0])
        return np.asarray(lows.min(axis=0))

    def nearest_rest(self) -> float:
        """The best value of `settled` along it."""
        return float(np.fmax.reduce(self.joined().rest, initial=-np.inf))

    def _periods_to_settle(self, rest: Array, dwell: int) -> int | None:
        for count, value in enumerate(rest.tolist(), 1):
            self._resting = self._resting + 1 if value >= 0 else 0
            if self._resting > dwell:
                return count
        return None
