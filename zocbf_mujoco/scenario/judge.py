"""Evaluates a scenario's barriers on the plant, so that no state can hide behind another."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import Barrier, BarrierSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.scenario.user_code import describe
from zocbf_mujoco.utils.checks import Array

_log = logging.getLogger(__name__)


class Judge:
    """Gives each state to a user's barrier alone, and keeps the lower of that and the batch's h."""

    def __init__(self, barriers: Mapping[str, Barrier], users: Collection[str]) -> None:
        """`users` names the user's own barriers. Ready ones are functions of their row."""
        self.barriers = BarrierSet(barriers)
        self._users = {name: barriers[name] for name in users}
        self._named: set[str] = set()

    def __call__(self, x: Any, u: Array) -> Array:
        """Every constraint at every state, (n, k)."""
        h = self.barriers(x, u)
        if not self._users:
            return h
        h, owners = h.copy(), self.barriers.owners
        rows = [(x[i : i + 1], u[i : i + 1]) for i in range(len(u))]
        for name in self._users:
            first, width = owners.index(name), self.barriers.widths[name]
            together = h[:, first : first + width]
            alone = np.empty_like(together)
            for i, row in enumerate(rows):
                self._evaluate(name, *row, out=alone[i])
            if not np.array_equal(alone, together):
                self._name_if_apart(name, alone, together)
                np.minimum(alone, together, out=together)
        return h

    def _evaluate(self, name: str, x: Any, u: Array, out: Array) -> None:
        barrier = self._users[name]
        try:
            out[:] = np.asarray(barrier(x, u)).reshape(len(out))
        except Exception:
            # Code that squeezes its arrays needs two rows. The same state twice hides nothing.
            twice = np.zeros(2, np.intp)
            try:
                out[:] = np.reshape(barrier(x[twice], u[twice]), (2, len(out))).min(axis=0)
            except Exception as error:
                raise InputError(
                    f"barrier {name!r} fails on a single state with {describe(error)}. Compute "
                    "each row of h from that row of x and u alone."
                ) from error

    def _name_if_apart(self, name: str, alone: Array, together: Array) -> None:
        if name not in self._named and not np.allclose(alone, together, atol=1e-6, equal_nan=True):
            self._named.add(name)
            _log.warning(
                "barrier %r gives a state another value alone than in a batch, and the run is "
                "judged by the lower. Give each sum, mean, min or norm in it an axis other than 0.",
                name,
            )
