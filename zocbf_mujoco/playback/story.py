"""The one description of each frame, from which every output draws."""

from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.episodes.recording import CANDIDATE_KINDS
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.playback.track import Track
from zocbf_mujoco.utils.arrays import spans
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.utils.colours import FILTERED, MISMATCH

GHOST = (0.95, 0.45, 0.1)
CANDIDATE_COLOURS = {
    "admissible": (0.1, 0.75, 0.75),
    "rejected": (0.85, 0.2, 0.75),
    "chosen": (1.0, 1.0, 1.0),
    "plan": (0.3, 0.55, 1.0),
}
_TRAIL_SEGMENTS = 300
_CHART_POINTS = 400
# Relative h, and the trail's red, green and blue there.
_HEAT = np.array([[0.0, 1.0, 0.6, 0.0], [0.15, 0.95, 0.85, 0.1], [0.35, 0.1, 0.6, 0.25]])
_UNSAFE = (0.85, 0.05, 0.05)


@dataclass(frozen=True)
class Frame:
    """All that is drawn at one instant. Its MjData is reused for the next frame."""

    time: float
    data: mujoco.MjData
    ghost: mujoco.MjData | None
    focus: Array
    """Where the camera looks."""
    segments: Array
    """The trails, candidates and plan as (n, 2, 3) ends, with (n, 3) `colours`."""
    colours: Array
    kinds: list[str]
    """The kinds of candidate among the segments."""
    status: str
    """The decision's, but "intervening" or "limited" in place of "corrected"."""
    mismatch: bool
    tightest: str
    h: float
    inputs: list[tuple[str, float, float]]
    """Each input's name, and its nominal and applied values as shares of its range."""
    curves: list[Array]
    """(time, least relative h) of the run, then of the ghost."""
    span: tuple[float, float]
    marks: dict[str, list[tuple[float, float]]]
    """By colour, the start and length of each run of interventions, and of mismatch."""


