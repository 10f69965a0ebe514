"""The ZOCBF condition: predicted values of h in, slacks out. A slack >= 0 is met.

h(φ(T; x, u), u)  >=  h(x, u⁻) − γ(h(x, u⁻)) + δ + m(u)

With a `Margin`, both sides take h less the margin at the period's end.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfWarning, unknown_name
from zocbf_mujoco.uncertainty.margin import Margin, Margins
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.arrays import least
from zocbf_mujoco.utils.checks import Array, Mask

Rate = float | Callable[[Array], ArrayLike]
Gamma = Rate | Mapping[str, Rate]
Delta = float | Mapping[str, float]
Allowance = float | Margin | Mapping[str, float | Margin] | Callable[[Array], ArrayLike]

_GAMMA_PROBES = np.concatenate([-np.logspace(2, -4, 25), [0.0], np.logspace(-4, 2, 25)])


class Condition:
    """The inequality and the check between samples, for constraints that belong to `owners`."""

    def __init__(
        self,
        owners: list[str],
        gamma: Gamma,
        delta: Delta,
        margin: Allowance,
        between: int,
        period: float,
        delay: int,
    ) -> None:
        self.between = between
        """Checks of h >= 0 within a period: 0, 1 of its least value, or one for each instant."""
        rates = _per_barrier("gamma", gamma, owners)
        self._curves = [
            (np.flatnonzero([owner == name for owner in owners]), _checked_curve(rate))
            for name, rate in rates.items()
            if callable(rate)
        ]
        kept = [1.0 if callable(rates[n]) else 1.0 - _checked_rate(rates[n]) for n in owners]
        # As rows, because NumPy is quickest when shapes match.
        self._kept, self._delta = np.array([kept]), _allowances("delta", delta, owners)[None]
        self._margin: Array | Callable[[Array], ArrayLike] | None = None
        self.margins: Margins | None = None
        """The margins that grow with the time ahead. `_margin` is the paper's m."""
        self._waived: Mask | None = None
        self._stated: Condition | None = None
        if callable(margin):
            self._margin = margin
            return
        given = _per_barrier("margin", margin, owners)
        numbers = {name: 0.0 if isinstance(m, Margin) else m for name, m in given.items()}
        if (allowance := _allowances("margin", numbers, owners)).any():
            self._margin = allowance
        growing = [given[name] if isinstance(given[name], Margin) else Margin() for name in owners]
        if any(each != Margin() for each in growing):
            self.margins = Margins(growing, period, delay)

    @property
    def stated(self) -> "Condition":
        """The condition as the user gave it, with nothing waived."""
        return self._stated or self

    def waive(self, chosen: Mask) -> None:
        """From now on, ask no δ and no margin of the `chosen` constraints, and of those alone."""
        stated = self._stated or copy.copy(self)
        self._delta, self.margins = stated._delta, stated.margins
        self._stated, self._waived = (stated, chosen.copy()) if chosen.any() else (None, None)
        self._delta = np.where(chosen, 0.0, self._delta)
        if self.margins is not None and (self.margins.applies & chosen).any():
            self.margins = left = copy.copy(self.margins)
            left.base, left.growth = left.base * ~chosen, left.growth * ~chosen
            left.applies = left.applies & ~chosen
            if not left.applies.any():
                self.margins = None

    def rise(self, h: Array, u: Array, period: int) -> Array:
        """By how much each constraint must rise from `h`, (k,), in that `period` of holding `u`."""
        rise: Array = self._required_at(period, h[None])[0] - h
        return rise if self._margin is None else rise + self._paper_margin(u[None])[0]

    def without_margins(self) -> "Condition":
        """The same condition on h itself, with no `Margin`."""
        plain = copy.copy(self)
        plain.margins = None
        return plain

    def allowance(self, u: Array) -> Array:
        """The error in each constraint that one period of `u` is allowed, (k,)."""
        if self._stated is not None:
            return self._stated.allowance(u)
        allowed: Array = np.zeros(self._kept.size)
        if self.margins is not None:
            allowed += self.margins.after(1)
        return allowed if self._margin is None else allowed + self._paper_margin(u[None])[0]

    def required(self, h: Array) -> Array:
        """The least value that each constraint may have one period after it is `h`, (..., k)."""
        # A constraint that begins to apply only has to hold.
        h = np.where(h == np.inf, 0.0, h)
        lowest: Array = h * self._kept + self._delta
        for columns, curve in self._curves:
            now = h[..., columns]
            # Clipped, so that a curve that breaks |γ(s)| <= |s| cannot permit a crossing.
            lowest[..., columns] -= np.clip(
                _result("gamma(s)", curve, now), np.minimum(now, 0), np.maximum(now, 0)
            )
        return lowest

    def slacks(self, now: Array, h: Array, u: Array) -> Array:
        """The slacks of n rollouts, as (n, checks, k).

        `now` is h(x, u⁻), (n, k) or (1, k). `h` is (n, periods, instants, k), with each period's
        first and last instant, under the held input `u`, (n, m). The checks are the inequality
        of each period, then those `between` samples in the first period.
        """
        n, periods, _, k = h.shape
        slack = np.empty((n, periods + self.between, k))
        slack[:, 0] = h[:, 0, -1] - self._required_at(1, now)
        if periods > 1:
            later = np.arange(2, periods + 1)
            slack[:, 1:periods] = h[:, 1:, -1] - self._required_at(later, h[:, :-1, -1])
        if self._margin is not None:
            slack[:, :periods] -= self._paper_margin(u)[:, None]
            h = self._allowed(h[:, :1], u[:, None], from_present=True)
        if self.between and self.margins is not None:
            # A margin that is eaten into comes back at the inequality's pace, not in one jump.
            is_whole = (now >= self.margins.after(1))[:, None, None]
            h = h[:, :1] - self.margins.along(0, 1, h.shape[2]) * is_whole
        if self.between:
            slack[:, periods:] = h[:, 0] if self.between > 1 else np.minimum.reduce(h[:, :1], 2)
            # A constraint that is already violated answers to the inequality alone.
            if not least(now) >= 0:
                np.copyto(slack[:, periods:], slack[:, :1], where=~(now[:, None] >= 0))
        return slack

    def lows(self, h: Array, inputs: Array, first: int) -> tuple[Array, Array]:
        """The least h − m within each period from the `first`, and the least less the `Margin`.

        `h` is (n, periods, instants, k) and `inputs` is (n, periods, m). Both results are
        (n, periods, k).
        """
        allowed = self._allowed(h, inputs, from_present=not first)
        lows = np.minimum.reduce(allowed, 2)
        if self.margins is None:
            return lows, lows
        return lows, np.minimum.reduce(allowed - self.margins.along(first, *h.shape[1:3]), 2)

    def _required_at(self, periods: ArrayLike, before: Array) -> Array:
        if self.margins is None:
            return self.required(before)
        margin = self.margins.after(periods)
        return margin + self.required(before - margin)

    def _allowed(self, h: Array, inputs: Array, *, from_present: bool) -> Array:
        if self._margin is None:
            return h
        margin = self._paper_margin(inputs.reshape(-1, inputs.shape[2]))
        if len(margin) > 1:
            margin = margin.reshape(*inputs.shape[:2], 1, -1)
        allowed: Array = h - margin
        if from_present:
            # The present is known, not predicted.
            allowed[:, 0, 0] = h[:, 0, 0]
        return allowed

    def _paper_margin(self, u: Array) -> Array:
        margin = self._stated_margin(u)
        return margin if self._waived is None else np.where(self._waived, 0.0, margin)

    def _stated_margin(self, u: Array) -> Array:
        assert self._margin is not None
        if not callable(self._margin):
            return self._margin[None]
        margin = _result("margin(u)", self._margin, u)
        if margin.shape not in ((), (len(u),), (len(u), self._kept.size)) or (margin < 0).any():
            raise InputError(
                f"margin(u) gets a batch of inputs, here {u.shape}, and must return a number >= 0 "
                f"for each, or one for each constraint of each. It returned {margin!r}."
            )
        table: Array = margin.reshape(len(u) if margin.ndim else 1, -1)
        return table


