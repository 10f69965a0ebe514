"""Why a decision is not certified, and what stood in the nominal input's way."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np

from zocbf_mujoco.backup.supervisor import Supervisor
from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.selectors.choice import Choice
from zocbf_mujoco.utils.checks import Array, Mask

log = logging.getLogger("zocbf_mujoco")
_MOST_NAMED = 5


def why_infeasible(
    barriers: BarrierSet, proposal: Choice, h: Array, supervisor: Supervisor | None
) -> str:
    """The cause, given what the search proposed and each constraint's value now."""
    names = barriers.constraints
    slack = proposal.slack.reshape(-1, len(names)).min(axis=0)
    if (slack == -np.inf).all():
        if barriers.last_error is not None:
            return f"every rollout failed, since {barriers.last_error}".rstrip(".")
        return "every rollout diverged or made h NaN"
    if supervisor is None and not (slack < 0).any():
        return f"{named(names, h < 0)} is below 0 already"
    if supervisor is None:
        return f"{named(names, slack < 0)} cannot be met"
    if (h < 0).any():
        return f"no backup plan holds, since {named(names, h < 0)} is below 0 already"
    finished = [plan.lowest() for plan in supervisor.checked if plan.finished]
    if not finished:
        return "no backup plan holds, since none was checked before the deadline"
    crossed = np.array(finished) < 0
    if not crossed.any(axis=1).all():
        return "no backup plan holds, since the backup does not settle within its horizon"
    culprits = named(names, np.logical_or.reduce(crossed))
    return f"no backup plan holds, since the backup would cross {culprits}"


def causes(count: int, choice: Choice, supervisor: Supervisor | None) -> Mask:
    """Which of `count` constraints the nominal input failed, or the plan of its correction."""
    failed = np.zeros(count, bool)
    if choice.search is not None:
        failed |= (choice.search.first[1].reshape(-1, count) < 0).any(axis=0)
    for plan in [] if supervisor is None else supervisor.checked[:1]:
        if plan.finished and not plan.passes:
            failed |= (plan.joined().spare < 0).any(axis=0)
    return failed


def named(names: Sequence[str], chosen: Mask) -> str:
    """The chosen names, for a message."""
    listed = list(itertools.compress(names, chosen))
    more = f" and {len(listed) - _MOST_NAMED} more" if len(listed) > _MOST_NAMED else ""
    return ("; " if any("," in name for name in listed) else ", ").join(listed[:_MOST_NAMED]) + more
