"""Rolls a few inputs out with the backup policy behind them, until each settles or fails."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.policy import LimitedPolicy
from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.predictors.base import Prediction
from zocbf_mujoco.reductions import all_finite, least
from zocbf_mujoco.trial import Trial

_MOST_PERIODS = 10_000
_STRIDE = 12
"""Periods per call of the pool, when the policy does not look at the state."""
_BOLD_STRIDE = 64
"""The same after plans that all passed, when stopping early is unlikely to save anything."""


@dataclass
class Plan:
    """One rollout of a backup, period by period, as the ensemble's first member saw it."""

    script: Array
    """The inputs that come before the policy's, (periods, m)."""
    certified: bool = False
    clean: bool = True
    """Whether every barrier has stayed >= 0 so far."""
    finished: bool = False
    """False if the deadline cut it short."""
    lowest: Array | None = None
    """The least value of each constraint after the first period began, then the best `settled`."""
    parts: list[tuple[Array, Array, Array]] = field(default_factory=list)
    _resting: int = 0

    def periods_to_settle(self, rest: Array, dwell: int) -> int | None:
        """Given `settled` after each further period, how many of them complete the plan."""
        for count, value in enumerate(rest.tolist(), 1):
            self._resting = self._resting + 1 if value >= 0 else 0
            if self._resting > dwell:
                return count
        return None

    def joined(self) -> tuple[Array, Array, Array]:
        """Each period's input, and the state and h after it."""
        if len(self.parts) == 1:
            return self.parts[0]
        inputs, states, h = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        return inputs, states, h


