"""The safety filter: the one object that users hold."""

import functools
import itertools
import logging
import time
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zocbf_mujoco import checks
from zocbf_mujoco.assembly import Assembly
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.barrier_set import Barriers
from zocbf_mujoco.checks import Array, Mask, frozen
from zocbf_mujoco.choice import Choice, choose
from zocbf_mujoco.condition import Delta, Gamma, Margin
from zocbf_mujoco.decision import Decision, Status
from zocbf_mujoco.ensemble import Ensemble
from zocbf_mujoco.inputs import Limits, ToCtrl
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.settings import Settings
from zocbf_mujoco.trial import Trial

_log = logging.getLogger("zocbf_mujoco")
_WRAP_UP_SECONDS = 2e-3
"""Up to this much of a deadline is kept for choosing among what was checked."""


class SafetyFilter:
    """Returns the input closest to a nominal one that meets, for every barrier h,

        h(φ(T; x, u), u)  >=  h(x, u⁻) − γ(h(x, u⁻)) + δ + m(u)

    where φ is a rollout of one period T and u⁻ is the filter's last output.

    Args:
        model: An `MjModel`, which is copied (see `reload_model`), a `System` or a `DiscreteSystem`.
        barriers: A function h(x, u) that is >= 0 when safe, a list of them, or a dict by name.
        period: Seconds for which each input is held; a whole number of physics steps.
        gamma: γ, as a per-period rate in (0, 1] or a function. One for all, or a dict by name.
        delta: δ >= 0, in the barrier's unit. One for all, or a dict by name.
        limits: The input box (low, high). Default: the model's `ctrlrange`.
        rate_limits: The largest change of each input per second.
        weights: wᵢ in the distance sqrt(Σ wᵢ (uᵢ − nominalᵢ)²).
        to_ctrl: Maps a batch of inputs to actuator controls. Needs `limits`.
        intersample: Also require h >= 0 at every physics step, unless it is violated already.
        lookahead: Ask the inequality of this many periods with the input held, or fewer if that
            leaves no input.
        backup: A `Backup` that every returned input must leave open.
        margin: m, the allowance for prediction error: a number, a dict by name, or a function
            of a batch of inputs.
        ensemble: An `Ensemble` of models, each of which must meet the conditions.
        delay: 1 if each input takes effect a period late. The filter then predicts through that
            period with u⁻, and x is the state at its end.
        method: How φ is found: "rollout", "linear", "quadratic", "rk1" to "rk4", or the
            baseline "hocbf". Only "rollout" on an `MjModel` is exact.
        selector: "adaptive", or the paper's fixed set of candidates, "grid" or "sobol". Default:
            "adaptive" for rollouts, else the method's own solver.
        dtype: The type in which the input is applied. Candidates are rounded to it first.
        threads: Threads for rollouts. Default: the available cores, up to 8.
        seed: Seeds the space-filling samples.
        max_rollouts: The most candidates in one period. Default: 64 + 16 m, or 1,025 for a
            fixed set.
        deadline: Seconds after which a call returns the best input checked so far. Without it,
            results are the same on every run and at every thread count.
    """

    def __init__(
        self,
        model: Any,
        barriers: Barriers,
        *,
        period: float,
        gamma: Gamma = 0.1,
        delta: Delta = 0.0,
        limits: Limits | None = None,
        rate_limits: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        to_ctrl: ToCtrl | None = None,
        intersample: bool = True,
        lookahead: int = 1,
        backup: Backup | None = None,
        margin: Margin = 0.0,
        ensemble: Ensemble | None = None,
        delay: int = 0,
        method: str = "rollout",
        selector: str | None = None,
        dtype: DTypeLike = np.float64,
        threads: int | None = None,
        seed: int = 0,
        max_rollouts: int | None = None,
        deadline: float | None = None,
    ) -> None:
        self._settings = Settings(**{k: v for k, v in locals().items() if k != "self"})
        self._parts = Assembly(self._settings)
        self._known_convex: set[str] = set()
        self._last: tuple[Array, Search | None] | None = None
        """The last decision's u⁻ and candidates, for playback."""
        self.reset()

    @property
    def period(self) -> float:
        return self._parts.period

    @property
    def substeps(self) -> int:
        """Physics steps per period."""
        return self._parts.substeps

    @property
    def constraints(self) -> tuple[str, ...]:
        """The name of each entry of `Decision.h` and `Decision.slack`."""
        return self._parts.barriers.constraints

    def reset(self, u_previous: ArrayLike | None = None) -> None:
        """Forget the last output and any stored plan. Call it when the plant is reset."""
        parts = self._parts
        self._previous: Array | None = None
        if u_previous is not None:
            self._previous = checks.vector("u_previous", u_previous, parts.inputs.size)
        self._was_infeasible = False
        parts.selector.reset()
        if parts.keeper is not None:
            parts.keeper.reset()

    def reload_model(self) -> None:
        """Copy the model again, after it was edited. Keeps u⁻ and drops any stored plan.

        Edits to masses, friction, gains and the like are noticed without this call, but not all
        are, so make it after every edit.
        """
        self._parts = Assembly(self._settings)

    # A discarded candidate may take a barrier out of its domain.
    @np.errstate(all="ignore")
    def filter(self, data: Any, u_nominal: ArrayLike) -> Decision:
        """Decide this period's input. `data`, an MjData or a system's state, is only read."""
        started = time.perf_counter()
        if self._parts.predictor.is_stale():
            self.reload_model()
        parts = self._parts
        inputs = parts.inputs
        nominal = inputs.cast(checks.vector("the nominal input", u_nominal, inputs.size))
        previous, shortcut = self._previous, parts.shortcut
        needs_plan = parts.keeper is not None
        if (
            shortcut is None
            or needs_plan
            or previous is None
            or not inputs.allows(nominal, previous)
        ):
            return self._search(data, nominal, None, started)
        h = shortcut.rollout(data, previous, nominal)
        if h is None or (slack := parts.condition.tightest(h)) is None:
            return self._search(data, nominal, h, started)
        self._last, self._was_infeasible = (previous, None), False
        return self._decision(nominal, Status.NOMINAL, h[0].copy(), np.array(slack), 1, started)

    def _search(self, data: Any, nominal: Array, known: Array | None, started: float) -> Decision:
        """Decide in full. `known` is the nominal input's rollout, if it was made."""
        parts = self._parts
        state = parts.predictor.load(data)
        previous = self._previous
        if previous is None:
            parts.predictor.require_finite(state)
            previous = parts.controls.initial_input(data)
        trial = parts.trial(state, previous)
        if parts.shortcut is not None:
            trial.shortcut = functools.partial(parts.shortcut.rollout, data, previous)
        if known is not None:
            trial.remember(nominal, known[None], lead=True)
        choice, certified = self._choose(trial, nominal, started)
        if not certified:
            parts.predictor.require_finite(state)
        h = trial.now[0] if len(trial.now) == 1 else trial.now.min(axis=0)
        status = _status(choice, certified, nominal)
        slack = np.minimum.reduce(choice.slack.reshape(-1, len(h)))
        self._log_infeasible(status, slack)
        if trial.convex is not None:
            self._log_convex(trial.convex)
        self._last = previous, choice.search
        u = nominal if status is Status.NOMINAL else choice.u.copy()
        return self._decision(u, status, h, slack, choice.rollouts, started)

    def _decision(
        self, u: Array, status: Status, h: Array, slack: Array, rollouts: int, started: float
    ) -> Decision:
        self._previous = frozen(u)
        ctrl = frozen(self._parts.controls.of(u))
        seconds = time.perf_counter() - started
        return Decision(u, ctrl, status, frozen(h), frozen(slack), rollouts, seconds)

    def _choose(self, trial: Trial, nominal: Array, started: float) -> tuple[Choice, bool]:
        parts = self._parts
        until = half_time = None
        if parts.deadline is not None:
            until = started + parts.deadline - min(parts.deadline / 10, _WRAP_UP_SECONDS)
            half_time = started + parts.deadline / 2
        if parts.keeper is not None and until is None and parts.lookahead == 1:
            parts.keeper.anticipate(trial, nominal)
        wish = choose(
            trial,
            parts.selector,
            parts.inputs,
            nominal,
            parts.lookahead,
            parts.max_rollouts - parts.plan_checks,
            until if parts.keeper is None else half_time,
        )
        if parts.keeper is None:
            return wish, wish.admissible
        return parts.keeper.certify(trial, wish, nominal, parts.plan_checks, until)

    def _log_infeasible(self, status: Status, slack: Array) -> None:
        infeasible = status is Status.INFEASIBLE
        if infeasible and not self._was_infeasible:
            unmet = [name for name, value in zip(self.constraints, slack, strict=True) if value < 0]
            cause = f"{', '.join(unmet)} cannot be met" if unmet else "no backup plan holds"
            if np.isinf(slack).all():
                cause = "every rollout diverged, raised or made h NaN"
            _log.warning("infeasible: %s. Applying the least violating input.", cause)
        self._was_infeasible = infeasible

    def _log_convex(self, convex: Mask) -> None:
        for name in itertools.compress(self.constraints, convex):
            if name not in self._known_convex:
                self._known_convex.add(name)
                _log.warning("%s is not concave here: its upward curvature is left out.", name)


def _status(choice: Choice, certified: bool, nominal: Array) -> Status:
    if not certified:
        return Status.INFEASIBLE
    if not choice.admissible:
        return Status.BACKUP
    return Status.NOMINAL if choice.u.tolist() == nominal.tolist() else Status.CORRECTED
