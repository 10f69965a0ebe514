"""One call of the predictor for a few plans: their next inputs, and what the barriers say."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.policy import LimitedPolicy
from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.predictors.base import Prediction
from zocbf_mujoco.reductions import all_finite
from zocbf_mujoco.trial import Trial


class Front(NamedTuple):
    """Where some plans stand after `done` periods, with a row for each member of each."""

    states: Array
    x: Any
    last: Array
    done: int

    @classmethod
    def at_start(cls, trial: Trial, plans: int) -> "Front":
        last = trial.previous[None].repeat(plans * trial.predictor.members, 0)
        return cls(trial.starts_of(plans), None, last, 0)


class Stretch(NamedTuple):
    """Some periods of each plan, up to period `done`."""

    done: int
    inputs: Array
    ends: Array
    x: Any
    h: Array
    """(rollouts, periods, instants, k)"""
    lows: Array
    """Each plan's least h in each period."""
    rest: Array
    """Each plan's `settled` after each period."""
    opening: Array | None
    """h(x, u⁻) and h during the first period, if that was asked for and nothing went wrong."""

    def front(self, plans: Sequence[int]) -> Front:
        """Where the plans with these numbers have got to."""
        members = len(self.inputs) // len(self.lows)
        rows = np.array([i * members + j for i in plans for j in range(members)])
        x = self.x[(rows + 1) * (len(self.x) // len(self.inputs)) - 1]
        return Front(self.ends[rows, -1], x, self.inputs[rows, -1], self.done)


class StretchRoller:
    def __init__(self, backup: Backup, policy: LimitedPolicy, period: float) -> None:
        self._policy = policy
        self.settled = BarrierSet({"settled": backup.settled}, role="the backup's")
        self._coast = backup.coast / period

    def roll(
        self, trial: Trial, scripts: Sequence[Array], front: Front, most: int, lead: bool = False
    ) -> Stretch:
        """Up to `most` periods. `lead` asks for the opening, and needs a lone rollout."""
        inputs = self._upcoming(scripts, front, most)
        previous = trial.previous if lead else None
        prediction = trial.predictor.predict(front.states, inputs, previous=previous, ends=True)
        x, u, failed, ends = prediction
        assert ends is not None
        (rollouts, periods, _), instants = inputs.shape, trial.predictor.substeps + 1
        every_row = trial.barriers.of_rollouts(x, u, rollouts)
        h = every_row[:, lead:].reshape(rollouts, periods, instants, -1)
        rest = self._rest(prediction, h, slice(lead + instants - 1, None, instants))
        lows = trial.condition.lows(h, inputs, from_present=not front.done)
        if not (finite := all_finite(every_row)):
            lows[~np.isfinite(h.max(axis=2))] = -np.inf
        if failed is not None:
            lows[failed] = -np.inf
        if (members := trial.predictor.members) > 1:
            lows = lows.reshape(-1, members, *lows.shape[1:]).min(axis=1)
            rest = rest.reshape(-1, members, periods).min(axis=1)
        opening = every_row[:, : 1 + instants] if lead and finite and failed is None else None
        return Stretch(front.done + periods, inputs, ends, x, h, lows, rest, opening)

    def _rest(self, prediction: Prediction, h: Array, at_ends: slice) -> Array:
        rest = self.settled.of_rollouts(prediction.x[at_ends], prediction.u[at_ends], len(h))
        if self._coast:
            later = h[:, :, -1] + (h[:, :, -1] - h[:, :, -2]) * (self._coast * (h.shape[2] - 1))
            crossing = ((later < 0) & (h[:, :, -1] >= 0)).any(axis=2, keepdims=True)
            rest = np.where(crossing, np.minimum(rest, -1e-300), rest)
        least: Array = np.minimum.reduce(rest, 2)
        return least

    def _upcoming(self, scripts: Sequence[Array], front: Front, most: int) -> Array:
        """As many periods' inputs as are known without simulating, (rollouts, periods, m)."""
        last, members = front.last, len(front.last) // len(scripts)
        left = [script[front.done : front.done + most] for script in scripts]
        parts: list[Array] = []
        for period in range(max(1, *map(len, left))):
            if all(period < len(script) for script in left):
                u = np.empty_like(last)
            elif not period:
                u = self._policy.act(front.x, last)
            elif (ahead := self._policy.ahead(last, 1)).size:
                u = ahead[:, 0]
            else:
                return np.concatenate(parts, axis=1)
            for i, script in enumerate(left):
                if period < len(script):
                    u[i * members : (i + 1) * members] = script[period]
            parts.append((last := u)[:, None])
        return np.concatenate([*parts, self._policy.ahead(last, most - len(parts))], axis=1)
