"""Records, for playback, the paths of the rollouts behind each decision."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.episodes.episode import Episode
from zocbf_mujoco.episodes.recording import CANDIDATE_KINDS
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.safety_filter import last_deliberation, parts_of
from zocbf_mujoco.model.fields import Fields, followed_point
from zocbf_mujoco.utils.checks import Array

_POINTS = 8
_MOST_CANDIDATES = 12
_MOST_PERIODS = 5000
"""A longer run keeps the candidates of evenly spaced periods."""


class CandidateRecorder:
    """An observer of an episode. It only repeats rollouts, so it changes no decision."""

    def __init__(self) -> None:
        self._rows: dict[str, list[Any]] = {"period": [], "kind": [], "path": []}
        self._data: Any = None

    def __call__(self, episode: Episode) -> None:
        """Keep the paths of the chosen input, of some that were tried, and of the backup plans."""
        period = episode.steps - 1
        if episode.world.followed is None:
            raise InputError("--candidates needs a scenario with a model to draw them in.")
        if episode.safety is None or period % (1 + episode.world.periods // _MOST_PERIODS):
            return
        if self._data is None:
            self._data = mujoco.MjData(episode.world.model)
            self._follow = episode.world.followed
            self._qpos = Fields(episode.world.model).columns["qpos"]
        last, supervisor = last_deliberation(episode.safety), parts_of(episode.safety).supervisor
        assert last is not None
        evaluator, search = last.evaluator, last.choice.search
        inputs, kinds = last.choice.u[None], ["chosen"]
        if search is not None:
            tried, slacks = search.history()
            shown = _spread(len(tried), min(len(tried), _MOST_CANDIDATES))
            inputs = np.concatenate([inputs, tried[shown]])
            kinds += ["admissible" if slack.min() >= 0 else "rejected" for slack in slacks[shown]]
        members = evaluator.predictor.members
        for u, kind in zip(inputs, kinds, strict=True):
            x = evaluator.predictor.predict(evaluator.starts, np.tile(u, (members, 1, 1))).x
            self._add(period, kind, x.qpos[: len(x) // members])
        for kind, states in [] if supervisor is None else supervisor.rolled_out():
            self._add(period, kind, np.concatenate([evaluator.starts[:1], states])[:, self._qpos])

    def arrays(self, last: int | None = None) -> dict[str, Any]:
        """For the recording; with `last`, only that many of the latest paths."""
        types = {"period": np.int32, "kind": np.int8, "path": np.float32}
        rows = {name: values[-(last or 0) :] for name, values in self._rows.items() if values}
        return {f"candidate_{name}": np.array(rows[name], types[name]) for name in rows}

    def _add(self, period: int, kind: str, qpos: Array) -> None:
        path = []
        for row in qpos[_spread(len(qpos), _POINTS)]:
            self._data.qpos[:] = row
            path.append(followed_point(self._data, *self._follow))
        self._rows["period"].append(period)
        self._rows["kind"].append(CANDIDATE_KINDS.index(kind))
        self._rows["path"].append(np.array(path, np.float32))


def _spread(size: int, count: int) -> Any:
    return np.linspace(0, size - 1, count).round().astype(int)
