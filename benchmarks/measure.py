"""What the benchmarks share."""

import time
from typing import NamedTuple

import numpy as np

PASSES = 3


class Result(NamedTuple):
    name: str
    value: float
    relation: str
    target: float
    detail: str = ""

    @property
    def met(self):
        return self.value <= self.target if self.relation == "<=" else self.value >= self.target


def seconds(function):
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def medians(functions, rounds):
    """Each function's median time. They take turns, so that drift in the machine hits all alike."""
    return np.median([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def best_of(passes, summary=np.median):
    """Two times that summarize repeated passes over the same cases, and each pass's own ratio.

    `passes` is (passes, cases, 2). Other work on the host only ever adds time, and adds more to
    Python than to MuJoCo, so each side counts with its least time for each case.
    """
    first, second = summary(np.min(passes, axis=0), axis=0)
    ratios = np.divide(*summary(passes, axis=1).T)
    return first, second, f"single passes {ratios.min():.3g} to {ratios.max():.3g}"
