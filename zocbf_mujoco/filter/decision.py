"""What the filter answers."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.utils.checks import Array


class Status(enum.StrEnum):
    """How far the returned input is certified."""

    NOMINAL = "nominal"
    """The nominal input meets every condition, and comes back bit for bit."""
    CORRECTED = "corrected"
    """The closest input found that meets every condition. That very input was checked."""
    BACKUP = "backup"
    """It misses the inequality or eats into a `Margin`, but was checked to keep h >= 0."""
    INFEASIBLE = "infeasible"
    """Nothing could be certified. This is the least violating input found, inside the limits."""


@dataclass(frozen=True, eq=False, slots=True)
class Decision:
    """One period's answer. Its arrays are read-only."""

    u: Array
    """The input to apply, (m,)."""
    ctrl: Array
    """`u` as actuator controls, for `data.ctrl`. With an inner controller, the period's first."""
    status: Status
    """How far `u` is certified."""
    h: Array
    """Each constraint now, h(x, u⁻), in the order of `SafetyFilter.constraints`."""
    slack: Array
    """By how much `u` meets each constraint's tightest one-period check; -inf if it failed."""
    rollouts: int
    """How many candidate inputs were predicted."""
    seconds: float
    """The wall time of the call."""
    intervened: bool = False
    """Whether the filter did more than apply the limits and the rate limits."""
    prediction_error: Array = field(default_factory=lambda: np.zeros(0))
    """The h that the last decision predicted for this instant, less `h`, (k,). Positive means
    worse than predicted. Zeros after a reset."""
    mismatch: bool = False
    """True while the plant keeps doing worse than the margins allow."""


class Fallback(NamedTuple):
    """The backup's own input, where no decision could be made."""

    u: Array
    h: Array
    """Each constraint now; NaN if that cannot be had."""
    is_settled: bool
