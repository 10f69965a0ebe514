"""How many periods of a plan to roll out in one call of the pool.

Each call has a fixed cost, but a plan that fails is only found out when its call ends. Strides
never let a plan pass that would otherwise fail. A rollout that diverges, or on which h raises,
fails as a whole, even if the plan had settled by then.
"""

from zocbf_mujoco.checks import Array
from zocbf_mujoco.reductions import some

_LONG = 64
SHORT = 20
"""Most plans that fail have done so by then."""
_WORTH_SPLITTING = 30
_CLOSE_CALL = 0.3
"""Failures mostly follow a plan on which some h dipped below this share of its value at rest."""


class Strides:
    def __init__(self) -> None:
        self.after_failure = True
        self.kept_h: Array | None = None
        """h after each period of the last plan that passed and was kept."""

    def after(self, done: int) -> int:
        """The most periods to roll out once `done` of them are."""
        return _LONG if done or not self._is_wary() else SHORT

    def _is_wary(self) -> bool:
        if (h := self.kept_h) is None:
            return True
        return len(h) > _WORTH_SPLITTING and (self.after_failure or some(h < _CLOSE_CALL * h[-1]))
