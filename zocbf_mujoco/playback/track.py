"""One run as playback needs it: poses, the path of the followed point, and h on one scale."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.episodes.recording import Recording
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import followed_point
from zocbf_mujoco.utils.checks import Array


class Track:
    """A run's header, `about`, and its arrays, `rows`, with one row per period."""

    def __init__(self, model: mujoco.MjModel, about: dict[str, Any], rows: dict[str, Any]) -> None:
        self.model, self.about = model, about
        self.data = mujoco.MjData(model)
        self.path = np.empty((0, 3))
        self.extend(rows)

    @classmethod
    def of(cls, recording: Recording) -> "Track":
        """The track of a recording. One of equations has nothing to draw, and is refused."""
        if recording.model is None:
            raise InputError("this run is of equations, with no model to draw. See its plot.png.")
        return cls(recording.model, recording._about, recording._arrays)

    def __len__(self) -> int:
        return len(self.rows["time"])

    def extend(self, rows: dict[str, Any]) -> None:
        """Take the arrays of a run that has grown."""
        self.rows = rows
        added = []
        for index in range(len(self.path), len(self)):
            self._set(index)
            added.append(followed_point(self.data, *self.about["follow"]))
        self.path = np.concatenate([self.path, np.reshape(added, (-1, 3))])

    def index_at(self, time: float) -> int:
        """The period under way at `time` seconds; the first or last one outside the run."""
        return max(0, int(np.searchsorted(self.rows["time"], time + 1e-9, side="right")) - 1)

    def pose(self, index: int) -> mujoco.MjData:
        """This track's MjData, ready to be drawn at that period."""
        self._set(index)
        mujoco.mj_fwdKinematics(self.model, self.data)  # type: ignore[attr-defined, unused-ignore]
        return self.data

    def status(self, index: int) -> str:
        """That period's `Status` value, or "unfiltered"."""
        return str(self.about["statuses"][self.rows["status"][index]])

    def scale(self) -> Array:
        """Each constraint's greatest finite value, so that those in different units compare."""
        greatest = np.nan_to_num(self.rows["min_h"], posinf=0.0).max(axis=0)
        return np.where(greatest > 0, greatest, 1.0)

    def relative_h(self, scale: Array, rows: Any) -> Array:
        """Each constraint over its scale, within -1 and 1; -1 where it is unknown."""
        relative: Array = np.nan_to_num(self.rows["min_h"][rows] / scale, nan=-1.0).clip(-1, 1)
        return relative

    def _set(self, index: int) -> None:
        for name in ("qpos", "mocap_pos", "mocap_quat"):
            getattr(self.data, name)[:] = self.rows[name][index]
