"""Sets aside violated constraints that the input could only mend by shaking the robot.

A passive finger that rests a hair past its soft limit is the usual case. Flinging the arm does
lift it for a moment, so the inequality would ask for just that, in every period.
"""

import math

import mujoco
import numpy as np

from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.utils.checks import Array, Mask

_WATCH_SECONDS = 0.3
"""How long a constraint must stay put to count as resting, and hold to be taken up again."""
_SOFTNESS = 0.01
"""MuJoCo's soft limits and contacts give by less than this, in metres or radians."""
_STEADY = 0.1
"""A resting constraint changes by less than this share of itself."""
_NUDGES = (1e-3, 0.1, 1.0)
"""In metres or radians. The large ones leave a plateau of h."""


class StuckConstraints:
    """Finds the constraints that rest violated and depend on nothing that is driven."""

    def __init__(self, fields: Fields, actuators: Actuators, period: float, count: int) -> None:
        self._fields, self._actuators = fields, actuators
        self._periods = math.ceil(_WATCH_SECONDS / period)
        self._is_driven = np.zeros(count, bool)
        self._periods_held = np.zeros(count, int)
        self.mask: Mask = np.zeros(count, bool)

    def find(self, evaluator: Evaluator, remedy: Array) -> bool:
        """Look among those violated now, given the search's `remedy`. Returns if any was added."""
        now = evaluator.now.min(axis=0)
        suspects = (now <= 0) & ~self._is_driven
        if not suspects.any():
            return False
        for size in _NUDGES:
            self._is_driven |= self._changed_by_a_nudge(evaluator, remedy, size)
        suspects &= ~self._is_driven
        if suspects.any():
            held = np.tile(evaluator.previous, (evaluator.predictor.members, 1))
            late = evaluator.predicted(held, self._periods)[0, 2 * self._periods // 3 :, -1]
            rest = late[-1]
            suspects &= (rest < 0) & (np.ptp(late, axis=0) <= -_STEADY * rest)
            suspects &= abs(rest - now) <= np.maximum(-_STEADY * now, _SOFTNESS)
        self.mask = self.mask | suspects
        return bool(suspects.any())

    def release(self, h: Array) -> None:
        """Take up again those that have held for a while, given each constraint's value now."""
        self._periods_held = np.where(self.mask & (h > 0), self._periods_held + 1, 0)
        self.mask = self.mask & (self._periods_held < self._periods)

    def _changed_by_a_nudge(self, evaluator: Evaluator, remedy: Array, size: float) -> Mask:
        model, columns, starts = self._fields.model, self._fields.columns, evaluator.starts.copy()
        random = np.random.default_rng(0)
        direction = random.normal(size=model.nv) * self._actuators.carrying
        for start in starts:
            mujoco.mj_integratePos(model, start[columns["qpos"]], direction, size)
        starts[:, columns["qvel"]] += size * direction
        starts[:, columns["act"]] += size
        previous = remedy + size * random.normal(size=len(remedy))
        nudged = Evaluator(
            evaluator.predictor, evaluator.barriers, evaluator.condition, starts, previous
        )
        return np.asarray(~np.isclose(nudged.now, evaluator.now, rtol=1e-9, atol=1e-12).all(axis=0))
