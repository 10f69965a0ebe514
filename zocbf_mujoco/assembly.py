"""Checks a filter's settings and builds its parts from them."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco import checks, methods
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.keeper import PlanKeeper
from zocbf_mujoco.barrier_set import BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.condition import Condition
from zocbf_mujoco.ensemble import members
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.inputs import Controls, InputSet
from zocbf_mujoco.predictors import model_checks
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.predictors.dynamics import Equations, ForwardDynamics
from zocbf_mujoco.predictors.pool import Pool
from zocbf_mujoco.predictors.stepping import Stepper, in_substeps
from zocbf_mujoco.probe import moved_barriers, warn_of_unmoved
from zocbf_mujoco.selectors.adaptive import AdaptiveSelector
from zocbf_mujoco.selectors.plain import PlainSelector
from zocbf_mujoco.selectors.search import Selector
from zocbf_mujoco.settings import Settings, input_limits, thread_count
from zocbf_mujoco.shortcut import Shortcut
from zocbf_mujoco.systems import DiscreteSystem
from zocbf_mujoco.trial import Trial

MOST_ROLLOUTS = 100_000
MOST_LOOKAHEAD = 100
_PLAIN_SAMPLES = 1024
_SOLVER_BATCHES = 100


class Assembly:
    """Predictor, barriers, condition, selector and plan keeper, made to fit one another."""

    def __init__(self, given: Settings) -> None:
        self.period = checks.number("period", given.period, positive=True)
        self.lookahead = checks.count("lookahead", given.lookahead, 1, MOST_LOOKAHEAD)
        self._delay = checks.count("delay", given.delay, 0, 1)
        self.deadline: float | None = None
        if given.deadline is not None:
            self.deadline = checks.number("deadline", given.deadline, positive=True)
        self.barriers = BarrierSet(given.barriers)
        box = input_limits(given.model, given.limits, given.to_ctrl)
        self.inputs = InputSet(box, self.period, given.rate_limits, given.weights, given.dtype)
        self.model = given.model
        is_mjcf = isinstance(self.model, mujoco.MjModel)
        self.controls = Controls(
            given.to_ctrl, self.inputs.size, self.model.nu if is_mjcf else None
        )
        self._pool = None
        if is_mjcf:
            threads, models = thread_count(given.threads), members(given.ensemble)
            self._pool = Pool(self.model, self.period, self.controls, threads, models)
        if given.ensemble is not None and not (is_mjcf and given.method == "rollout"):
            raise InputError("an ensemble needs a MuJoCo model and the method rollout.")
        self.dynamics: Any = (
            Equations(self.model, self.controls)
            if self._pool is None
            else ForwardDynamics(self._pool)
        )
        self.substeps: int = self.dynamics.substeps
        self._method = self._checked_method(given)
        self._is_baseline = self._method is not None and self._method.is_baseline
        self.predictor = self._predictor(bool(given.intersample) and not self._is_baseline)
        if self.lookahead * self.predictor.substeps > model_checks.MOST_SUBSTEPS:
            raise InputError(
                f"lookahead {self.lookahead} makes a rollout longer than the limit of "
                f"{model_checks.MOST_SUBSTEPS:,} physics steps. Lower it."
            )
        state = self.predictor.default_state()
        self._probe(state)
        self.condition = self._condition(given)
        self.keeper = None if given.backup is None else self._keeper(given.backup, state)
        self.shortcut = None
        if isinstance(self.predictor, Pool) and self.lookahead == 1 and not self._delay:
            self.shortcut = Shortcut(self.predictor, self.barriers)
        self.max_rollouts, self.plan_checks = self._budget(given)
        self.selector = self._selector(given.selector, checks.count("seed", given.seed, 0, 2**64))

    def trial(self, state: Array, previous: Array) -> Trial:
        kind = Trial if self._method is None else self._method.trial
        starts = self._after_delay(state, previous) if self._delay else state[None]
        return kind(self.predictor, self.barriers, self.condition, starts, previous)

    def _after_delay(self, state: Array, previous: Array) -> Array:
        """Where each member will be when the next input takes effect; NaN if it diverges."""
        held = np.tile(previous, (self.predictor.members, 1, 1))
        _, _, failed, ends = self.predictor.predict(state[None], held, ends=True)
        assert ends is not None
        return ends[:, 0] if failed is None else np.where(failed[:, None], np.nan, ends[:, 0])

    def _checked_method(self, given: Settings) -> methods.Method | None:
        """None for rollouts."""
        if given.method == "rollout":
            return None
        if given.method not in methods.METHODS:
            raise InputError(unknown_name("method", given.method, ["rollout", *methods.METHODS]))
        if isinstance(self.model, DiscreteSystem):
            raise InputError(f"method {given.method} needs ẋ. A DiscreteSystem works with rollout.")
        method = methods.METHODS[given.method]
        if not method.predicts_states and (given.backup or self.lookahead > 1 or self._delay):
            raise InputError(
                f"method {given.method} describes one period only. Remove the backup, the "
                "look-ahead and the delay, or use rollout or Runge-Kutta."
            )
        return method

    def _predictor(self, intersample: bool) -> Predictor:
        if self._method is None and self._pool is not None:
            return self._pool
        dynamics = self.dynamics
        if self._method is not None:
            substeps = dynamics.substeps if intersample else 1
            return methods.predictor_for(self._method, dynamics, self.inputs, self.period, substeps)
        return Stepper(dynamics, in_substeps(dynamics, self.period, self.substeps), self.substeps)

    def _probe(self, state: Array) -> None:
        if isinstance(self.predictor, Stepper):
            # Unguarded, so that a mistake in the user's equations is raised and not discarded.
            with np.errstate(all="ignore"):
                self.predictor.advance(state[None], self.inputs.high[None])
        moved = moved_barriers(self.predictor, self.barriers, self.inputs, state)
        if (method := self._method) and method.order and method.predicts_states:
            methods.require_order(
                method.order, self.dynamics, self.barriers, self.inputs, self.period
            )
        if not self._is_baseline:
            warn_of_unmoved(self.barriers, moved)

    def _condition(self, given: Settings) -> Condition:
        if self._is_baseline:
            return Condition(self.barriers.owners, given.gamma, 0.0, 0.0, 0)
        # A solver needs smooth constraints, and the least of several is not.
        instants = 1 if self._method is None else self.predictor.substeps + 1
        between = instants if given.intersample else 0
        return Condition(self.barriers.owners, given.gamma, given.delta, given.margin, between)

    def _keeper(self, backup: Backup, state: Array) -> PlanKeeper:
        if not isinstance(backup, Backup):
            raise InputError(f"backup must be a zocbf.Backup, got {backup!r}.")
        keeper = PlanKeeper(backup, self.inputs, self.period)
        middle = (self.inputs.low + self.inputs.high) / 2
        trial = self.trial(state, middle)
        with np.errstate(all="ignore"):
            keeper.checker.probe(*trial.present())
        return keeper

    def _budget(self, given: Settings) -> tuple[int, int]:
        """The most rollouts in a period, and how many of them are backup plans."""
        plans = 0 if self.keeper is None else self.keeper.max_checks
        if given.max_rollouts is None:
            search = 64 + 16 * self.inputs.size
            if self._method is not None:
                search = _SOLVER_BATCHES * (self.inputs.size + 1)
            if given.selector in ("grid", "sobol"):
                search = _PLAIN_SAMPLES + 1
            return search * min(self.lookahead, 2) + plans, plans
        most = checks.count("max_rollouts", given.max_rollouts, 4 if plans else 1, MOST_ROLLOUTS)
        return most, min(plans, max(3, most // 2))

    def _selector(self, name: str | None, seed: int) -> Selector:
        m = self.inputs.size
        count = max(1, (self.max_rollouts - self.plan_checks - 1) // min(self.lookahead, 2))
        if name is None and self._method is not None:
            return self._method.selector()
        if name in (None, "adaptive"):
            return AdaptiveSelector(m, seed)
        if name == "grid":
            return PlainSelector.grid(m, count)
        if name == "sobol":
            return PlainSelector.sobol(m, count, seed)
        raise InputError(unknown_name("selector", name, ["adaptive", "grid", "sobol"]))
