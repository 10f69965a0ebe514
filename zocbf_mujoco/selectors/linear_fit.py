"""A linear model of the slacks around one input, and the projection onto it."""

import math

import daqp
import numpy as np

from zocbf_mujoco.checks import Array, Index
from zocbf_mujoco.selectors.search import Search

_PROBE = 1e-3
_WIDE_PROBE = 0.1
_TIE_BREAK = 1e-4
_UNBOUNDED = 1e30


class LinearFit:
    """slack(u) ≈ slack + slope · (u − at) / span: steps are in widths of the input box."""

    def __init__(
        self, search: Search, at: Array, slack: Array | None, *, wide: bool = False
    ) -> None:
        """Fit from one probe per input, and one rollout more if `slack` is not yet known."""
        self._search = search
        self._span = span = np.where(search.span > 0, search.span, 1.0)
        free = np.flatnonzero(search.span)
        # Probe towards the nominal input, where the answer lies, unless the box is in the way.
        step = np.where(search.nominal > at, span, -span) * (_WIDE_PROBE if wide else _PROBE)
        step = np.where((at + step > search.high) | (at + step < search.low), -step, step)
        probes = at + np.diag(step)[free]
        if slack is None:
            probes, probed = search.attempt(np.concatenate([at[None], probes]))
            at, slack, probes, probed = probes[0], probed[0], probes[1:], probed[1:]
        else:
            probes, probed = search.attempt(probes)
        self.at, self.slack = at, slack
        self.usable = bool(np.isfinite(slack).all())
        slopes = (probed - slack).T / ((probes - at) / span).sum(axis=1)
        self.slope = np.zeros((len(slack), len(at)))
        self.slope[:, free] = np.where(np.isfinite(slopes), slopes, 0.0)
        self.flat = free[~slopes.any(axis=0)]
        """The inputs that had no effect at all."""
        curvature = search.inputs.weights * span * span
        self._curvature = curvature / curvature.max()
        self._hessian = np.diag(self._curvature)
        self._prices = np.zeros(len(slack))
        self._steepness = np.sqrt(np.square(self.slope).sum(axis=1))

    def learn_curvature(self, earlier: "LinearFit") -> None:
        """BFGS on the Lagrangian. Without it, steps along a tightly bent boundary zigzag."""
        self._hessian = hessian = earlier._hessian
        self.project(self._search.low, self._search.high, 0.0)
        step = (self.at - earlier.at) / self._span
        bending = self._prices @ (earlier.slope - self.slope)
        if bending @ step > 0:
            change, expected = bending + self._curvature * step, hessian @ step
            self._hessian = (
                hessian
                + np.outer(change, change) / (change @ step)
                - np.outer(expected, expected) / (expected @ step)
            )

    def lies_above(self, u: Array, slack: Array) -> bool:
        """Whether no input did clearly better than fitted, as holds if the slacks are concave."""
        steps = (u - self.at) / self._span
        expected = self.slack + steps @ self.slope.T
        allowance = 0.05 * np.outer(np.linalg.norm(steps, axis=1), self._steepness)
        return bool((slack <= expected + allowance)[:, (slack < 0).any(axis=0)].all())

    def steps_to(self, u: Array) -> float:
        """The distance from the fit's centre to `u`, in box widths."""
        step = (u - self.at) / self._span
        return math.sqrt(step @ step)

    def shortfall(self) -> float:
        """How many box widths the centre lies outside the fitted admissible set."""
        steep = self._steepness > 0
        return float(np.max(-self.slack[steep] / self._steepness[steep], initial=0.0))

    def move(self, u: Array, slack: Array) -> float:
        """Recentre on a tried input (Broyden's update); return the relative error of the fit."""
        step = (u - self.at) / self._span
        length = step @ step
        expected = self.slack + self.slope @ step
        error = slack - expected
        reach = self._steepness * math.sqrt(length)
        binding = np.minimum(slack, expected) < 0.05 * reach
        surprise = np.max(abs(error[binding]) / (reach[binding] + 1e-300), initial=0.0)
        self.slope = self.slope + error[:, None] * (step / length)
        self._steepness = np.sqrt(np.square(self.slope).sum(axis=1))
        self.at, self.slack = u, slack
        return float(surprise)

    def project(self, low: Array, high: Array, clearance: float) -> tuple[Array, bool]:
        """The closest input that is admissible by `clearance` box widths, and True.

        If the fit admits none between `low` and `high`: its least violating input, and False.
        """
        lower, upper = (low - self.at) / self._span, (high - self.at) / self._span
        pull = self._curvature * (self.at - self._search.nominal) / self._span
        # A slack that stays positive over the whole box cannot bind.
        rows = np.flatnonzero(self.slack < self._steepness * math.sqrt(len(low)))
        steepness = self._steepness[rows]
        if steepness.all():
            normals, needed = self.slope[rows] / steepness[:, None], -self.slack[rows] / steepness
            for extra in (clearance, 0.0):
                step, prices = _solve(self._hessian, pull, normals, needed + extra, lower, upper)
                if step is not None:
                    self._prices = np.zeros(len(self.slack))
                    self._prices[rows] = prices / steepness
                    return self.at + step * self._span, True
        step = self._least_violating(rows[steepness > 0], pull, lower, upper, clearance)
        return self.at + step * self._span, False

    def _least_violating(
        self, rows: Index, pull: Array, lower: Array, upper: Array, clearance: float
    ) -> Array:
        """Minimize the measure of `search.violation`, with one overrun variable per slack."""
        m, c = len(lower), len(rows)
        slope, slack, steepness = self.slope[rows], self.slack[rows], self._steepness[rows]
        ends = slope * lower, slope * upper
        scale = np.maximum(slack + np.maximum(*ends).sum(axis=1), 0) - np.minimum(
            slack + np.minimum(*ends).sum(axis=1), 0
        )
        price = self._search.urgency[rows] * steepness / np.maximum(scale, 1e-300)
        price /= max(price.max(initial=0.0), 1e-300)
        tie_break = _TIE_BREAK / max(1.0, abs(pull).max())
        step, _ = _solve(
            tie_break * np.diag(np.concatenate([self._curvature, np.ones(c)])),
            np.concatenate([tie_break * pull, price]),
            np.hstack([slope / steepness[:, None], np.eye(c)]),
            np.where(slack < 0, 0.0, clearance) - slack / steepness,
            np.concatenate([lower, np.zeros(c)]),
            np.concatenate([upper, np.full(c, _UNBOUNDED)]),
        )
        return np.zeros(m) if step is None else step[:m]


def _solve(
    hessian: Array, pull: Array, normals: Array, needed: Array, lower: Array, upper: Array
) -> tuple[Array | None, Array]:
    """argmin ½ y'Hy + pull'y with normals · y >= needed and lower <= y <= upper, if any.

    Also gives the multipliers of `normals`.
    """
    step, _, outcome, details = daqp.solve(
        hessian,
        pull,
        np.ascontiguousarray(normals),
        np.concatenate([upper, np.full(len(needed), _UNBOUNDED)]),
        np.concatenate([lower, needed]),
        primal_tol=1e-11,
    )
    solved = outcome > 0 and np.isfinite(step).all()
    return step if solved else None, -details["lam"][len(lower) :]
