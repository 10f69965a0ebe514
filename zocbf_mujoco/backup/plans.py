"""Rolls a few inputs out with the backup policy behind them, until each settles or fails."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
_STRIDE = 64
"""The most periods in one call of the pool, when the policy does not look at the state."""
_WARY_STRIDE = 20
"""The same at the start of plans that are likely to fail, since most that fail do so early."""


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
    first_period: Array | None = None
    """h during the first period, (members, instants, k)."""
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


class _Stretch(NamedTuple):
    """Some periods of several plans, from one call of the predictor."""

    inputs: Array
    prediction: Prediction
    h: Array
    """(rollouts, periods, instants, k)"""
    lows: Array
    """Each plan's least h in each period."""
    rest: Array
    """Each plan's `settled` after each period."""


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
        self._begun: tuple[Trial, bytes, _Stretch] | None = None
        self.policy.last_settling = 0

    def probe(self, x: Any, u: Array) -> None:
        """Raise now if the policy or `settled` has the wrong form."""
        self._settled(x, u)
        self.policy.act(x, u)
        self.policy.ahead(u, 1)

    def begin(self, trial: Trial, u: Array) -> None:
        """Roll out the start of the plan for `u`, for `check` to take up, and tell `trial` of it.

        Only for a predictor with one member.
        """
        script, last = u[None], trial.previous[None]
        inputs = self._upcoming([script], None, last, 0, self._stride(1, 0))
        prediction = trial.predictor.predict(
            trial.starts, inputs, previous=trial.previous, ends=True
        )
        h = trial.barriers.of_rollouts(prediction.x, prediction.u, 1)
        first = h[:, : trial.predictor.substeps + 2]
        # What went wrong may have done so only after the first period.
        if prediction.failed is None and all_finite(first):
            trial.remember(u, first, lead=True)
            self._begun = trial, u.tobytes(), self._judge(trial, prediction, inputs, h, True)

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
            stretch = self._take_begun(trial, plans)
            if stretch is None:
                stride = self._stride(len(plans), done) if until is None else 1
                inputs = self._upcoming([plan.script for plan in plans], x, last, done, stride)
                prediction = trial.predictor.predict(states, inputs, ends=True)
                h = trial.barriers.of_rollouts(prediction.x, prediction.u, len(inputs))
                stretch = self._judge(trial, prediction, inputs, h, not done)
            inputs, prediction, h, lows, rest = stretch
            periods = inputs.shape[1]
            assert prediction.ends is not None
            done, running = done + periods, []
            for i, plan in enumerate(plans):
                settled = plan.periods_to_settle(rest[i], self._dwell)
                end, row = settled or periods, i * members
                if not plan.parts:
                    plan.first_period = h[row : row + members, 0]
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
            x = prediction.x[(keep + 1) * (len(prediction.u) // len(inputs)) - 1]

    def _take_begun(self, trial: Trial, plans: list[Plan]) -> _Stretch | None:
        begun, self._begun = self._begun, None
        if begun is None or len(plans) > 1 or begun[:2] != (trial, plans[0].script.tobytes()):
            return None
        return begun[2]

    def _stride(self, plans: int, done: int) -> int:
        # A pair brackets a boundary side by side, and one of the two is likely to run to its end.
        wary = not (self._all_passed or done or plans == 2)
        return min(_WARY_STRIDE if wary else _STRIDE, self._periods - done)

    def _judge(
        self, trial: Trial, prediction: Prediction, inputs: Array, h: Array, from_present: bool
    ) -> _Stretch:
        """`h` is at every row of `prediction`. A lone rollout may have a lead row."""
        (rows, periods, _), members = inputs.shape, trial.predictor.members
        instants = trial.predictor.substeps + 1
        lead = h.shape[1] - periods * instants
        at_ends = slice(lead + instants - 1, None, instants)
        rest = self._settled.of_rollouts(prediction.x[at_ends], prediction.u[at_ends], rows)
        h = h[:, lead:].reshape(rows, periods, instants, -1)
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
        return _Stretch(inputs, prediction, h, lows, rest)

    def _upcoming(self, scripts: list[Array], x: Any, last: Array, done: int, most: int) -> Array:
        """As many periods' inputs as are known without simulating, (rows, periods, m)."""
        members = len(last) // len(scripts)
        left = [script[done : done + most] for script in scripts]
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
