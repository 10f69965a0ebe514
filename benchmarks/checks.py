"""What the checks that run in every period cost per decision, in one pass over each scenario.

Usage: python benchmarks/checks.py [SCENARIO ...]

Each check is timed where it runs, inside the decisions of one episode on one thread. The times
include the clock's own. They are medians, but for the row-wise check, which runs only in some calls
and is a mean. Ready barriers need none, so the last row gives the wall as a user's function.
"""

import contextlib
import logging
import sys
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import mujoco
import numpy as np

from zocbf_mujoco import SafetyFilter
from zocbf_mujoco.episodes.episode import run_episode
from zocbf_mujoco.model.validation import SourceModel, StateCheck
from zocbf_mujoco.scenario.loader import load_scenario
from zocbf_mujoco.utils.rowwise import RowWise

MODELS = Path(__file__).resolve().parents[1] / "models"
SCENARIOS = ["double-integrator-wall", "arm", "rover"]
CHECKS = ["model edits", "state", "row-wise"]
FAIR_MICROSECONDS = 50


class Clock:
    """Adds up the time in each check, while a decision is under way."""

    def __init__(self):
        self.spent, self.decisions = Counter(), []

    def timed(self, check, function):
        def call(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            self.spent[check] += time.perf_counter() - started
            return result

        return call

    def guarded(self, plain):
        """The guard's time, without the one call of the function that is needed anyway."""
        timed = self.timed("row-wise", plain)

        def call(guard, *batches):
            if guard.is_bundled:
                return plain(guard, *batches)
            # Made first, so that it also pays for fetching the fields of x.
            function, result = guard.function, guard.function(*batches)
            guard.function = lambda *given: result if given[-1] is batches[-1] else function(*given)
            try:
                return timed(guard, *batches)
            finally:
                guard.function = function

        return call

    def deciding(self, plain):
        def call(*arguments, **keywords):
            self.spent.clear()
            decision = plain(*arguments, **keywords)
            self.decisions.append([*(self.spent[check] for check in CHECKS), decision.seconds])
            return decision

        return call

    @contextlib.contextmanager
    def running(self):
        with (
            patch.object(
                SourceModel, "was_edited", self.timed("model edits", SourceModel.was_edited)
            ),
            patch.object(
                SourceModel, "require_own", self.timed("model edits", SourceModel.require_own)
            ),
            patch.object(StateCheck, "__call__", self.timed("state", StateCheck.__call__)),
            patch.object(RowWise, "__call__", self.guarded(RowWise.__call__)),
            patch.object(SafetyFilter, "filter", self.deciding(SafetyFilter.filter)),
        ):
            yield


def scenario(name):
    run_episode(load_scenario(name).draw(0), filtered=True, threads=1)


def users_wall():
    model = mujoco.MjModel.from_xml_path(str(MODELS / "double_integrator.xml"))
    safety = SafetyFilter(model, lambda x, u: 10 - x.qpos[:, 0], period=0.1, delta=0.01, threads=1)
    data = mujoco.MjData(model)
    data.qvel[0] = 2
    for _ in range(150):
        data.ctrl = safety.filter(data, [0.0]).ctrl
        mujoco.mj_step(model, data, safety.substeps)


def row(label, run, *arguments):
    with (clock := Clock()).running():
        run(*arguments)
    edits, state, _, median = 1e6 * np.median(clock.decisions, axis=0)
    *_, rows, mean = 1e6 * np.mean(clock.decisions, axis=0)
    total = edits + state + rows
    cells = [label, len(clock.decisions), *(f"{each:.1f}" for each in (edits, state, rows, total))]
    cells += [f"{total / each:.1%} of {each:,.0f} µs" for each in (median, mean)]
    return [*cells, "met" if total <= FAIR_MICROSECONDS else "**missed**"]


def show(cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    header = ["Scenario", "Decisions", *(f"{name} (µs)" for name in (*CHECKS, "all"))]
    header += ["Of the median decision", "Of the mean", f"<= {FAIR_MICROSECONDS} µs"]
    show(header)
    show(["---"] * len(header))
    for name in sys.argv[1:] or SCENARIOS:
        show(row(name, scenario, name))
    if not sys.argv[1:]:
        show(row("the wall, as a user's function", users_wall))
