"""One period's question: from this state, what are the slacks of these inputs?"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array, Mask
from zocbf_mujoco.condition import Condition
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.reductions import all_finite

CROSSING_URGENCY = 100.0
"""When nothing is admissible, h < 0 counts this many times more than h falling too fast."""


class Trial:
    """Joins predictor, barriers and condition at one state.

    `starts` holds that state: one row, or one for each member of the ensemble.
    """

    shortcut: Callable[[Array], Array | None] | None = None
    """One input's rollout, as `Shortcut.rollout` gives it."""
    convex: Mask | None = None
    """The constraints whose upward curvature was left out, if h was approximated."""

    def __init__(
        self,
        predictor: Predictor,
        barriers: BarrierSet,
        condition: Condition,
        starts: Array,
        previous: Array,
    ) -> None:
        self.predictor = predictor
        self.barriers = barriers
        self.condition = condition
        self.starts = starts
        self.previous = previous
        self._now: Array | None = None
        self._known: dict[bytes, Array] = {}
        self._seconds_each = 0.0

    @property
    def now(self) -> Array:
        """h(x, u⁻) for each member, (members, k)."""
        if self._now is None:
            self._now = self.barriers(*self.present())
        return self._now

    def present(self) -> tuple[Any, Array]:
        """x and u⁻, one row for each member."""
        nothing = np.empty((self.predictor.members, 0, len(self.previous)))
        prediction = self.predictor.predict(self.starts, nothing, previous=self.previous)
        return prediction.x, prediction.u

    def remember(self, u: Array, h: Array, *, lead: bool) -> None:
        """Take h along a period of `u`, (members, rows, k), from a rollout made elsewhere.

        With `lead`, its first row is h(x, u⁻).
        """
        self._known[u.tobytes()] = self._after_lead(h) if lead else h

    def starts_of(self, candidates: int) -> Array:
        return self.starts if len(self.starts) == 1 else np.tile(self.starts, (candidates, 1))

    def slacks(self, u: Array, periods: int = 1, until: float | None = None) -> Array:
        """The slacks of each input held for `periods`, (n, members * checks * k).

        Stops short of the clock time `until`, and then returns fewer rows than it was given.
        """
        size = self.predictor.capacity // self.predictor.members
        if until is None and len(u) <= size:
            return self._slacks(u, periods)
        parts, done = [np.empty((0, len(self.urgency(periods))))], 0
        while done < len(u):
            started, n = time.perf_counter(), size
            if until is not None:
                # Half of what seems to fit, so that a slow batch still ends in time.
                fits = (until - started) / self._seconds_each if self._seconds_each else 1
                if fits < 1 or started > until:
                    break
                n = min(size, max(1, int(fits / 2)))
            parts.append(self._slacks(u[done : done + n], periods))
            self._seconds_each = (time.perf_counter() - started) / len(parts[-1])
            done += n
        return np.concatenate(parts)

    def urgency(self, periods: int) -> Array:
        """How much a violation of each of those slacks counts."""
        members, k = self.now.shape
        weights = np.ones((members, periods + self.condition.between, k))
        weights[:, periods:] = np.where(self.now >= 0, CROSSING_URGENCY, 1.0)[:, None]
        return weights.ravel()

    def _slacks(self, u: Array, periods: int) -> Array:
        h = self._without_batch(u[0]) if len(u) == periods == 1 else None
        if self.predictor.members > 1:
            u = u.repeat(self.predictor.members, axis=0)
        return self._judged(self.predicted(u, periods) if h is None else h[:, None], u)

    def _without_batch(self, u: Array) -> Array | None:
        known = self._known.get(u.tobytes())
        if known is None and self.shortcut is not None and (h := self.shortcut(u)) is not None:
            return self._after_lead(h[None])
        return known

    def _judged(self, h: Array, u: Array) -> Array:
        members = self.predictor.members
        n = len(u) // members
        now = self.now if members == 1 else np.tile(self.now, (n, 1))
        slack = self.condition.slacks(now, h, u).reshape(n, -1)
        if not (all_finite(h) and all_finite(slack)):
            sound = np.isfinite(h).reshape(n, -1).all(axis=1) & np.isfinite(slack).all(axis=1)
            slack[~sound] = -np.inf
        return slack

    def predicted(self, u: Array, periods: int) -> Array:
        """h along each rollout, (rollouts, periods, instants, k); NaN where it failed."""
        members = self.predictor.members
        held = u[:, None] if periods == 1 else u[:, None].repeat(periods, axis=1)
        # The first rollouts also carry h(x, u⁻), which saves a call of the pool and the barriers.
        lead = self._now is None
        prediction = self.predictor.predict(
            self.starts_of(len(u) // members), held, previous=self.previous if lead else None
        )
        h = self.barriers.of_rollouts(prediction.x, prediction.u, len(u))
        if prediction.failed is not None:
            h = np.where(prediction.failed[:, None, None], np.nan, h)
        if lead:
            h = self._after_lead(h)
        return h.reshape(len(u), periods, -1, h.shape[-1])

    def _after_lead(self, h: Array) -> Array:
        now = h[: self.predictor.members, 0]
        if all_finite(now):
            self._now = now.copy()
        return h[:, 1:]