def _per_barrier(setting: str, value: Any, owners: list[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(owners, value)
    for name in value:
        if name not in owners:
            raise InputError(f"{setting}: {unknown_name('barrier', name, owners)}")
    for name in owners:
        if name not in value:
            raise InputError(f"{setting} has no entry for barrier {name!r}. Add one.")
    return dict(value)


def _allowances(setting: str, value: Any, owners: list[str]) -> Array:
    values = _per_barrier(setting, value, owners)
    return np.array([checks.number(setting, values[name]) for name in owners])


def _checked_rate(rate: Any) -> float:
    if isinstance(rate, bool) or not isinstance(rate, int | float | np.number) or not 0 < rate <= 1:
        raise InputError(
            f"gamma must be a per-period rate in (0, 1] or a function, got {rate!r}. "
            "Multiply a per-second gain by the period."
        )
    return float(rate)


def _result(name: str, function: Callable[[Any], Any], argument: Any) -> Array:
    """What one of the user's functions returns, or an error that names it."""
    try:
        result = function(argument)
    except ZocbfWarning:
        raise
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
    if result is None:
        raise InputError(f"{name} {NO_RETURN}")
    return checks.floats(name, result)


def _checked_curve(curve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    values: Array
    try:
        values = np.asarray(curve(_GAMMA_PROBES), dtype=float).reshape(_GAMMA_PROBES.shape)
    except Exception:
        # It may be written for one number at a time. If not, this names its mistake.
        values = np.array([_result("gamma(s)", curve, s) for s in _GAMMA_PROBES.tolist()])
        if values.size != _GAMMA_PROBES.size:
            raise InputError("gamma(s) must return one number for each s.") from None
        curve, values = np.vectorize(curve, otypes=[float]), values.ravel()
    valid = (np.sign(values) == np.sign(_GAMMA_PROBES)) & (abs(values) <= abs(_GAMMA_PROBES))
    valid[1:] &= np.diff(values) >= 0
    if not valid.all():
        bad = np.flatnonzero(~valid)[0]
        raise InputError(
            "gamma(s) must rise through 0 with |gamma(s)| <= |s|, but "
            f"gamma({_GAMMA_PROBES[bad]:g}) = {values[bad]:g}."
        )
    return curve
