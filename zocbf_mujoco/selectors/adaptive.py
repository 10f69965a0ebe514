"""The default selector: local fits first, space-filling samples behind them."""

import numpy as np

from zocbf_mujoco.selectors import samples
from zocbf_mujoco.selectors.descent import Outcome, approach, descend
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.selectors.warm_start import WarmStart
from zocbf_mujoco.utils.checks import Array

_CLOUD = 1024
_PERIODS_BETWEEN_SURVEYS = 10


class AdaptiveSelector:
    """Finds the closest admissible input in a number of rollouts that is linear in m."""

    def __init__(self, inputs: int, seed: int) -> None:
        self._seed = seed
        self._cloud = samples.sobol(inputs, _CLOUD, seed)
        self._landmarks = samples.landmarks(inputs)
        self.reset()

    def reset(self) -> None:
        self._random = np.random.default_rng(self._seed)
        self._warm_start = WarmStart()
        self._warm_periods = 0

    def select(self, search: Search) -> None:
        if not np.count_nonzero(search.span):
            return
        warm = self._warm_start.guess(search)
        self._warm_periods = 0 if warm is None else self._warm_periods + 1
        try:
            self._search(search, warm)
        finally:
            self._warm_start.learn(search)

    def _search(self, search: Search, warm: Array | None) -> None:
        if warm is not None:
            descend(search, warm, None)
            # A warm start can cling to one part of the admissible set, so look around at times.
            if search.best is not None and self._warm_periods % _PERIODS_BETWEEN_SURVEYS:
                return
        if search.best is None and descend(search, *search.first) is Outcome.SMOOTH:
            return
        if not self._survey(search):
            if warm is None and search.best is not None:
                descend(search, *search.best, wide=True)
        elif search.best is not None:
            self._survey(search)

    def _survey(self, search: Search) -> bool:
        """Sample where a better input could be. If one turns up, descend from it and say so."""
        m = len(search.low)
        cloud = self._cloud + self._random.random(m)
        cloud -= np.floor(cloud)
        before = search.leader()[0]
        if search.best is None:
            points = search.low + np.concatenate([self._landmarks, cloud]) * search.span
            self._sample_until_admissible(search, np.concatenate([search.previous[None], points]))
        else:
            search.attempt(_within_reach(search, cloud, max(16, 2 * m)))
        if search.leader()[0].tolist() == before.tolist():
            return False
        if search.best is not None:
            approach(search)
        descend(search, *search.leader())
        return True

    @staticmethod
    def _sample_until_admissible(search: Search, points: Array) -> None:
        reserve = min(search.left // 3, 3 * (points.shape[1] + 4))
        size = 16
        while search.best is None and len(points) and search.left > reserve:
            size = min(size, search.left - reserve)
            search.attempt(points[:size])
            points, size = points[size:], 2 * size


def _within_reach(search: Search, unit: Array, count: int) -> Array:
    """Map points of the unit cube into the ball of inputs that are closer than the best."""
    in_box: Array = search.low + unit * search.span
    closer: Array = in_box[search.inputs.distance(in_box, search.nominal) < search.best_distance]
    if len(closer) >= count:
        return closer[:count]
    cube = 2 * unit[:count] - 1
    ball = cube * (abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1))[:, None]
    centre = search.first[0]
    radius = np.sqrt(max(search.best_distance**2 - search.first_distance**2, 0.0))
    reach = np.minimum(radius / np.sqrt(search.inputs.weights), search.span * len(centre))
    within: Array = centre + ball * reach
    return within
