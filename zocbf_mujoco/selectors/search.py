"""One decision's search: the candidates tried so far, and the best of them."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.utils.arrays import least, some
from zocbf_mujoco.utils.checks import Array

_TIE = 1e-6
"""Violations this close, relative to their size, are equal; the nearer input then wins."""
_INFINITE_SLACK = 1.0
"""Stands in for a slack of +inf, which no fit can use."""


class Exhausted(Exception):
    """The rollouts or the time are used up."""


class Search:
    """Tries inputs within a box and a budget.

    `evaluate` maps (n, m) inputs to the (n, c) slacks of as many of them as time allows, with
    -inf for a failed rollout. `urgency()` weighs each slack's violation when none is admissible.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Array],
        inputs: InputSet,
        box: tuple[Array, Array],
        nominal: Array,
        previous: Array,
        urgency: Callable[[], Array],
        budget: int,
        first: tuple[Array, Array],
    ) -> None:
        self._evaluate = evaluate
        self.inputs = inputs
        self.low, self.high = box
        self.span = self.high - self.low
        self.nominal = nominal
        self.previous = previous
        self.urgency = urgency
        self.left = budget
        self.first = first[0], _finite(first[1])
        """The nominal input as near as the box allows, and its slacks, which have failed."""
        self.first_distance = self.distance(first[0])
        self._tried, self._slacks = [first[0][None]], [first[1][None]]
        self.best: tuple[Array, Array] | None = None
        """The closest admissible input so far, and its slacks."""
        self.best_distance = math.inf
        self._best_slack = first[1]
        self.refined: tuple[Array, Array] | None = None
        """A fit's slight improvement on `best`. It is unchecked, so it only seeds later guesses."""

    def distance(self, u: Array) -> float:
        """The weighted distance from one input to the nominal one."""
        return math.sqrt(np.square(u - self.nominal).dot(self.inputs.weights))

    def snap(self, u: Array) -> Array:
        """`u` as it could be applied: within this period's box, and rounded to the input's type."""
        return self.inputs.snap(u, self.low, self.high)

    def attempt(self, u: Array) -> tuple[Array, Array]:
        """Roll out a batch. Returns the inputs as they were tried, and their slacks."""
        allowed = self.snap(u[: self.left])
        if not len(allowed):
            raise Exhausted
        slack = self._evaluate(allowed)
        self.left -= len(slack)
        # What was evaluated before the budget or the time ran out still counts.
        if len(slack) < len(u):
            if len(slack):
                self._note(allowed[: len(slack)], slack)
            raise Exhausted
        self._note(allowed, slack)
        return allowed, _finite(slack)

    def attempt_one(self, u: Array) -> tuple[Array, Array]:
        """`attempt` for one input, (m,)."""
        tried, slack = self.attempt(u[None])
        return tried[0], slack[0]

    def _note(self, u: Array, slack: Array) -> None:
        """Record a batch, and take its closest admissible input if that beats the best."""
        self._tried.append(u)
        self._slacks.append(slack)
        if least(slack) >= 0:
            passed = u
        elif len(u) == 1 or not some(admissible := np.minimum.reduce(slack, 1) >= 0):
            return
        else:
            passed, slack = u.compress(admissible, 0), slack.compress(admissible, 0)
        nearest = self.inputs.distance(passed, self.nominal).argmin() if len(passed) > 1 else 0
        distance = self.distance(passed[nearest])
        if self.best is None or distance < self.best_distance:
            self.best, self.best_distance = (passed[nearest], _finite(slack[nearest])), distance
            self._best_slack = slack[nearest]
            self.refined = None

    def history(self) -> tuple[Array, Array]:
        """Every input that was tried, and its slacks."""
        return np.concatenate(self._tried), _finite(np.concatenate(self._slacks))

    def leader(self) -> tuple[Array, Array]:
        """The closest admissible input, or failing that the least violating, with its slacks."""
        if self.best is not None:
            return self.best[0], self._best_slack
        tried, slack = np.concatenate(self._tried), np.concatenate(self._slacks)
        score = violation(slack, self.urgency())
        # Every rollout failed, so nothing speaks for changing the input.
        if np.isinf(score).all():
            return self.snap(self.previous), slack[0]
        tied = np.flatnonzero(score <= score.min() * (1 + _TIE))
        chosen = tied[self.inputs.distance(tried[tied], self.nominal).argmin()]
        return tried[chosen], slack[chosen]


class Selector(Protocol):
    """A strategy for trying inputs. It returns nothing: the `Search` holds the answer."""

    def select(self, search: Search) -> None:
        """Try inputs, after the first one failed. May end by raising Exhausted."""

    def reset(self) -> None:
        """Forget earlier periods."""


def _finite(slack: Array) -> Array:
    return np.where(slack == np.inf, _INFINITE_SLACK, slack)


def violation(slack: Array, urgency: Array) -> Array:
    """How badly each of n candidates fails, whatever the units of its slacks; inf if it broke.

    Each slack is measured against its own range over the candidates, 0 included.
    """
    score, slack = np.full(len(slack), np.inf), _finite(slack)
    usable = np.isfinite(slack).all(axis=1)
    if usable.any():
        slack = slack[usable]
        scale = np.maximum(slack.max(axis=0), 0) - np.minimum(slack.min(axis=0), 0)
        score[usable] = np.maximum(-slack, 0) @ (urgency / np.where(scale > 0, scale, 1.0))
    return score
