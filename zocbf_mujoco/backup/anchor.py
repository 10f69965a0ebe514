"""Backups for a robot that never stands still, and so is held near a place: its anchor."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.plan import Plan
from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.utils.checks import Array

_DIP = 0.25
"""The share of what a new anchor gains that the way there may lose."""
_TOO_EARLY = -1e3
"""`settled` until the policy has had a whole dwell. It ranks below any real value."""
_TOO_CLOSE = -1e-300
"""`settled` for a robot that is steady, but sways too near a barrier. It ranks just short."""


@dataclass(frozen=True, kw_only=True)
class AnchoredBackup(Backup):
    """A backup whose `policy` and `settled` read the plan's anchor as `x.anchor`."""

    anchor: Callable[[Any], Array]
    """`anchor(x)`: the anchor of a backup that begins at each state, (n, a)."""
    place: Callable[[Any], Array]
    """`place(x)`: where the robot is, (n, p)."""
    slow: Callable[[Array, Array, float], Array]
    """`slow(before, after, seconds)`: >= 0 where a move between two places is slow enough, (n,)."""


def with_anchors(x: States, anchors: Array) -> States:
    """`x` with the field `anchor`. Each of `anchors` is for an equal run of its rows."""
    known = {"anchor": anchors.repeat(len(x) // len(anchors), axis=0)}
    return States(fields_of(x), len(x), functools.partial(getattr, x), known)


def gains_on(plan: Plan, held: Plan) -> bool:
    """Whether, in each constraint whose margin it lacks, `plan` does better than `held`.

    It must end higher, and dip hardly any lower on the way. Against the present h, the sway would
    hide every retreat, and a robot whose anchor lies within a margin could never leave.
    """
    own, other = plan.joined(), held.joined()
    gain, dip = own.h[-1] - other.h[-1], other.lows.min(axis=0) - own.lows.min(axis=0)
    return bool(((own.spare.min(axis=0) >= 0) | ((gain > 0) & (dip <= _DIP * gain))).all())


class Anchoring:
    """Gives plans their anchors, and judges rest over a whole dwell in place of an instant."""

    def __init__(self, backup: AnchoredBackup, dwell: int, period: float) -> None:
        """`dwell` is in periods."""
        self.backup, self._dwell = backup, max(dwell, 1)
        self._seconds = self._dwell * period

    def attach(self, x: States, plans: list[Plan]) -> States:
        """`x`, the ends of the periods of `plans`, with their anchors.

        A plan without one is anchored where its first period ends, since the policy takes over
        there. The plant can have only one anchor, so all members share that of the first.
        """
        anchors, rows = [], len(x) // len(plans)
        for i, plan in enumerate(plans):
            if plan.anchor is None:
                plan.anchor = self.backup.anchor(x[i * rows : i * rows + 1])[0]
            anchors.append(plan.anchor)
        return with_anchors(x, np.array(anchors))

    def steady(self, x: States, plans: list[Plan], h: Array, rest: Array) -> Array:
        """`rest`, (rollouts, periods), as judged over the dwell that ends with each period.

        `h` is (rollouts, periods, instants, k).
        """
        places = self.backup.place(x).reshape(*rest.shape, -1)
        steady, members = np.full(rest.shape, _TOO_EARLY), len(rest) // len(plans)
        for i, plan in enumerate(plans):
            own = slice(i * members, (i + 1) * members)
            for period in range(rest.shape[1]):
                plan.trail.append((places[own, period], h[own, period], rest[own, period]))
                del plan.trail[: -self._dwell - 1]
                if len(plan.trail) > self._dwell:
                    steady[own, period] = self._over_dwell(*zip(*plan.trail, strict=True))
        return steady

    def _over_dwell(self, places: Any, paths: Any, rests: Any) -> Array:
        slow = self.backup.slow(places[0], places[-1], self._seconds)
        rest = np.minimum(np.min(rests, axis=0), slow)
        h = np.concatenate(paths[1:], axis=1)
        low, high = h.min(axis=1), h.max(axis=1)
        # Later strides may swing wider than these, and what is left of the drift goes on a while.
        drift = np.maximum(h[:, 0] - h[:, -1], 0.0) * (self.backup.coast / self._seconds)
        too_close = ((low >= 0) & (low < high - low + drift)).any(axis=1)
        judged: Array = np.where(too_close, np.minimum(rest, _TOO_CLOSE), rest)
        return judged
