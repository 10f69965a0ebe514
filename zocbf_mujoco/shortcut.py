"""A quick way to roll out a single input, which in most periods is all that a decision needs."""

from typing import Any

import numpy as np

from zocbf_mujoco.barrier_set import BarrierRaised, BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.predictors.pool import Pool
from zocbf_mujoco.predictors.solo import Solo
from zocbf_mujoco.states import States


class Shortcut:
    """Gives what the pool and the barriers would, or declines. It handles no failure itself."""

    def __init__(self, pool: Pool, barriers: BarrierSet) -> None:
        self._pool, self._barriers = pool, barriers
        self._solo = Solo(pool) if Solo.can_replace(pool) else None

    def rollout(self, data: Any, previous: Array, u: Array) -> Array | None:
        """h(x, u⁻), then h at each instant of a period of `u`, as (2 + substeps, k)."""
        pool, solo = self._pool, self._solo
        if solo is None or (known := solo.roll(data, pool.controls.of(u))) is None:
            return None
        missed: list[str] = []

        def from_pool(name: str) -> Any:
            """A field that no barrier had read before. It lets this one finish."""
            x = pool.predict(pool.load(data)[None], u[None, None], previous=previous).x
            values = getattr(x, name)
            missed.append(name)
            return values

        rows = pool.substeps + 2
        held = previous.tobytes() + u.tobytes() * (rows - 1)
        try:
            h = self._barriers(
                States(pool.fields, rows, from_pool, known), np.ndarray((rows, len(u)), float, held)
            )
        except BarrierRaised:
            h = None
        if not missed:
            return h
        usable = set(missed) <= set(pool.recorded) and Solo.can_replace(pool)
        self._solo = Solo(pool) if usable else None
        return None
