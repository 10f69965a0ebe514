"""Fits `base + growth·τ` to measured errors, and scales it to a stated coverage."""

import decimal
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from zocbf_mujoco.uncertainty.margin import Margin
from zocbf_mujoco.utils.checks import Array

Margins = Mapping[str, Margin]
ROUNDING = 1e-9
"""An error below this is the arithmetic's, and not the model's."""
_DIGITS = decimal.Context(prec=3, rounding=decimal.ROUND_CEILING)


class Errors(NamedTuple):
    """The worst errors of one episode, or of one window of a log."""

    ahead: Array
    """Seconds ahead, (T,)."""
    worst: Mapping[str, Array]
    """By barrier: the most by which predicted h exceeded the true h, (T,). NaN where unknown."""


def least_episodes(coverage: float) -> int:
    """The fewest scores for which the ⌈(n + 1)·coverage⌉-th exists."""
    share = Fraction(repr(coverage))
    return math.ceil(share / (1 - share))


def conformal_scale(scores: Sequence[float], coverage: float) -> float:
    """The ⌈(n + 1)·coverage⌉-th smallest score. A new one stays below it with that probability."""
    rank = math.ceil((len(scores) + 1) * Fraction(repr(coverage)))
    return sorted(scores)[rank - 1] if rank <= len(scores) else math.inf


def score(errors: Errors, margins: Margins) -> float:
    """The largest error over its margin, across times ahead and barriers. Up to 1 is covered."""
    return max(_ratio(errors.ahead, errors.worst[name], each) for name, each in margins.items())


def line_over(ahead: Array, errors: Array, typical: float) -> Margin:
    """The margin that covers `errors`, and is the narrowest at `typical` seconds ahead."""
    counts = errors > ROUNDING
    if not counts.any():
        return Margin()
    ahead, size = ahead[counts], errors[counts].max()
    bounds = -np.column_stack([np.ones_like(ahead), ahead])
    solution = np.asarray(linprog([1.0, typical], bounds, -errors[counts] / size).x)
    base, growth = np.maximum(solution, 0) * size
    return Margin(float(base), float(growth))


def fitted_shape(episodes: Sequence[Errors], typical: float, coverage: float) -> dict[str, Margin]:
    """For each barrier, the episodes' mean line, stretched to cover that share of them.

    One wild episode would tilt a single line over them all.
    """
    shape = {}
    for name in episodes[0].worst:
        lines = [line_over(each.ahead, each.worst[name], typical) for each in episodes]
        base, growth = np.mean([[line.base, line.growth] for line in lines], axis=0)
        mean = Margin(float(base), float(growth))
        ratios = [_ratio(each.ahead, each.worst[name], mean) for each in episodes]
        shape[name] = scaled({name: mean}, float(np.quantile(ratios, coverage)))[name]
    return shape


def scaled(margins: Margins, factor: float) -> dict[str, Margin]:
    """`margins` times `factor`, rounded up to three digits."""

    def times(value: float) -> float:
        return float(_DIGITS.create_decimal(repr(value * factor)))

    return {name: Margin(times(each.base), times(each.growth)) for name, each in margins.items()}


def _ratio(ahead: Array, errors: Array, margin: Margin) -> float:
    with np.errstate(all="ignore"):
        ratios = errors / (margin.base + margin.growth * ahead)
    return float(np.max(ratios, where=errors > ROUNDING, initial=0.0))