class PlanChecker:
    def __init__(self, backup: Backup, inputs: InputSet, period: float) -> None:
        self._dwell = math.ceil(backup.dwell / period - 1e-9)
        self.policy = LimitedPolicy(backup.policy, inputs, self._dwell)
        self._settled = BarrierSet({"settled": backup.settled}, role="the backup's")
        self._coast = backup.coast / period
        self._periods = 1 + int(backup.horizon / period + 1e-9)
        if not 1 < self._periods <= _MOST_PERIODS:
            raise InputError(
                f"the backup's horizon must be 1 to {_MOST_PERIODS:,} periods of {period:g} s, "
                f"got {backup.horizon:g} s."
            )
        self.reset()

    def reset(self) -> None:
        """Forget how long earlier plans were."""
        self._all_passed = False
        self.policy.last_settling = 0

    def probe(self, x: Any, u: Array) -> None:
        """Raise now if the policy or `settled` has the wrong form."""
        self._settled(x, u)
        self.policy.act(x, u)
        self.policy.ahead(u, 1)

    def check(
        self, trial: Trial, scripts: Sequence[Array], *, thorough: bool, until: float | None
    ) -> list[Plan]:
        """One plan for each script. With `thorough` a failed one runs on, to be ranked."""
        plans = [Plan(script) for script in scripts]
        size = trial.predictor.capacity // trial.predictor.members
        for first in range(0, len(plans), size):
            self._roll(trial, plans[first : first + size], thorough, until)
        self._all_passed = all(plan.certified for plan in plans)
        return plans

    def _roll(self, trial: Trial, plans: list[Plan], thorough: bool, until: float | None) -> None:
        members = trial.predictor.members
        states, x = trial.starts_of(len(plans)), None
        last = trial.previous[None].repeat(len(plans) * members, 0)
        done = 0
        while until is None or time.perf_counter() < until:
            stride = 1 if until is not None else _BOLD_STRIDE if self._all_passed else _STRIDE
            inputs = self._upcoming(plans, x, last, done, min(stride, self._periods - done))
            periods = inputs.shape[1]
            prediction = trial.predictor.predict(states, inputs, ends=True)
            assert prediction.ends is not None
            h, lows, rest = self._judge(trial, prediction, inputs, from_present=not done)
            done, running = done + periods, []
            for i, plan in enumerate(plans):
                settled = plan.periods_to_settle(rest[i], self._dwell)
                end, row = settled or periods, i * members
                plan.parts.append((inputs[row, :end], prediction.ends[row, :end], h[row, :end, -1]))
                plan.clean &= least(lows[i, :end]) >= 0
                plan.certified = bool(settled and plan.clean)
                if thorough:
                    _note_lows(plan, lows[i, :end], h[row : row + members, 0, -1], rest[i, :end])
                worth_going_on = plan.clean or (thorough and all_finite(lows[i, :end]))
                plan.finished = bool(settled) or not worth_going_on or done == self._periods
                if not plan.finished:
                    running.append(i)
            if not running:
                return
            keep = np.array([i * members + j for i in running for j in range(members)])
            plans = [plans[i] for i in running]
            states, last = prediction.ends[keep, -1], inputs[keep, -1]
            x = prediction.x[(keep + 1) * (periods * h.shape[2]) - 1]

    def _judge(
        self, trial: Trial, prediction: Prediction, inputs: Array, *, from_present: bool
    ) -> tuple[Array, Array, Array]:
        """h, (rows, periods, instants, k); and each plan's least h and `settled` by period."""
        (rows, periods, _), members = inputs.shape, trial.predictor.members
        h = trial.barriers.of_rollouts(prediction.x, prediction.u, rows)
        instants = h.shape[1] // periods
        at_ends = slice(instants - 1, None, instants)
        rest = self._settled.of_rollouts(prediction.x[at_ends], prediction.u[at_ends], rows)
        h = h.reshape(rows, periods, instants, -1)
        if self._coast:
            later = h[:, :, -1] + (h[:, :, -1] - h[:, :, -2]) * (self._coast * (instants - 1))
            crossing = ((later < 0) & (h[:, :, -1] >= 0)).any(axis=2, keepdims=True)
            rest = np.where(crossing, np.minimum(rest, -1e-300), rest)
        lows = trial.condition.lows(h, inputs, from_present=from_present)
        if not all_finite(h):
            lows[~np.isfinite(h.max(axis=2))] = -np.inf
        if prediction.failed is not None:
            lows[prediction.failed] = -np.inf
        rest = np.minimum.reduce(rest, 2)
        if members > 1:
            lows = lows.reshape(-1, members, *lows.shape[1:]).min(axis=1)
            rest = rest.reshape(-1, members, periods).min(axis=1)
        return h, lows, rest

    def _upcoming(self, plans: list[Plan], x: Any, last: Array, done: int, most: int) -> Array:
        """As many periods' inputs as are known without simulating, (rows, periods, m)."""
        members = len(last) // len(plans)
        left = [plan.script[done : done + most] for plan in plans]
        parts: list[Array] = []
        for period in range(max(1, *map(len, left))):
            if all(period < len(script) for script in left):
                u = np.empty_like(last)
            elif not period:
                u = self.policy.act(x, last)
            elif (ahead := self.policy.ahead(last, 1)).size:
                u = ahead[:, 0]
            else:
                return np.concatenate(parts, axis=1)
            for i, script in enumerate(left):
                if period < len(script):
                    u[i * members : (i + 1) * members] = script[period]
            parts.append((last := u)[:, None])
        return np.concatenate([*parts, self.policy.ahead(last, most - len(parts))], axis=1)


def _note_lows(plan: Plan, lows: Array, first_end: Array, rest: Array) -> None:
    if plan.lowest is None:
        # All candidates share their first instant, so a violation there would hide any recovery.
        first = np.where(np.isfinite(lows[0]), first_end.min(axis=0), -np.inf)
        lows = np.vstack([np.where(lows[0] < 0, first, lows[0]), lows[1:]])
        plan.lowest = np.append(np.full(lows.shape[1], np.inf), -np.inf)
    plan.lowest[:-1] = np.minimum(plan.lowest[:-1], lows.min(axis=0))
    plan.lowest[-1] = np.fmax(plan.lowest[-1], np.fmax.reduce(rest))
