"""Rolls a few inputs out with the backup policy behind them, until each settles or fails."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.backup.anchor import AnchoredBackup, Anchoring, with_anchors
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.plan import Plan, Segment
from zocbf_mujoco.backup.policy import LimitedPolicy
from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.predictors.base import Prediction, in_sequence
from zocbf_mujoco.utils.arrays import least
from zocbf_mujoco.utils.checks import Array

_MOST_PERIODS = 10_000
_SEGMENT_PERIODS = 20
"""The most periods in one call of the predictor. Each call has a fixed cost, but a plan that
fails is only found out when its call ends."""
_FEWEST_PERIODS = 4
"""To simulate before judging. Long plans take half of their length so far."""
_DIP = 0.1
"""A retreat may first lose this share of what it gains, since a measured speed is noisy."""
_BARELY_NEGATIVE = -1e-300
"""`settled` for a robot that is slow enough, but coasting into a barrier. It ranks just short."""


class _Front(NamedTuple):
    """Where some plans stand after `done` periods, with a row for each member of each."""

    states: Array
    x: Any
    last_input: Array
    done: int


class PlanRollout:
    """The one way to check a plan: simulate it, a segment of periods at a time."""

    def __init__(self, backup: Backup, inputs: InputSet, period: float, delay: float) -> None:
        """`delay` is the seconds for which a control waits in the model before it acts."""
        # The robot is not at rest while older commands are still on their way.
        self._dwell = math.ceil((backup.dwell + delay) / period - 1e-9)
        self.policy = LimitedPolicy(backup.policy, inputs, self._dwell)
        self.settled = BarrierSet({"settled": backup.settled}, role="the backup's")
        self.coast = backup.coast
        self.anchoring = None
        if isinstance(backup, AnchoredBackup):
            self.anchoring = Anchoring(backup, self._dwell, period)
        self._period = period
        self.periods = 1 + int(backup.horizon / period + 1e-9)
        if not 1 < self.periods <= _MOST_PERIODS:
            raise InputError(
                f"the backup's horizon must be 1 to {_MOST_PERIODS:,} periods of {period:g} s, "
                f"got {backup.horizon:g} s."
            )

    def check(
        self, evaluator: Evaluator, plans: list[Plan], *, ranked: bool, until: float | None
    ) -> None:
        """Roll `plans` out. If they are `ranked`, those after one that passes are cut short."""
        size = evaluator.predictor.capacity // evaluator.predictor.members
        for first in range(0, len(plans), size):
            self._check_together(evaluator, plans[first : first + size], ranked, until)

    def room(self, evaluator: Evaluator, plan: Plan) -> Array:
        """By how much each period of `plan` keeps each constraint's `Margin`, (periods, k).

        A plan that retreats from a constraint answers only for the margin's base. Any move makes a
        plan longer, and so its margin wider: a robot that rests at its margin could never leave.
        """
        whole, condition, now = plan.joined(), evaluator.condition, evaluator.now
        if condition.margins is None:
            return whole.spare
        gain, dip = whole.h[-1] - now[0], now.min(axis=0) - whole.lows.min(axis=0)
        # It must win back the margin of a resting robot at the inequality's pace.
        lack = np.minimum(now[:1] - condition.margins.after(1 + self._dwell), 0.0)
        due = np.where(lack < 0, condition.required(lack) - lack, 0.0)[0]
        retreats = (gain > due) & (dip <= _DIP * gain)
        beyond_base = whole.lows - condition.margins.base
        return np.where(retreats, np.maximum(whole.spare, beyond_base), whole.spare)

    def _check_together(
        self, evaluator: Evaluator, plans: list[Plan], ranked: bool, until: float | None
    ) -> None:
        members = evaluator.predictor.members
        last_input = np.tile(evaluator.previous, (len(plans) * members, 1))
        front = _Front(evaluator.starts_of(len(plans)), None, last_input, 0)
        while until is None or time.perf_counter() < until:
            # Against a deadline, the clock is read after every period.
            most = min(_SEGMENT_PERIODS if until is None else 1, self.periods - front.done)
            inputs, prediction = self._simulated(evaluator, plans, front, most)
            done = front.done + inputs.shape[1]
            segments = self._judged(evaluator, plans, prediction, inputs, front.done)
            # Anchoring has counted the dwell already.
            dwell = self._dwell if self.anchoring is None else 0
            for plan, segment in zip(plans, segments, strict=True):
                plan.extend(segment, dwell, at_horizon=done == self.periods)
                if plan.certified and evaluator.condition.margins is not None:
                    plan.passes = least(self.room(evaluator, plan)) >= 0
            running = [i for i, plan in enumerate(plans) if not plan.finished]
            if not running or (ranked and plans[0].passes):
                return
            plans = [plans[i] for i in running]
            rows = np.array([i * members + j for i in running for j in range(members)])
            assert prediction.ends is not None
            x = prediction.x[(rows + 1) * (len(prediction.u) // len(inputs)) - 1]
            if self.anchoring is not None:
                x = with_anchors(x, np.array([plan.anchor for plan in plans]))
            front = _Front(prediction.ends[rows, -1], x, inputs[rows, -1], done)

    def _simulated(
        self, evaluator: Evaluator, plans: list[Plan], front: _Front, most: int
    ) -> tuple[Array, Prediction]:
        """The inputs and states of up to `most` further periods.

        A policy that reads the state gives one input at a time. Judging a period costs more than
        simulating it, so several are simulated and then judged at once.
        """
        scripts, first = [plan.script for plan in plans], front.done
        # An anchor is only set when a period is judged.
        wanted = 1 if self.anchoring else min(most, max(_FEWEST_PERIODS, first // 2))
        inputs = [self._upcoming(scripts, front, most)]
        parts = [evaluator.predictor.predict(front.states, inputs[0], ends=True)]
        while (done := front.done + inputs[-1].shape[1]) < first + wanted:
            x, u, failed, ends = parts[-1]
            if failed is not None or not self.policy.reads_state:
                break
            assert ends is not None
            rows = len(u) // len(ends)
            front = _Front(ends[:, -1], x[rows - 1 :: rows], inputs[-1][:, -1], done)
            # A plan may have ended by now, so what goes wrong from here on does not count yet.
            try:
                following = self._upcoming(scripts, front, first + most - done)
                part = evaluator.predictor.predict(front.states, following, ends=True)
            except InputError:
                break
            if part.failed is not None:
                break
            inputs.append(following)
            parts.append(part)
        return np.concatenate(inputs, axis=1), in_sequence(parts)

    def _upcoming(self, scripts: Sequence[Array], front: _Front, most: int) -> Array:
        """As many periods' inputs as are known without simulating, (rollouts, periods, m)."""
        last, members = front.last_input, len(front.last_input) // len(scripts)
        left = [script[front.done : front.done + most] for script in scripts]
        parts: list[Array] = []
        for period in range(max(1, *map(len, left))):
            # A plan whose script has run out follows the policy.
            if all(period < len(script) for script in left):
                u = np.empty_like(last)
            elif not period:
                u = self.policy.act(front.x, last)
            elif (ahead := self.policy.ahead(last, 1)).size:
                u = ahead[:, 0]
            else:
                return np.concatenate(parts, axis=1)
            for i, script in enumerate(left):
                if period < len(script):
                    u[i * members : (i + 1) * members] = script[period]
            parts.append((last := u)[:, None])
        return np.concatenate([*parts, self.policy.ahead(last, most - len(parts))], axis=1)

    def _judged(
        self,
        evaluator: Evaluator,
        plans: list[Plan],
        prediction: Prediction,
        inputs: Array,
        done: int,
    ) -> list[Segment]:
        """What the barriers and `settled` say of each plan, on its worst member."""
        x, u, failed, ends = prediction
        assert ends is not None
        (rollouts, periods, _), instants = inputs.shape, evaluator.predictor.substeps + 1
        h = evaluator.barriers.of_rollouts(x, u, rollouts).reshape(rollouts, periods, instants, -1)
        lows, spare = evaluator.condition.lows(h, inputs, done)
        broken = np.isnan(lows) if failed is None else np.isnan(lows) | failed[:, None, None]
        lows[broken] = spare[broken] = -np.inf
        at_ends = slice(instants - 1, None, instants)
        x = x[at_ends] if self.anchoring is None else self.anchoring.attach(x[at_ends], plans)
        rest = self.settled.of_rollouts(x, u[at_ends], rollouts).min(axis=2)
        if self.anchoring is not None:
            rest = self.anchoring.steady(x, plans, h, rest)
        elif self.coast:
            step = self._period / (instants - 1)
            later = h[:, :, -1] + (h[:, :, -1] - h[:, :, -2]) * (self.coast / step)
            crossing = ((later < 0) & (h[:, :, -1] >= 0)).any(axis=2)
            rest = np.where(crossing, np.minimum(rest, _BARELY_NEGATIVE), rest)
        members = evaluator.predictor.members
        lows, spare, rest = (
            each.reshape(-1, members, *each.shape[1:]).min(axis=1) for each in (lows, spare, rest)
        )
        return [
            Segment(inputs[row], ends[row], h[row, :, -1], lows[i], spare[i], rest[i])
            for i, row in enumerate(range(0, rollouts, members))
        ]
