"""How much of each decision's time is MuJoCo's."""

import contextlib
import time
from unittest.mock import patch

from mujoco import batch
from zocbf_mujoco.predictors.solo import Solo

from zocbf_mujoco import SafetyFilter


@contextlib.contextmanager
def time_in_mujoco():
    """A list that gains each decision, with its time in calls of `Batch` and `mj_step`."""
    calls, decisions = [], []

    def timed(function):
        def call(*arguments):
            started = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                calls.append(time.perf_counter() - started)

        return call

    def build(solo, pool, plain=Solo.__init__):
        plain(solo, pool)
        solo._program = [(timed(call), copies) for call, copies in solo._program]

    def decide(*arguments, plain=SafetyFilter.filter):
        calls.clear()
        decision = plain(*arguments)
        decisions.append((decision, sum(calls)))
        return decision

    with (
        patch.object(batch.Batch, "rollout", timed(batch.Batch.rollout)),
        patch.object(Solo, "__init__", build),
        patch.object(SafetyFilter, "filter", decide),
    ):
        yield decisions


def share(decisions):
    return sum(inside for _, inside in decisions) / sum(each.seconds for each, _ in decisions)
