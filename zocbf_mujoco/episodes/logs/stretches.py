"""Finds the spans of time in which a log tells everything that is needed."""

import math
from collections.abc import Iterable

import numpy as np

from zocbf_mujoco.episodes.logs.series import SAME_TIME, Series

Span = tuple[float, float]

_GAP_SAMPLES, _GAP_PERIODS = 2.5, 1.5
"""A gap is longer than both. One lost sample is bridged, and so is what a period would hide."""


def sampled(series: Series, period: float) -> list[Span]:
    """The spans from a sample to a later one with no gap between them."""
    longest = _longest_step(series, period)
    starts, ends, last = [series.first_time], [], series.first_time
    for times, _ in series.blocks():
        before = np.append(last, times[:-1])
        is_gap = times - before > longest
        ends += before[is_gap].tolist()
        starts += times[is_gap].tolist()
        last = float(times[-1])
    return list(zip(starts, [*ends, last], strict=True))


def commanded(series: Series, period: float, timeout: float) -> list[Span]:
    """The spans in which a command is in force. Zero holds for ever, and others for `timeout`."""
    timeout = max(timeout, _GAP_PERIODS * period)
    starts, ends, expiry = [], [], -math.inf
    for times, values in series.blocks():
        expiries = np.where(values[:, 0] == 0, np.inf, times + timeout)
        before = np.append(expiry, expiries[:-1])
        is_gap = times > before + SAME_TIME
        ends += before[is_gap].tolist()
        starts += times[is_gap].tolist()
        expiry = float(expiries[-1])
    return list(zip(starts, [*ends[1:], expiry], strict=True))


def common(each: Iterable[list[Span]]) -> list[Span]:
    """The spans that all of the lists cover."""
    shared = [(-math.inf, math.inf)]
    for spans in each:
        both, i, j = [], 0, 0
        while i < len(shared) and j < len(spans):
            start, end = max(shared[i][0], spans[j][0]), min(shared[i][1], spans[j][1])
            if start <= end:
                both.append((start, end))
            i, j = (i + 1, j) if shared[i][1] < spans[j][1] else (i, j + 1)
        shared = both
    return shared


def _longest_step(series: Series, period: float) -> float:
    return max(_GAP_SAMPLES * series.spacing, _GAP_PERIODS * period)
