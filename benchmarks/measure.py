"""What the benchmarks share."""

import time
from typing import NamedTuple

import numpy as np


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
