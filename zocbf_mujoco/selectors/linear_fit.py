"""A linear model of the slacks around one input, and the projection onto it."""

import math

import numpy as np

from zocbf_mujoco.selectors.axes import axes_of
from zocbf_mujoco.selectors.qp import least_violating, solve_qp
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.arrays import all_finite, greatest
from zocbf_mujoco.utils.checks import Array, Index

PROBE = 1e-3
"""The finite-difference step, in box widths: local, yet well above the rounding of float32."""
_WIDE_PROBE = 0.1
"""Long enough for the trend to outweigh the noise of contacts."""
_KINKED = 0.5
"""A relative error above this is taken for a kink, of which a parabola would be a bad model."""
_CONCAVITY_TOLERANCE = 0.05
"""A probed slope is inexact, so a concave slack may beat its fit by this share of the change."""
_NEARLY_ACTIVE = 0.05
"""Only slacks that come within this share of a step of 0 count towards a fit's error."""


class LinearFit:
    """slack(u) ≈ slack + slope · (u − at) / span: steps are in widths of the input box."""

    def __init__(
        self, search: Search, at: Array, slack: Array | None, *, wide: bool = False
    ) -> None:
        """Fit from one probe per input, and one rollout more if `slack` is not yet known."""
        self._search = search
        axes = axes_of(search)
        self._span, self._free, self._curvature = axes.span, axes.free, axes.curvature
        # Probe towards the nominal input, where the answer lies, unless the box is in the way.
        step = axes.span * (_WIDE_PROBE if wide else PROBE)
        np.negative(step, step, where=search.nominal <= at)
        reached = at + step
        np.negative(step, step, where=(reached > search.high) | (reached < search.low))
        if slack is None:
            probes, probed = search.attempt(at + axes.stencil * step)
            at, slack, probes, probed = probes[0], probed[0], probes[1:], probed[1:]
        else:
            probes, probed = search.attempt(at + axes.stencil[1:] * step)
        self.usable = all_finite(slack)
        # Divide by the steps as they were tried, after rounding to the input's type.
        self._probed_slopes = slopes = (probed - slack).T / (probes - at).dot(axes.per_span)
        # A fixed input, or one whose probe failed, gets no slope.
        if len(axes.free) < len(at) or not all_finite(slopes):
            slopes = np.zeros((len(slack), len(at)))
            slopes[:, axes.free] = np.nan_to_num(self._probed_slopes, posinf=0.0, neginf=0.0)
        self._hessian, self._is_fresh = axes.hessian, True
        self.bends: Array | None = None
        """By how much each slack falls below the fit per squared step, where a step showed it."""
        self._centre(at, slack, slopes)

    def _centre(self, at: Array, slack: Array, slope: Array) -> None:
        """Move the fit, and restate it as the QP's half-spaces with unit normals."""
        self.at, self.slack, self.slope = at, slack, slope
        self._steepness = steepness = np.sqrt(np.vecdot(slope, slope))
        # A slack that stays positive over the whole box cannot bind.
        rows = (slack < steepness * math.sqrt(len(at))).nonzero()[0]
        steepness = steepness[rows]
        # A violated slack with no slope makes the QP infeasible.
        self._unfixable = np.count_nonzero(steepness) < len(rows)
        if self._unfixable:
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
        """What `copy.copy` gives, without its cost in every correction."""
        copied = object.__new__(LinearFit)
        copied.__dict__.update(self.__dict__)
        return copied

    def multipliers(self) -> Array:
        """The Lagrange multiplier of each slack at the projection; zeros if there is none."""
        found, normalized = self._solve(*self._frame(self._search.low, self._search.high), 0.0)
        multipliers = np.zeros(len(self.slack))
        if found is not None:
            multipliers[self._rows] = normalized / self._steepness[self._rows]
        return multipliers

    def learn_curvature(self, earlier: "LinearFit") -> None:
        """BFGS on the Lagrangian. Without it, steps along a tightly bent boundary zigzag."""
        self._hessian = hessian = earlier._hessian
        step = (self.at - earlier.at) / self._span
        bending = self.multipliers().dot(earlier.slope - self.slope)
        # Skipping any other update keeps the Hessian positive definite.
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
        allowance = _CONCAVITY_TOLERANCE * np.outer(np.linalg.norm(steps, axis=1), self._steepness)
        return bool((slack <= self.slack_at(u) + allowance)[:, (slack < 0).any(axis=0)].all())

    def slack_at(self, u: Array) -> Array:
        """The fitted slacks of one input, or of each of a batch."""
        slack: Array = self.slack + ((u - self.at) / self._span).dot(self.slope.T)
        return slack

    def steps_to(self, u: Array) -> float:
        """The distance from the fit's centre to `u`, in box widths."""
        return math.hypot(*((u - self.at) / self._span).tolist())

    def bend_before(self, u: Array) -> float:
        """How many box widths the nearest boundary is expected to bend away on the way to `u`."""
        bends = self._bends_since_nominal() if self._is_fresh else self.bends
        if bends is None or not len(self._rows):
            return 0.0
        row, step = self._rows[self._needed.argmax()], self.steps_to(u)
        bend = float(bends[row] / self._steepness[row]) * step * step
        # A bend of half the step is no small correction, and the parabola is not to be trusted.
        return bend if 0 < bend < step / 2 else 0.0

    def _bends_since_nominal(self) -> Array | None:
        """The parabolas through the nominal input's slacks, which cost no further rollout."""
        first, failed = self._search.first
        back = (first - self.at) / self._span
        length = back.dot(back)
        return (self.slack - failed + self.slope.dot(back)) / length if length else None

    def move(self, u: Array, slack: Array) -> float:
        """Recentre on a tried input (Broyden's update); return the relative error of the fit."""
        step = (u - self.at) / self._span
        length = step.dot(step)
        expected = self.slack + self.slope.dot(step)
        error = slack - expected
        # Errors count against the most that a step of this length could change each slack.
        reach = self._steepness * math.sqrt(length)
        binding = np.minimum(slack, expected) < _NEARLY_ACTIVE * reach
        errors = (abs(error) / (reach + 1e-300))[binding]
        worst = greatest(errors) if len(errors) else 0.0
        # A probed slope and two values fix a parabola, whose slope turns twice as far as a secant.
        is_parabola = self._is_fresh and worst < _KINKED
        self._is_fresh, self.bends = False, error / -length if is_parabola else None
        self._centre(u, slack, self.slope + error[:, None] * (step * ((1 + is_parabola) / length)))
        return worst

    def project(self, low: Array, high: Array, clearance: float) -> tuple[Array, bool]:
        """The closest input that is admissible by `clearance` box widths, and True.

        If the fit admits none between `low` and `high`: its least violating input, and False.
        """
        frame = self._frame(low, high)
        # A thin admissible set may have no room for the clearance.
        for extra in (clearance, 0.0):
            step, _ = self._solve(*frame, extra)
            if step is not None:
                return self.at + step * self._span, True
        rows, urgency = self._rows, self._search.urgency()
        step = least_violating(
            self._curvature, self.slack[rows], self.slope[rows], urgency[rows], *frame, clearance
        )
        return self.at + step * self._span, False

    def _frame(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The objective's gradient, and the bounds of a step."""
        at, span = self.at, self._span
        gradient = self._curvature * (at - self._search.nominal) / span
        return gradient, (low - at) / span, (high - at) / span

    def _solve(
        self, gradient: Array, lower: Array, upper: Array, clearance: float
    ) -> tuple[Array | None, Array]:
        if self._unfixable:
            return None, self._needed
        return solve_qp(
            self._hessian, gradient, self._normals, self._needed + clearance, lower, upper
        )
