"""The node's last periods, as a recording for `zocbf view`."""

from typing import Any

import numpy as np

from zocbf_mujoco.episodes import recording, results
from zocbf_mujoco.episodes.episode import STATUSES, distinct
from zocbf_mujoco.filter.decision import Status
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.ros.guard import Guard, Report

_MOST_BYTES = 2**28
_OF_STATE = ("qpos", "qvel", "act", "mocap_pos", "mocap_quat", "ctrl")


class Recorder:
    """A ring of `ros.record_seconds`, or of 256 MiB if that is less."""

    def __init__(self, guard: Guard) -> None:
        self._guard, self.periods = guard, 0
        self._columns: dict[str, Any] = {}

    def add(self, report: Report) -> None:
        """Keep this period in place of the oldest."""
        if report.u is None or report.h is None:
            return
        decision, world = report.decision, self._guard.world
        row: dict[str, Any] = {name: getattr(report.data, name) for name in _OF_STATE} | {
            "time": self.periods * world.period,
            "u": report.u,
            "nominal": report.u if report.nominal is None else report.nominal,
            "h": report.h,
            "min_h": report.h,
            "status": STATUSES.index(Status.BACKUP if decision is None else decision.status),
            "mismatch": decision is not None and decision.mismatch,
            "intervened": decision is None or decision.intervened,
        }
        if not self._columns:
            first = {name: np.asarray(value) for name, value in row.items()}
            fit = _MOST_BYTES // sum(value.nbytes for value in first.values())
            size = max(1, min(fit, round(world.settings.ros.record_seconds / world.period)))
            self._columns = {k: np.empty((size, *v.shape), v.dtype) for k, v in first.items()}
        for name, column in self._columns.items():
            column[self.periods % len(column)] = row[name]
        self.periods += 1

    def encoded(self) -> bytes:
        """The recording's bytes. It needs at least one period."""
        world, size = self._guard.world, len(self._columns["time"])
        assert world.spec is not None
        rows = np.arange(max(0, self.periods - size), self.periods) % size
        safety = self._guard.safety
        about = results.about_world(world, distinct(safety.constraints), safety.labels)
        about |= {"factors": about["factors"][:1], "versions": results.versions()}
        arrays = {name: column[rows] for name, column in self._columns.items()}
        return recording.encode(about, arrays, mjcf.pack(world.spec))
