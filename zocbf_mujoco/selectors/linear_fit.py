"""A linear model of the slacks around one input, and the projection onto it."""

import functools
import math
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.checks import Array, Index
from zocbf_mujoco.reductions import all_finite, greatest
from zocbf_mujoco.selectors.qp import UNBOUNDED, solve_qp
from zocbf_mujoco.selectors.search import Search

_PROBE = 1e-3
_WIDE_PROBE = 0.1
_TIE_BREAK = 1e-4


class _Axes(NamedTuple):
    span: Array
    """The widths of the box, with 1 for an input that cannot move."""
    per_span: Array
    free: Index
    stencil: Array
    """A row of zeros, then a unit step along each free input."""
    curvature: Array
    hessian: Array


@functools.lru_cache(maxsize=16)
def _axes(widths: bytes, weights: bytes) -> _Axes:
    """What fits need of a box. It is the same in most periods."""
    free = np.flatnonzero(span := np.frombuffer(widths))
    span = np.where(span > 0, span, 1.0)
    stencil = np.vstack([np.zeros(len(span)), np.eye(len(span))[free]])
    curvature = np.frombuffer(weights) * span * span
    curvature /= curvature.max()
    return _Axes(span, 1 / span, free, stencil, curvature, np.diag(curvature))


class LinearFit:
    """slack(u) ≈ slack + slope · (u − at) / span: steps are in widths of the input box."""

    def __init__(
        self, search: Search, at: Array, slack: Array | None, *, wide: bool = False
    ) -> None:
        """Fit from one probe per input, and one rollout more if `slack` is not yet known."""
        self._search = search
        axes = _axes(search.span.tobytes(), search.inputs.weights.tobytes())
        self._span, self._free, self._curvature = axes.span, axes.free, axes.curvature
        # Probe towards the nominal input, where the answer lies, unless the box is in the way.
        step = axes.span * (_WIDE_PROBE if wide else _PROBE)
        np.negative(step, step, where=search.nominal <= at)
        reached = at + step
        np.negative(step, step, where=(reached > search.high) | (reached < search.low))
        if slack is None:
            probes, probed = search.attempt(at + axes.stencil * step)
            at, slack, probes, probed = probes[0], probed[0], probes[1:], probed[1:]
        else:
            probes, probed = search.attempt(at + axes.stencil[1:] * step)
        self.usable = all_finite(slack)
        self._probed_slopes = slopes = (probed - slack).T / (probes - at).dot(axes.per_span)
        if len(axes.free) < len(at) or not all_finite(slopes):
            slopes = np.zeros((len(slack), len(at)))
            slopes[:, axes.free] = np.nan_to_num(self._probed_slopes, posinf=0.0, neginf=0.0)
        self._hessian = axes.hessian
        self._centre(at, slack, slopes)

    def _centre(self, at: Array, slack: Array, slope: Array) -> None:
        self.at, self.slack, self.slope = at, slack, slope
        self._steepness = steepness = np.sqrt(np.vecdot(slope, slope))
        # A slack that stays positive over the whole box cannot bind.
        rows = (slack < steepness * math.sqrt(len(at))).nonzero()[0]
        steepness = steepness[rows]
        self._hopeless = np.count_nonzero(steepness) < len(rows)
        if self._hopeless:
            rows, steepness = rows[steepness > 0], steepness[steepness > 0]
        self._rows, self._needed = rows, -slack[rows] / steepness
        self._normals = slope.take(rows, 0) / steepness[:, None]
        self.shortfall = max(greatest(self._needed), 0.0) if len(rows) else 0.0
        """How many box widths the centre lies outside the fitted admissible set."""

    @property
    def flat(self) -> Index:
        """The inputs that had no effect at all."""
        flat: Index = self._free[~self._probed_slopes.any(axis=0)]
        return flat

    def copy(self) -> "LinearFit":
        twin = object.__new__(LinearFit)
        twin.__dict__.update(self.__dict__)
        return twin

    def learn_curvature(self, earlier: "LinearFit") -> None:
        """BFGS on the Lagrangian. Without it, steps along a tightly bent boundary zigzag."""
        self._hessian = hessian = earlier._hessian
        found, prices = self._solve(*self._frame(self._search.low, self._search.high), 0.0)
        if found is None:
            return
        step, rows = (self.at - earlier.at) / self._span, self._rows
        bending = (prices / self._steepness[rows]).dot((earlier.slope - self.slope)[rows])
        if bending.dot(step) > 0:
            change, expected = bending + self._curvature * step, hessian.dot(step)
            self._hessian = (
                hessian
                + change[:, None] * change / change.dot(step)
                - expected[:, None] * expected / expected.dot(step)
            )

    def lies_above(self, u: Array, slack: Array) -> bool:
        """Whether no input did clearly better than fitted, as holds if the slacks are concave."""
        steps = (u - self.at) / self._span
        expected = self.slack + steps @ self.slope.T
        allowance = 0.05 * np.outer(np.linalg.norm(steps, axis=1), self._steepness)
        return bool((slack <= expected + allowance)[:, (slack < 0).any(axis=0)].all())

    def steps_to(self, u: Array) -> float:
        """The distance from the fit's centre to `u`, in box widths."""
        return math.hypot(*((u - self.at) / self._span).tolist())

    def move(self, u: Array, slack: Array) -> float:
        """Recentre on a tried input (Broyden's update); return the relative error of the fit."""
        step = (u - self.at) / self._span
        length = step.dot(step)
        expected = self.slack + self.slope.dot(step)
        error = slack - expected
        reach = self._steepness * math.sqrt(length)
        binding = np.minimum(slack, expected) < 0.05 * reach
        surprises = (abs(error) / (reach + 1e-300))[binding]
        self._centre(u, slack, self.slope + error[:, None] * (step / length))
        return greatest(surprises) if len(surprises) else 0.0

    def project(self, low: Array, high: Array, clearance: float) -> tuple[Array, bool]:
        """The closest input that is admissible by `clearance` box widths, and True.

        If the fit admits none between `low` and `high`: its least violating input, and False.
        """
        frame = self._frame(low, high)
        for extra in (clearance, 0.0):
            step, _ = self._solve(*frame, extra)
            if step is not None:
                return self.at + step * self._span, True
        return self.at + self._least_violating(*frame, clearance) * self._span, False

    def _frame(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The objective's gradient, and the bounds of a step."""
        at, span = self.at, self._span
        pull = self._curvature * (at - self._search.nominal) / span
        return pull, (low - at) / span, (high - at) / span

    def _solve(
        self, pull: Array, lower: Array, upper: Array, clearance: float
    ) -> tuple[Array | None, Array]:
        if self._hopeless:
            return None, self._needed
        return solve_qp(self._hessian, pull, self._normals, self._needed + clearance, lower, upper)

    def _least_violating(self, pull: Array, lower: Array, upper: Array, clearance: float) -> Array:
        """Minimize the measure of `search.violation`, with one overrun variable per slack."""
        rows = self._rows
        m, c = len(lower), len(rows)
        slope, slack, steepness = self.slope[rows], self.slack[rows], self._steepness[rows]
        ends = slope * lower, slope * upper
        scale = np.maximum(slack + np.maximum(*ends).sum(axis=1), 0) - np.minimum(
            slack + np.minimum(*ends).sum(axis=1), 0
        )
        price = self._search.urgency[rows] * steepness / np.maximum(scale, 1e-300)
        price /= max(price.max(initial=0.0), 1e-300)
        tie_break = _TIE_BREAK / max(1.0, abs(pull).max())
        step, _ = solve_qp(
            tie_break * np.diag(np.concatenate([self._curvature, np.ones(c)])),
            np.concatenate([tie_break * pull, price]),
            np.hstack([self._normals, np.eye(c)]),
            np.where(slack < 0, 0.0, clearance) + self._needed,
            np.concatenate([lower, np.zeros(c)]),
            np.concatenate([upper, np.full(c, UNBOUNDED)]),
        )
        return np.zeros(m) if step is None else step[:m]
