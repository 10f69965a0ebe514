"""One period's question: from this state, what are the slacks of these inputs?"""

import copy
import time
from typing import Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.condition.inequality import Condition
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.utils.arrays import all_valid, least, some
from zocbf_mujoco.utils.checks import Array, Mask

CROSSING_URGENCY = 100.0
"""When nothing is admissible, h < 0 counts this many times more than h falling too fast."""


class Evaluator:
    """Joins predictor, barriers and condition at one state.

    `starts` holds that state: one row, or one for each member of the ensemble.
    """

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
        self.furthest = 1
        """The most periods that any input was judged for."""
        self._now: Array | None = None
        self._seconds_each = 0.0
        self._first_periods: list[tuple[Array, Array]] = []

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

    def without_margins(self) -> "Evaluator":
        """The same state, judged with no `Margin`."""
        plain = copy.copy(self)
        plain.condition = self.condition.without_margins()
        return plain

    def as_stated(self) -> "Evaluator":
        """The same state, judged with nothing waived."""
        strict = copy.copy(self)
        strict.condition = self.condition.stated
        return strict

    def path(self, u: Array) -> Array:
        """h along one period of `u` on the worst member, (instants, k). Seldom a new rollout."""
        for tried, h in reversed(self._first_periods):
            if some(is_it := np.logical_and.reduce(tried == u, axis=1)):
                return np.asarray(np.minimum.reduce(h[is_it], axis=0))
        return np.asarray(self.predicted(np.tile(u, (self.predictor.members, 1)), 1)[:, 0].min(0))

    def keeps_margins(self, u: Array) -> bool:
        """Whether each instant of a period of `u` that the condition checks keeps the `Margin`."""
        if (margins := self.condition.margins) is None:
            return True
        path = self.path(u)
        spare = (path - margins.along(0, 1, len(path))[0])[:, margins.applies]
        return least(spare if self.condition.between else spare[-1]) >= 0

    def starts_of(self, candidates: int) -> Array:
        """The starts of that many candidates' rollouts, as `Predictor.predict` takes them."""
        return self.starts if len(self.starts) == 1 else np.tile(self.starts, (candidates, 1))

    def slacks(self, u: Array, periods: int = 1, until: float | None = None) -> Array:
        """The slacks of each input held for `periods`, (n, members * checks * k).

        A rollout that failed has -inf throughout. Stops short of the clock time `until`, and then
        returns fewer rows than it was given.
        """
        self.furthest = max(self.furthest, periods)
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

    def predicted(self, u: Array, periods: int) -> Array:
        """h along each rollout, (rollouts, periods, instants, k); NaN where it failed."""
        members = self.predictor.members
        held = u[:, None].repeat(periods, axis=1)
        # The first rollouts also carry h(x, u⁻), which saves a call of predictor and barriers.
        lead = self._now is None
        prediction = self.predictor.predict(
            self.starts_of(len(u) // members), held, previous=self.previous if lead else None
        )
        h = self.barriers.of_rollouts(prediction.x, prediction.u, len(u))
        if prediction.failed is not None:
            h = np.where(prediction.failed[:, None, None], np.nan, h)
        if lead and all_valid(h[:members, 0]):
            self._now = h[:members, 0].copy()
        return h[:, lead:].reshape(len(u), periods, -1, h.shape[-1])

    def _slacks(self, u: Array, periods: int) -> Array:
        n, members = len(u), self.predictor.members
        u = u.repeat(members, axis=0)
        h = self.predicted(u, periods)
        self._first_periods.append((u, h[:, 0]))
        now = self.now if members == 1 else np.tile(self.now, (n, 1))
        slack = self.condition.slacks(now, h, u).reshape(n, -1)
        if not (all_valid(h) and all_valid(slack) and all_valid(now)):
            valid = (h > -np.inf).reshape(n, -1).all(axis=1) & (slack > -np.inf).all(axis=1)
            slack[~(valid & all_valid(now))] = -np.inf
        return slack
