"""One rollout of a backup, and what it has shown so far."""

from dataclasses import dataclass, field

import numpy as np

from zocbf_mujoco.backup.stretches import Stretch
from zocbf_mujoco.checks import Array
from zocbf_mujoco.reductions import all_finite, least


@dataclass
class Plan:
    """Its parts are as the ensemble's first member saw them; its verdict covers all members."""

    script: Array
    """The inputs that come before the policy's, (periods, m)."""
    thorough: bool = False
    """Whether it runs on after it has failed, so that it can be ranked."""
    certified: bool = False
    finished: bool = False
    """False if it was cut short, by the deadline or because another plan did better."""
    lowest: Array | None = None
    """The least value of each constraint after the first period began, then the best `settled`."""
    parts: list[tuple[Array, Array, Array]] = field(default_factory=list)
    first_period: Array | None = None
    """h during the first period, (members, instants, k)."""
    _clean: bool = True
    _resting: int = 0

    def extend(self, stretch: Stretch, index: int, dwell: int, *, at_horizon: bool) -> None:
        """Take in plan `index` of `stretch`."""
        members = len(stretch.inputs) // len(stretch.lows)
        settled = self._periods_to_settle(stretch.rest[index], dwell)
        row, h, lows = index * members, stretch.h, stretch.lows[index, :settled]
        if self.first_period is None:
            self.first_period = h[row : row + members, 0]
        used = row, slice(settled)
        self.parts.append((stretch.inputs[used], stretch.ends[used], h[row, :settled, -1]))
        self._clean &= least(lows) >= 0
        self.certified = settled is not None and self._clean
        if self.thorough:
            self._note_lows(lows, self.first_period[:, -1], stretch.rest[index, :settled])
        worth_going_on = self._clean or (self.thorough and all_finite(lows))
        self.finished = settled is not None or at_horizon or not worth_going_on

    def joined(self) -> tuple[Array, Array, Array]:
        """Each period's input, and the state and h after it."""
        if len(self.parts) == 1:
            return self.parts[0]
        inputs, states, h = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        return inputs, states, h

    def _periods_to_settle(self, rest: Array, dwell: int) -> int | None:
        """Given `settled` after each further period, how many of them complete the plan."""
        for count, value in enumerate(rest.tolist(), 1):
            self._resting = self._resting + 1 if value >= 0 else 0
            if self._resting > dwell:
                return count
        return None

    def _note_lows(self, lows: Array, first_end: Array, rest: Array) -> None:
        if self.lowest is None:
            # All candidates share their first instant, so a violation there would hide a recovery.
            first = np.where(np.isfinite(lows[0]), first_end.min(axis=0), -np.inf)
            lows = np.vstack([np.where(lows[0] < 0, first, lows[0]), lows[1:]])
            self.lowest = np.append(np.full(lows.shape[1], np.inf), -np.inf)
        self.lowest[:-1] = np.minimum(self.lowest[:-1], lows.min(axis=0))
        self.lowest[-1] = np.fmax(self.lowest[-1], np.fmax.reduce(rest))
