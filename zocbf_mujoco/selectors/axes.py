"""The input box as fits measure it: steps are in its widths."""

import functools
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.checks import Array, Index


class Axes(NamedTuple):
    """What every fit in one input box shares. It is cached, so nobody may write to it."""

    span: Array
    """The widths of the box, with 1 for an input that cannot move."""
    per_span: Array
    free: Index
    stencil: Array
    """A row of zeros, then a unit step along each free input."""
    curvature: Array
    """Of the squared distance along each input, over the largest."""
    hessian: Array


def axes_of(search: Search) -> Axes:
    """The axes of this period's box, which rate limits can narrow."""
    return _axes(search.span.tobytes(), search.inputs.weights.tobytes())


# The box is the same in most periods.
@functools.lru_cache(maxsize=16)
def _axes(widths: bytes, weights: bytes) -> Axes:
    free = np.flatnonzero(span := np.frombuffer(widths))
    span = np.where(span > 0, span, 1.0)
    stencil = np.vstack([np.zeros(len(span)), np.eye(len(span))[free]])
    curvature = np.frombuffer(weights) * span * span
    curvature /= curvature.max()
    return Axes(span, 1 / span, free, stencil, curvature, np.diag(curvature))
