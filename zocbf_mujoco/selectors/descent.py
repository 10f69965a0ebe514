"""Local search: fit, project, check, and fit again until nothing closer is in sight.

It is sequential quadratic programming in a trust region, with gradients from finite differences.
Lengths are in widths of the input box, and "the correction" is the way from the nominal input to
the answer. The constants bear on closeness and cost alone, since every answer is checked.
"""

import enum

import numpy as np

from zocbf_mujoco.selectors.linear_fit import LinearFit
from zocbf_mujoco.selectors.plateaus import past_plateaus
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.selectors.spot_check import MANY_INPUTS, passes_spot_check
from zocbf_mujoco.utils.arrays import all_finite, least
from zocbf_mujoco.utils.checks import Array

# Budgets.
_MOST_FITS = 8
"""Each costs a rollout per input. This leaves half of the default budget for steps and samples."""
_STEPS_PER_FIT = 4
"""Secant updates learn only along the steps taken, so after a few a new fit does better."""
_BISECTIONS = 3
"""They leave an eighth of the gap, which is near enough for the next fit."""
_MOST_STALLS = 2
"""After one fit without progress, a smaller trust region gets its chance."""

# When to stop.
_TOLERANCE = 5e-4
"""Stop when the fit predicts a gain of less than this share of the correction."""
_LINEAR_ERROR = 0.02
"""A fit with a relative error below this has the boundary's direction right."""
_NEAR = 0.05
"""So has one whose centre is within this share of the correction from the answer."""
_ROUGH_ERROR = 0.3
"""A relative error above this points to a kink or a bend, which may hide a closer input."""
_MOST_REFIT_COST = 5
"""Caps how far many inputs loosen `_TOLERANCE`, `_LINEAR_ERROR` and `_NEAR`."""
_LEAST_PROGRESS = 2e-3
"""Until an input passes, a move counts as progress if it is longer than a fit's own probes."""
_SMALLEST_STEP = 1e-10
"""Over a shorter step, a secant's slope is mostly rounding."""

# The trust region.
_INTERIOR = 0.9
"""A step beyond this share of the radius may have been stopped by the region, not the answer."""
_GROWTH, _SHRINKAGE = 2, 3
"""It shrinks faster than it grows, so that it cannot cycle between two sizes."""
_SMALLEST_REGION = 4e-3
"""It shrinks from no less than this, which keeps the radius above the length of a probe."""

# Where to aim.
CLEARANCE = 5e-5
"""Aim this share of the correction inside the boundary, so that the aim itself passes."""
_LEAST_CLEARANCE = 1e-9
"""Covers rounding where the correction is tiny."""
_MOST_OVERSHOOT = 0.5
"""The largest share of the shortfall by which an inexact fit aims past the boundary."""
_BEND_FACTOR = 1.15
"""Allow for a little more than the expected bend, since falling short costs another rollout."""


class Outcome(enum.Enum):
    """How a descent ended, which tells whether sampling elsewhere could pay."""

    SMOOTH = enum.auto()
    """It converged, and the slacks were nearly linear, or concave."""
    ROUGH = enum.auto()
    """It converged, but past kinks or bends that may hide a closer input."""
    STUCK = enum.auto()
    """It did not converge."""


