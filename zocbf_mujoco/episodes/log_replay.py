"""Runs a scenario's filter in shadow over a log: it decides, and nothing is applied."""

import contextlib
import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from zocbf_mujoco.episodes.episode import STATUSES
from zocbf_mujoco.episodes.logs.follower import Follower, Step
from zocbf_mujoco.episodes.logs.reader import Log, open_log
from zocbf_mujoco.filter import reporting
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.scenario.loader import Scenario, load_scenario
from zocbf_mujoco.scenario.world import World

SUMMARY_VERSION = 1
_MOST_SPANS = 1000
_MOST_ROWS, _MOST_BYTES = 20_000, 2**26
"""Of the overview, which the plot and the recording show."""
_POSE = ("qpos", "qvel", "act", "mocap_pos", "mocap_quat")
_DECIDED = ("status", "intervened", "nominal", "u", "ctrl")

Row = dict[str, Any]


def replay(
    scenario: str | os.PathLike[str],
    log: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Run a scenario's filter in shadow over a log, and return the summary. It writes no file.

    Args:
        scenario: A bundled name or a TOML file.
        log: A CSV file, a run's folder or a ROS 2 bag.
        overrides: Scenario keys to change, as `--set` does.
        progress: Called with the periods that are done, and their total.

    Returns:
        What `zocbf replay` writes to summary.json, with NaN or infinity where that has null.

    Raises:
        InputError: If the scenario or the log is wrong or ambiguous.
    """
    loaded = load_scenario(scenario if isinstance(scenario, str) else Path(scenario), overrides)
    with shadowing(loaded, Path(log)) as shadow:
        for _ in shadow.run(progress):
            pass
    return shadow.summary()


@contextlib.contextmanager
def shadowing(scenario: Scenario, path: Path) -> Iterator["Shadow"]:
    """A `Shadow` of the log at `path`, which has been read and checked."""
    world = World(scenario)
    with open_log(world, path) as log:
        yield Shadow(world, log)


class Shadow:
    """One pass of the filter over a log, with what is worth keeping of it in bounded memory."""

    def __init__(self, world: World, log: Log) -> None:
        self.world, self.log = world, log
        self._safety = world.safety_filter()
        self._follower = follower = Follower(world, self._safety, log)
        self.constraints, self.owners = follower.constraints, follower.owners
        self.labels = self._safety.labels
        self.stride = 1
        """The periods that each row of the overview stands for."""
        self._rows: dict[str, Any] = {}
        self._periods = self._interventions = self._span_count = 0
        self._statuses = dict.fromkeys((status.value for status in Status), 0)
        self._spans: list[list[float]] = []
        self._was_intervening = False
        self._first_crossing: float | None = None
        count = len(self.constraints)
        self._min_h, self._min_h_time = np.full(count, np.inf), np.full(count, np.nan)
        self._worst_error = np.full(count, np.nan)
        self._squared_errors, self._error_counts = np.zeros((2, count))
        self._last: Row = {}

    @property
    def overview(self) -> dict[str, Any]:
        """Arrays with a row for every `stride` periods: their worst decision, h and error."""
        return {
            name: rows[: math.ceil(self._periods / self.stride)]
            for name, rows in self._rows.items()
        }

    def run(self, progress: Callable[[int, int], None] | None = None) -> Iterator[Row]:
        """Decide each period in turn, and give its row of the trace. It can be run once."""
        believed = None
        for step in self._follower:
            # The filter takes its own last output for u⁻, but the robot got the logged input.
            previous = step.logged.applied if self.world.settings.filter.delay else step.previous
            if step.logged.is_first or believed != previous.tolist():
                self._safety.reset(previous)
            with _without_warnings():
                source = self._follower.source(step.state)
                decision = self._safety.filter(source, step.logged.sent, step.memory)
            believed = decision.u.tolist()
            row = self._row(step, decision)
            self._keep(row)
            self._count(row, step.logged.is_first)
            if progress is not None:
                progress(self._periods, self.log.periods)
            yield row

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""

        def by_constraint(values: Any) -> dict[str, Any]:
            return dict(zip(self.constraints, values, strict=True))

        counts = np.where(self._error_counts > 0, self._error_counts, np.nan)
        return {
            "format_version": SUMMARY_VERSION,
            "scenario": self.world.scenario.name,
            "overrides": self.world.scenario.overrides,
            "log": str(self.log.path),
            "periods": self._periods,
            "stretches": len(self.log.stretches),
            "interventions": self._interventions,
            "intervention_count": self._span_count,
            "intervention_spans": self._spans,
            "statuses": self._statuses,
            "safe": self._first_crossing is None,
            "first_crossing": self._first_crossing,
            "min_h": float(self._min_h.min()),
            "min_h_by_constraint": by_constraint(self._min_h.tolist()),
            "min_h_time": by_constraint(self._min_h_time.tolist()),
            "prediction_error": by_constraint(self._worst_error.tolist()),
            "prediction_error_rms": by_constraint(np.sqrt(self._squared_errors / counts).tolist()),
            "labels": by_constraint(self.labels),
            "final_state": [*self._last["qpos"].tolist(), *self._last["qvel"].tolist()],
        }

    def _row(self, step: Step, decision: Decision) -> Row:
        columns = self._follower.columns
        row: Row = {name: step.state[columns.get(name, slice(0))] for name in _POSE}
        return row | {
            "mocap_pos": row["mocap_pos"].reshape(-1, 3),
            "mocap_quat": row["mocap_quat"].reshape(-1, 4),
            "time": round(step.logged.time, 9),
            "status": STATUSES.index(decision.status),
            "intervened": decision.intervened,
            "applied": step.logged.applied,
            "nominal": step.logged.sent,
            "u": decision.u,
            "ctrl": decision.ctrl,
            "h": step.h,
            "min_h": step.min_h,
            "slack": decision.slack,
            "prediction_error": step.error,
        }

    def _keep(self, row: Row) -> None:
        if not self._rows:
            first = {name: np.asarray(value) for name, value in row.items()}
            most = min(_MOST_ROWS, 1 + _MOST_BYTES // sum(each.nbytes for each in first.values()))
            self.stride = math.ceil(self.log.periods / most)
            size = math.ceil(self.log.periods / self.stride)
            self._rows = {k: np.empty((size, *v.shape), v.dtype) for k, v in first.items()}
        rows, (i, offset) = self._rows, divmod(self._periods, self.stride)
        if not offset:
            kept = row
        else:
            is_worse = (row["intervened"], row["status"]) > (
                rows["intervened"][i],
                rows["status"][i],
            )
            kept = {name: row[name] for name in _DECIDED if is_worse}
            kept["min_h"] = np.minimum(rows["min_h"][i], row["min_h"])
            kept["prediction_error"] = np.fmax(rows["prediction_error"][i], row["prediction_error"])
        for name, value in kept.items():
            rows[name][i] = value

    def _count(self, row: Row, is_first: bool) -> None:
        time, h, error = row["time"], row["min_h"], row["prediction_error"]
        self._periods += 1
        self._statuses[STATUSES[row["status"]]] += 1
        if row["intervened"]:
            self._interventions += 1
            if is_first or not self._was_intervening:
                self._span_count += 1
                self._spans += [[time, time]] if self._span_count <= _MOST_SPANS else []
            if self._span_count <= _MOST_SPANS:
                self._spans[-1][1] = round(time + self.world.period, 9)
        self._was_intervening, self._last = row["intervened"], row
        # As in a run, an h that is NaN counts as a crossing, and stays the least value.
        if self._first_crossing is None and not h.min() >= 0:
            self._first_crossing = time
        self._min_h_time[~(h >= self._min_h) & ~np.isnan(self._min_h)] = time
        self._min_h = np.minimum(self._min_h, h)
        self._worst_error = np.fmax(self._worst_error, error)
        self._squared_errors += np.square(np.nan_to_num(error))
        self._error_counts += ~np.isnan(error)


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """The filter's log speaks of the inputs that it applies, and in shadow it applies none."""

    def refuse(record: logging.LogRecord) -> bool:
        return False

    reporting.log.addFilter(refuse)
    try:
        yield
    finally:
        reporting.log.removeFilter(refuse)
