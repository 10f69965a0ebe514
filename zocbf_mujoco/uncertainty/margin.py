"""An allowance for prediction error that grows with the time ahead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array


@dataclass(frozen=True)
class Margin:
    """A state predicted τ seconds ahead must have h >= base + growth·τ.

    It holds in the one-period checks and along backup plans. `zocbf calibrate` finds the values.

    Args:
        base: For the error of the measurement itself, in the barrier's unit.
        growth: For the error of the model, in the barrier's unit per second.

    Raises:
        InputError: If either is negative or not finite.
    """

    base: float = 0.0
    growth: float = 0.0

    def __post_init__(self) -> None:
        checks.number("a margin's base", self.base)
        checks.number("a margin's growth", self.growth)


class Margins:
    """Each constraint's `Margin`, on the clock of a filter's rollouts."""

    def __init__(self, each: Sequence[Margin], period: float, delay: int) -> None:
        self.base = np.array([margin.base for margin in each], dtype=float)
        self.growth = np.array([margin.growth for margin in each], dtype=float)
        self.applies = (self.base > 0) | (self.growth > 0)
        self._period, self._delay = period, delay

    def after(self, periods: ArrayLike) -> Array:
        """The margins that many periods into a rollout, (..., k)."""
        # With a delay, a rollout starts from a state that is itself predicted.
        seconds = (np.asarray(periods) + self._delay) * self._period
        margins: Array = self.base + self.growth * seconds[..., None]
        return margins

    def along(self, first: int, periods: int, instants: int) -> Array:
        """The margins at each instant of these periods, (periods, instants, k)."""
        starts = np.arange(first, first + periods)[:, None]
        margins = self.after(starts + np.linspace(0, 1, instants))
        if not first and not self._delay:
            # The present is measured, not predicted.
            margins[0, 0] = 0.0
        return margins