class Story:
    """A run, and perhaps a second one as a ghost."""

    def __init__(self, track: Track, ghost: Track | None = None, end: float | None = None) -> None:
        if ghost is not None and not _same_scene(track.model, ghost.model):
            raise InputError("the two runs have different models or terrain. View them apart.")
        self.track, self.ghost, self.model = track, ghost, track.model
        self.tracks = [track] if ghost is None else [track, ghost]
        self.period = float(track.about["period"])
        self._end = end
        self.refresh()

    def refresh(self) -> None:
        """Take in rows that were added to the track."""
        last = max(float(each.rows["time"][-1]) for each in self.tracks)
        self.span = float(self.track.rows["time"][0]), self._end or last
        self._scales = [
            (
                self.track if each.about["constraints"] == self.track.about["constraints"] else each
            ).scale()
            for each in self.tracks
        ]
        self._least = [
            each.relative_h(scale, slice(None)).min(axis=1)
            for each, scale in zip(self.tracks, self._scales, strict=True)
        ]
        self._curves = [
            _lowest_of_bins(each.rows["time"], least)
            for each, least in zip(self.tracks, self._least, strict=True)
        ]
        rows = self.track.rows
        self._marks = {
            colour: spans(rows["time"], rows[name], self.period)
            for colour, name in ((FILTERED, "intervened"), (MISMATCH, "mismatch"))
        }
        kind, index = self.track.about["follow"]
        on_free_base = kind == "body" and self.model.body_dofnum[index] == 6
        self._follows = (
            on_free_base or np.ptp(self.track.path, axis=0).max() > self.model.stat.extent
        )

    def next_intervention(self, time: float) -> float:
        """When the filter next begins to do more than apply the limits, going round at the end."""
        rows, acts = self.track.rows, self.track.rows["intervened"]
        begins = rows["time"][acts & ~np.append(False, acts[:-1])]
        return float(next(iter([*begins[begins > time + 1e-9][:1], *begins[:1]]), time))

    def time_of_least_h(self) -> float:
        """The start of the period in which the run came closest to, or furthest past, h = 0."""
        return float(self.track.rows["time"][self.track.rows["min_h"].min(axis=1).argmin()])

    def camera(self) -> tuple[float, float, float]:
        """Distance, azimuth and elevation, as MuJoCo's free camera has them."""
        view = self.model.vis.global_
        return 1.4 * self.model.stat.extent, view.azimuth, view.elevation

    def frame(self, time: float) -> Frame:
        """What to draw at `time` seconds: the period then under way, with the trails up to it."""
        track, index = self.track, self.track.index_at(time)
        parts = [
            _trail(each.path, least, each.index_at(time))
            for each, least in zip(self.tracks, self._least, strict=True)
        ]
        kinds = self._add_candidates(parts, index)
        segments, colours = (np.concatenate(each) for each in zip(*parts, strict=True))
        # A constraint that does not apply ties with one at its greatest value, and must lose.
        idle = np.isposinf(track.rows["min_h"][index])
        tightest = (track.relative_h(self._scales[0], index) + idle).argmin()
        low, high = np.array(track.about["limits"])
        shares = [
            ((track.rows[name][index] - low) / np.maximum(high - low, 1e-12)).clip(0, 1).tolist()
            for name in ("nominal", "u")
        ]
        if (status := track.status(index)) == "corrected":
            status = "intervening" if track.rows["intervened"][index] else "limited"
        return Frame(
            time=time,
            data=track.pose(index),
            ghost=None if self.ghost is None else self.ghost.pose(self.ghost.index_at(time)),
            focus=track.path[index] if self._follows else self.model.stat.center,
            segments=segments,
            colours=colours,
            kinds=kinds,
            status=status,
            mismatch=bool(track.rows["mismatch"][index]),
            tightest=track.about["labels"][tightest],
            h=float(track.rows["min_h"][index, tightest]),
            inputs=list(zip(track.about["inputs"], *shares, strict=True)),
            curves=self._curves,
            span=self.span,
            marks=self._marks,
        )

    def _add_candidates(self, parts: list[tuple[Array, Array]], index: int) -> list[str]:
        rows, kinds = self.track.rows, []
        periods = rows.get("candidate_period", np.empty(0))
        last = np.searchsorted(periods, index, side="right")
        for i in range(np.searchsorted(periods, periods[last - 1]) if last else 0, last):
            path = rows["candidate_path"][i]
            kinds.append(CANDIDATE_KINDS[rows["candidate_kind"][i]])
            if np.isfinite(path).all():
                parts.append(
                    (_joined(path), np.tile(CANDIDATE_COLOURS[kinds[-1]], (len(path) - 1, 1)))
                )
        return [kind for kind in CANDIDATE_KINDS if kind in kinds]


def _same_scene(model: mujoco.MjModel, other: mujoco.MjModel) -> bool:
    fields = ("nq", "nmocap", "geom_type", "geom_dataid", "hfield_data")
    return all(np.array_equal(getattr(model, name), getattr(other, name)) for name in fields)


def _joined(points: Any) -> Array:
    return np.stack([points[:-1], points[1:]], axis=1)


def _trail(path: Array, least: Array, index: int) -> tuple[Array, Array]:
    """A bounded number of segments, each coloured by the least h along it."""
    starts = np.arange(0, index, 1 + len(path) // _TRAIL_SEGMENTS)
    lowest = np.minimum.reduceat(least[:index], starts) if index else np.empty(0)
    colours = np.column_stack([np.interp(lowest, _HEAT[:, 0], column) for column in _HEAT.T[1:]])
    colours[lowest < 0] = _UNSAFE
    return _joined(path[np.append(starts, index)]), colours


def _lowest_of_bins(time: Array, values: Array) -> Array:
    """Fewer points, with no dip lost."""
    starts = np.arange(0, len(time), 1 + len(time) // _CHART_POINTS)
    return np.column_stack([time[starts], np.minimum.reduceat(values, starts)])