def descend(search: Search, start: Array, slack: Array | None, *, wide: bool = False) -> Outcome:
    """Search from `start`, whose `slack` may not be known yet. `wide` fits see through noise."""
    fit = LinearFit(search, start, slack, wide=wide)
    fits, radius, worst_error, stalls = [fit], 1.0, 0.0, 0
    may_escape, cost, first = True, _refit_cost(search), search.first[0]
    for _ in range(_MOST_FITS):
        if not fit.usable:
            break
        # Step towards the closest input that this fit admits.
        before = search.best_distance
        iterate, converged, error = _secant_steps(search, fit, radius)
        worst_error = max(worst_error, error)

        # Stop if it converged inside the trust region, and a new fit would say the same.
        moved = fit.steps_to(iterate.at)
        still_valid = error < _LINEAR_ERROR * cost or moved < _NEAR * cost * iterate.steps_to(first)
        is_interior = moved < _INTERIOR * radius
        if converged and is_interior and (still_valid or passes_spot_check(search, iterate)):
            return Outcome.SMOOTH if worst_error < _ROUGH_ERROR else _by_convexity(search, fits)

        # A saturated input shows no slope. Once, fit again where it takes effect.
        if search.best is None and fit.flat.size and may_escape:
            may_escape = False
            edge = past_plateaus(search, fit.at, fit.slack, fit.flat)
            if edge is not None:
                fits.append(fit := LinearFit(search, edge, None, wide=wide))
                continue
        # An accurate fit admits nothing in the whole box, and another would agree.
        if search.best is None and error < _LINEAR_ERROR and radius >= 1:
            break
        # The fit misled, but an admissible input is known: bracket the boundary from there.
        if search.best is not None and not converged:
            _bisect(search, iterate.at)

        # Give up when fits stop making progress.
        leader, leader_slack = search.leader()
        gained = fit.steps_to(leader) > _LEAST_PROGRESS
        if search.best is not None and before < np.inf:
            gained = before - search.best_distance > _tolerance(search)
        stalls = 0 if gained else stalls + 1
        if stalls == _MOST_STALLS:
            return Outcome.STUCK if search.best is None else _by_convexity(search, fits)

        # Resize the trust region, and fit again at the best input so far.
        if converged:
            radius = min(1.0, _GROWTH * radius)
        else:
            radius = max(moved, fit.steps_to(leader), _SMALLEST_REGION) / _SHRINKAGE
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


def _secant_steps(search: Search, fit: LinearFit, radius: float) -> tuple[LinearFit, bool, float]:
    """Project, try and update, at one rollout a step, within `radius` of the fit's centre.

    Returns a copy of the fit at the last input tried, whether it converged, and its worst
    relative error on the way.
    """
    low, high = search.low, search.high
    if radius < 1:
        low = np.maximum(low, fit.at - radius * search.span)
        high = np.minimum(high, fit.at + radius * search.span)
    iterate, error = fit.copy(), 0.0
    most = _STEPS_PER_FIT + (len(low) >= MANY_INPUTS)
    for step in range(most + 1):
        # Aim a little inside the fitted boundary.
        shortfall = min(iterate.shortfall, 1.0)
        clearance = CLEARANCE * (iterate.steps_to(search.first[0]) + shortfall) + _LEAST_CLEARANCE
        if step and iterate.bends is None:
            # Secant steps would otherwise creep up on a curved boundary from outside for ever.
            clearance += min(_MOST_OVERSHOOT, 2 * error) * shortfall
        aim, feasible = iterate.project(low, high, clearance)

        # Stop unless the aim is clearly closer than the best input that passed.
        if search.best is not None:
            gain, tolerance = search.best_distance - search.distance(aim), _tolerance(search)
            if feasible and abs(gain) <= tolerance:
                search.refined = aim, iterate.slack_at(aim)
            if not feasible or gain <= tolerance:
                return iterate, feasible, error
        if step == most or iterate.steps_to(aim) < _SMALLEST_STEP:
            break

        # Aim further in where the boundary is known to bend away.
        if feasible and (bend := iterate.bend_before(aim)) > clearance / 2:
            aim, _ = iterate.project(low, high, clearance + _BEND_FACTOR * bend)

        # Try it, and update the fit. A failed rollout, or a step lost to rounding, teaches nothing.
        aim, slack = search.attempt_one(aim)
        if not all_finite(slack) or iterate.steps_to(aim) < _SMALLEST_STEP:
            iterate.at = aim
            return iterate, False, np.inf
        error = max(error, iterate.move(aim, slack))
    return iterate, False, error


def _refit_cost(search: Search) -> float:
    """Another fit costs a rollout for each input, so with many inputs it must gain more."""
    return min(max(len(search.low) - 2, 1), _MOST_REFIT_COST)


def _tolerance(search: Search) -> float:
    return _TOLERANCE * _refit_cost(search) * (search.best_distance - search.first_distance)


def _bisect(search: Search, outside: Array) -> None:
    """Close in on the boundary by pass and fail alone, which no kink or plateau can mislead."""
    assert search.best is not None
    if search.distance(outside) >= search.best_distance:
        outside = search.first[0]
    for _ in range(_BISECTIONS):
        # A midpoint that passes becomes `search.best`, the bracket's other end.
        middle, slack = search.attempt_one((search.best[0] + outside) / 2)
        if not least(slack) >= 0:
            outside = middle


def bisect_towards_nominal(search: Search) -> None:
    """Bring the best input, which may be a sample deep inside the set, near the boundary."""
    _bisect(search, search.first[0])
