"""Finds where a saturated input begins to have an effect again."""

import numpy as np

from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.checks import Array, Index, Mask

_HALVINGS = 7
"""They find an edge to within 1% of the input's range."""


def past_plateaus(search: Search, at: Array, slack: Array, flat: Index) -> Array | None:
    """`at`, with each of the `flat` inputs just past the edge of its plateau; None if none has."""

    def changes(axes: Index, values: Array) -> Mask:
        probes = np.tile(at, (len(axes), 1))
        probes[np.arange(len(axes)), axes] = values
        return np.asarray((search.attempt(probes)[1] != slack).any(axis=1))

    # Keep the inputs that have an effect at either end of their range.
    ends = np.concatenate([search.low[flat], search.high[flat]])
    below, above = changes(np.tile(flat, 2), ends).reshape(2, -1)
    axes = flat[below | above]
    if not axes.size:
        return None
    # Bisect them all at once, between a value on the plateau and one off it.
    on, off = at[axes], np.where(above, search.high[flat], search.low[flat])[below | above]
    for _ in range(_HALVINGS):
        middle = (on + off) / 2
        changed = changes(axes, middle)
        on, off = np.where(changed, on, middle), np.where(changed, middle, off)
    edge = at.copy()
    edge[axes] = off
    return edge
