"""The default selector: local fits first, space-filling samples behind them."""

import numpy as np

from zocbf_mujoco.selectors import samples
from zocbf_mujoco.selectors.descent import Outcome, bisect_towards_nominal, descend
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.selectors.warm_start import WarmStart
from zocbf_mujoco.utils.checks import Array

_SAMPLES = 1024
"""Sobol points, drawn once. A global search uses as many of them as its budget allows."""
_PERIODS_BETWEEN_GLOBAL_SEARCHES = 10
"""How long a warm start is trusted. A global search costs several times its rollouts."""
_SMALLEST_BATCH = 16
"""Of samples. Smaller batches would spend more on each call's overhead than they could save."""
_RESERVED_FITS, _RESERVED_STEPS = 3, 4
"""Sampling leaves the rollouts for this many fits, of this many steps each, to descend with."""


class AdaptiveSelector:
    """Finds the closest admissible input in a number of rollouts that is linear in m."""

    def __init__(self, inputs: int, seed: int) -> None:
        self._seed = seed
        self._samples = samples.sobol(inputs, _SAMPLES, seed)
        self._landmarks = samples.landmarks(inputs)
        self.reset()

    def reset(self) -> None:
        """Forget the last corrections, and restart the random shifts, so that a run repeats."""
        self._random = np.random.default_rng(self._seed)
        self._warm_start = WarmStart()
        self._warm_periods = 0

    def select(self, search: Search) -> None:
        """Search, from a warm start if there is one, and remember the answer."""
        if not np.count_nonzero(search.span):
            return
        warm = self._warm_start.guess(search)
        self._warm_periods = 0 if warm is None else self._warm_periods + 1
        try:
            self._search(search, warm)
        finally:
            self._warm_start.learn(search)

    def _search(self, search: Search, warm: Array | None) -> None:
        # Descend from where the last corrections point.
        if warm is not None:
            descend(search, warm, None)
            # A warm start can cling to one part of the admissible set, so look around at times.
            if search.best is not None and self._warm_periods % _PERIODS_BETWEEN_GLOBAL_SEARCHES:
                return
        # Descend from the nominal input. On smooth slacks, that settles it.
        if search.best is None and descend(search, *search.first) is Outcome.SMOOTH:
            return
        # Sample. If nothing better turns up, noise may have misled the fits, so try wide ones.
        # If something does, the set may have yet more parts, so sample once more.
        if not self._search_globally(search):
            if warm is None and search.best is not None:
                descend(search, *search.best, wide=True)
        elif search.best is not None:
            self._search_globally(search)

    def _search_globally(self, search: Search) -> bool:
        """Sample where a better input could be. If one turns up, descend from it and say so."""
        m = len(search.low)
        # A random shift, wrapped round, gives new points that are as evenly spread.
        unit = self._samples + self._random.random(m)
        unit -= np.floor(unit)
        before = search.leader()[0]
        if search.best is None:
            # Anything that passes will do: the last input, the extremes, then the whole box.
            points = search.low + np.concatenate([self._landmarks, unit]) * search.span
            self._sample_until_admissible(search, np.concatenate([search.previous[None], points]))
        else:
            search.attempt(_within_reach(search, unit, max(_SMALLEST_BATCH, 2 * m)))
        if search.leader()[0].tolist() == before.tolist():
            return False
        if search.best is not None:
            bisect_towards_nominal(search)
        descend(search, *search.leader())
        return True

    @staticmethod
    def _sample_until_admissible(search: Search, points: Array) -> None:
        """Try `points` in batches that double, since the first to pass ends the need."""
        reserve = min(search.left // 3, _RESERVED_FITS * (points.shape[1] + _RESERVED_STEPS))
        size = _SMALLEST_BATCH
        while search.best is None and len(points) and search.left > reserve:
            size = min(size, search.left - reserve)
            search.attempt(points[:size])
            points, size = points[size:], 2 * size


def _within_reach(search: Search, unit: Array, count: int) -> Array:
    """Map points of the unit cube into the ball of inputs that are closer than the best."""
    # Where the ball fills much of the box, keep the points that fall in it.
    in_box: Array = search.low + unit * search.span
    closer: Array = in_box[search.inputs.distance(in_box, search.nominal) < search.best_distance]
    if len(closer) >= count:
        return closer[:count]
    # Otherwise squeeze the cube into a ball about the clipped nominal input. The box is convex,
    # so every closer input lies within this radius of that.
    cube = 2 * unit[:count] - 1
    ball = cube * (abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1))[:, None]
    centre = search.first[0]
    radius = np.sqrt(max(search.best_distance**2 - search.first_distance**2, 0.0))
    reach = np.minimum(radius / np.sqrt(search.inputs.weights), search.span * len(centre))
    within: Array = centre + ball * reach
    return within
