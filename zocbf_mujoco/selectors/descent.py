"""Local search: fit, project, check, and fit again until nothing closer is in sight."""

import enum

import numpy as np

from zocbf_mujoco.selectors.linear_fit import LinearFit
from zocbf_mujoco.selectors.plateaus import past_plateaus
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.selectors.spot_check import MANY_INPUTS, passes_spot_check
from zocbf_mujoco.utils.arrays import all_finite, least
from zocbf_mujoco.utils.checks import Array

_MOST_FITS = 8
_STEPS_PER_FIT = 4
_BISECTIONS = 3
_TOLERANCE = 5e-4
"""Stop when the fit promises less than this share of the correction."""
CLEARANCE = 5e-5
"""Aim this share of the correction inside the boundary, so that the aim itself passes."""
_STRAIGHT = 0.02
"""A fit with a relative error below this has the boundary's direction right."""
_NEAR = 0.05
"""So has one whose centre is within this share of the correction from the answer."""
_CROOKED = 0.3
_CAUTION = 1.15
"""Allow for this many times the bend that is expected on the way to an aim."""
_SMALLEST_STEP = 1e-10


class Outcome(enum.Enum):
    SMOOTH = enum.auto()
    """It converged, and the slacks were nearly linear, or concave."""
    ROUGH = enum.auto()
    """It converged, but past kinks or bends that may hide a closer input."""
    STUCK = enum.auto()


def descend(search: Search, start: Array, slack: Array | None, *, wide: bool = False) -> Outcome:
    """Search from `start`, whose `slack` may not be known yet. `wide` fits see through noise."""
    fit = LinearFit(search, start, slack, wide=wide)
    fits, reach, worst_error, stalls = [fit], 1.0, 0.0, 0
    may_escape, thrift, first = True, _thrift(search), search.first[0]
    for _ in range(_MOST_FITS):
        if not fit.usable:
            break
        before = search.best_distance
        walker, converged, error = _follow(search, fit, reach)
        worst_error = max(worst_error, error)
        moved = fit.steps_to(walker.at)
        local = error < _STRAIGHT * thrift or moved < _NEAR * thrift * walker.steps_to(first)
        if converged and moved < 0.9 * reach and (local or passes_spot_check(search, walker)):
            return Outcome.SMOOTH if worst_error < _CROOKED else _by_convexity(search, fits)
        if search.best is None and fit.flat.size and may_escape:
            may_escape = False
            edge = past_plateaus(search, fit.at, fit.slack, fit.flat)
            if edge is not None:
                fits.append(fit := LinearFit(search, edge, None, wide=wide))
                continue
        if search.best is None and error < _STRAIGHT and reach >= 1:
            break
        if search.best is not None and not converged:
            _bisect(search, walker.at)
        leader, leader_slack = search.leader()
        gained = fit.steps_to(leader) > 2e-3
        if search.best is not None and before < np.inf:
            gained = before - search.best_distance > _tolerance(search)
        stalls = 0 if gained else stalls + 1
        if stalls == 2:
            return Outcome.STUCK if search.best is None else _by_convexity(search, fits)
        reach = min(1.0, 2 * reach) if converged else max(moved, fit.steps_to(leader), 4e-3) / 3
        if leader.tolist() != fit.at.tolist():
            fit = LinearFit(search, leader, leader_slack, wide=wide)
            if fit.usable:
                fit.learn_curvature(fits[-1])
                fits.append(fit)
    return Outcome.STUCK


def _by_convexity(search: Search, fits: list[LinearFit]) -> Outcome:
    """A set that looks convex hides no closer input, however bent it is."""
    tried, slacks = search.history()
    convex = all_finite(slacks) and all(fit.lies_above(tried, slacks) for fit in fits)
    return Outcome.SMOOTH if convex else Outcome.ROUGH


def _follow(search: Search, fit: LinearFit, reach: float) -> tuple[LinearFit, bool, float]:
    """Step within `reach` box widths of one fit's centre, bending the fit to what is seen."""
    low, high = search.low, search.high
    if reach < 1:
        low = np.maximum(low, fit.at - reach * search.span)
        high = np.minimum(high, fit.at + reach * search.span)
    walker, error = fit.copy(), 0.0
    most = _STEPS_PER_FIT + (len(low) >= MANY_INPUTS)
    for step in range(most + 1):
        shortfall = min(walker.shortfall, 1.0)
        clearance = CLEARANCE * (walker.steps_to(search.first[0]) + shortfall) + 1e-9
        if step and walker.bends is None:
            # Secant steps would otherwise creep up on a curved boundary from outside for ever.
            clearance += min(0.5, 2 * error) * shortfall
        aim, promised = walker.project(low, high, clearance)
        if search.best is not None:
            gain, tolerance = search.best_distance - search.distance(aim), _tolerance(search)
            if promised and abs(gain) <= tolerance:
                search.polished = aim, walker.slack_at(aim)
            if not promised or gain <= tolerance:
                return walker, promised, error
        if step == most or walker.steps_to(aim) < _SMALLEST_STEP:
            break
        if promised and (bend := walker.bend_before(aim)) > clearance / 2:
            aim, _ = walker.project(low, high, clearance + _CAUTION * bend)
        aim, slack = search.attempt_one(aim)
        if not all_finite(slack) or walker.steps_to(aim) < _SMALLEST_STEP:
            walker.at = aim
            return walker, False, np.inf
        error = max(error, walker.move(aim, slack))
    return walker, False, error


def _thrift(search: Search) -> float:
    """Another fit costs a rollout for each input, so with many inputs it must promise more."""
    return min(max(len(search.low) - 2, 1), 5)


def _tolerance(search: Search) -> float:
    return _TOLERANCE * _thrift(search) * (search.best_distance - search.first_distance)


def _bisect(search: Search, outside: Array) -> None:
    """Close in on the boundary by pass and fail alone, which no kink or plateau can mislead."""
    assert search.best is not None
    if search.distance(outside) >= search.best_distance:
        outside = search.first[0]
    for _ in range(_BISECTIONS):
        middle, slack = search.attempt_one((search.best[0] + outside) / 2)
        if not least(slack) >= 0:
            outside = middle


def approach(search: Search) -> None:
    """From the best input, bisect towards the nominal one."""
    _bisect(search, search.first[0])
