"""Rolls a few inputs out with the backup policy behind them, until each settles or fails."""

import math
import time
from typing import Any

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.plan import Plan
from zocbf_mujoco.backup.policy import LimitedPolicy
from zocbf_mujoco.backup.stretches import Front, Stretch, StretchRoller
from zocbf_mujoco.backup.strides import SHORT, Strides
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.trial import Trial

_MOST_PERIODS = 10_000


class PlanChecker:
    def __init__(self, backup: Backup, inputs: InputSet, period: float) -> None:
        self._dwell = math.ceil(backup.dwell / period - 1e-9)
        self.policy = LimitedPolicy(backup.policy, inputs, self._dwell)
        self._roller = StretchRoller(backup, self.policy, period)
        self._periods = 1 + int(backup.horizon / period + 1e-9)
        if not 1 < self._periods <= _MOST_PERIODS:
            raise InputError(
                f"the backup's horizon must be 1 to {_MOST_PERIODS:,} periods of {period:g} s, "
                f"got {backup.horizon:g} s."
            )
        self.reset()

    def reset(self) -> None:
        """Forget how earlier plans went."""
        self._strides = Strides()
        self._begun: tuple[Trial, list[bytes], Stretch] | None = None
        self.policy.last_settling = 0

    def note_kept(self, inputs: Array, h: Array) -> None:
        """Learn from the plan that passed and was kept how far to roll the next ones at once."""
        self.policy.note_settled(inputs)
        self._strides.kept_h = h

    def probe(self, x: Any, u: Array) -> None:
        """Raise now if the policy or `settled` has the wrong form."""
        self._roller.settled(x, u)
        self.policy.act(x, u)
        self.policy.ahead(u, 1)

    def begin(self, trial: Trial, u: Array) -> None:
        """Roll out the start of the plan for `u`, for `check` to take up, and tell `trial` of it.

        Only for a predictor with one member.
        """
        front = Front.at_start(trial, 1)
        stretch = self._roller.roll(trial, [u[None]], front, self._stride(0), lead=True)
        if stretch.opening is not None:
            trial.remember(u, stretch.opening, lead=True)
            self._begun = trial, [u.tobytes()], stretch

    def check(self, trial: Trial, plans: list[Plan], *, ranked: bool, until: float | None) -> None:
        """Roll `plans` out. If they are `ranked`, those after one that passes may be cut short."""
        begun, self._begun = self._begun, None
        if begun is not None and begun[:2] == (trial, [plan.script.tobytes() for plan in plans]):
            self._follow(trial, plans, begun[2], ranked, until)
        else:
            size = trial.predictor.capacity // trial.predictor.members
            for first in range(0, len(plans), size):
                batch = plans[first : first + size]
                stretch = self._next(trial, batch, Front.at_start(trial, len(batch)), until)
                self._follow(trial, batch, stretch, ranked, until)
        # Plans are ranked only after one has failed.
        self._strides.after_failure = ranked or not all(plan.certified for plan in plans)

    def _follow(
        self,
        trial: Trial,
        plans: list[Plan],
        stretch: Stretch | None,
        ranked: bool,
        until: float | None,
    ) -> None:
        while stretch is not None:
            for i, plan in enumerate(plans):
                plan.extend(stretch, i, self._dwell, at_horizon=stretch.done == self._periods)
            running = [i for i, plan in enumerate(plans) if not plan.finished]
            if not running or (ranked and plans[0].certified):
                return
            if ranked and len(running) > 1 and stretch.inputs.shape[1] >= SHORT:
                # Having come this far, the first is likely to pass.
                for i in running:
                    alone = self._next(trial, [plans[i]], stretch.front([i]), until)
                    self._follow(trial, [plans[i]], alone, ranked, until)
                    if plans[i].certified:
                        break
                return
            plans = [plans[i] for i in running]
            stretch = self._next(trial, plans, stretch.front(running), until)

    def _next(
        self, trial: Trial, plans: list[Plan], front: Front, until: float | None
    ) -> Stretch | None:
        """None if time is up."""
        if until is not None and time.perf_counter() >= until:
            return None
        most = self._stride(front.done) if until is None else 1
        return self._roller.roll(trial, [plan.script for plan in plans], front, most)

    def _stride(self, done: int) -> int:
        return min(self._strides.after(done), self._periods - done)
