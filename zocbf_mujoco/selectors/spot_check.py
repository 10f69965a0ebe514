"""Tells by a few rollouts whether a new fit, at a rollout for each input, would pay."""

import functools

import numpy as np

from zocbf_mujoco.selectors.axes import axes_of
from zocbf_mujoco.selectors.linear_fit import PROBE, LinearFit
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.arrays import least
from zocbf_mujoco.utils.checks import Array

MANY_INPUTS = 12
"""From this many on, it pays to spend a few rollouts on saving a fit."""
_DIRECTIONS = 3
"""A rollout each: enough for a rough mean square, at a quarter of a fit's cost or less."""
_NEGLIGIBLE = 0.03
"""A share of the correction that is not worth that many rollouts."""


def passes_spot_check(search: Search, fit: LinearFit) -> bool:
    """Whether the boundary at the fit's centre runs much as fitted, along random directions.

    If it is turned by an angle θ, a flat boundary has an input that is closer by θ² / 2.
    """
    axes = axes_of(search)
    if len(axes.free) < MANY_INPUTS:
        return False
    # In these units, a step counts the same along every input.
    unit = PROBE * np.sqrt(least(axes.curvature[axes.free]) / axes.curvature)
    # The boundary's normal, as the active slacks combine in the Lagrangian.
    multipliers = fit.multipliers()
    normal = multipliers.dot(fit.slope) * unit
    steepness = normal.dot(normal)
    if not steepness > 0:
        return False
    # Probe along the fitted boundary, where the slacks should not change.
    signs = _signs(len(unit))
    across = signs - signs.dot(normal)[:, None] * (normal / steepness)
    probes, slacks = search.attempt(fit.at + across * unit * axes.span)
    # What they do change by estimates θ.
    misses = (slacks - fit.slack_at(probes)).dot(multipliers)
    return bool(misses.dot(misses) / (2 * _DIRECTIONS * steepness) < _NEGLIGIBLE)


@functools.cache
def _signs(inputs: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (_DIRECTIONS, inputs))
