"""Finds where a saturated input begins to have an effect again."""

from typing import Any

import numpy as np

from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.checks import Array, Index

_HALVINGS = 7


def past_plateaus(search: Search, at: Array, slack: Array, flat: Index) -> Array | None:
    """`at`, with each of the `flat` inputs just past the edge of its plateau; None if none has."""

    def changes(axes: Index, values: Array) -> Any:
        probes = np.tile(at, (len(axes), 1))
        probes[np.arange(len(axes)), axes] = values
        return (search.attempt(probes)[1] != slack).any(axis=1)

    ends = np.concatenate([search.low[flat], search.high[flat]])
    below, above = changes(np.tile(flat, 2), ends).reshape(2, -1)
    axes = flat[below | above]
    if not axes.size:
        return None
    on, off = at[axes], np.where(above, search.high[flat], search.low[flat])[below | above]
    for _ in range(_HALVINGS):
        middle = (on + off) / 2
        changed = changes(axes, middle)
        on, off = np.where(changed, on, middle), np.where(changed, middle, off)
    edge = at.copy()
    edge[axes] = off
    return edge
