"""Checks a filter's settings and builds its parts from them."""

import contextlib
import dataclasses
import functools
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.robot import Robot
from zocbf_mujoco.backup.rollout import PlanRollout
from zocbf_mujoco.backup.supervisor import Supervisor
from zocbf_mujoco.barriers.barrier_set import BarrierSet
from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.condition.inequality import Condition
from zocbf_mujoco.controllers.inputs import Commands, Controls, InputSet
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.filter import dry_run, methods
from zocbf_mujoco.filter.memory import Memory
from zocbf_mujoco.filter.settings import Settings, input_limits, thread_count
from zocbf_mujoco.filter.stuck import StuckConstraints
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.model.systems import DiscreteSystem
from zocbf_mujoco.predictors.base import Predictor
from zocbf_mujoco.predictors.closed_loop import ClosedLoopPredictor
from zocbf_mujoco.predictors.dynamics import Equations, ForwardDynamics
from zocbf_mujoco.predictors.mujoco import MujocoPredictor
from zocbf_mujoco.predictors.runge_kutta import Stepper, in_substeps
from zocbf_mujoco.selectors.adaptive import AdaptiveSelector
from zocbf_mujoco.selectors.fixed import FixedSelector
from zocbf_mujoco.selectors.search import Selector
from zocbf_mujoco.uncertainty.ensemble import members
from zocbf_mujoco.uncertainty.monitor import Monitor
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array
from zocbf_mujoco.utils.rowwise import RowWise

MOST_ROLLOUTS = 100_000
MOST_LOOKAHEAD = 100
_FIXED_SAMPLES = 1024
"""The paper's count of candidates."""
_SOLVER_BATCHES = 100
"""Gradients that an approximate method's solver may take."""
_ROLLOUTS, _ROLLOUTS_PER_INPUT = 64, 16
"""The adaptive selector's budget: a first scan, and some gradients' worth."""


class Parts:
    """Predictor, barriers, condition, selector and supervisor, made to fit one another."""

    # The dry run takes the user's functions out of their domains.
    @np.errstate(all="ignore")
    def __init__(self, given: Settings, *, advise: bool = True) -> None:
        """With `advise`, it warns of barriers that are probably not what the user meant."""
        self.settings = given
        self.period = checks.number("period", given.period, positive=True)
        self.lookahead = checks.count("lookahead", given.lookahead, 1, MOST_LOOKAHEAD)
        self.delay = checks.count("delay", given.delay, 0, 1)
        self.deadline: float | None = None
        if given.deadline is not None:
            self.deadline = checks.number("deadline", given.deadline, positive=True)
        self.barriers = BarrierSet(given.barriers)
        box = input_limits(given.model, given.limits, given.to_ctrl, given.inner)
        self.inputs = InputSet(box, self.period, given.rate_limits, given.weights, given.dtype)
        self._build_predictor(given)
        self.audited: dict[str | None, RowWise] = dict(self.barriers.guarded.items())
        """The user's functions that rollouts call: barriers by name, and any inner controller."""
        if self.closed_loop is not None:
            self.audited[None] = self.closed_loop.loop.guarded
        self.memory = Memory(None if self.closed_loop is None else self.closed_loop.loop)
        self._dry_run(advise)
        self.condition = self._condition(given)
        self.search_budget, plan_checks = self._budget(given)
        self.supervisor = None
        if given.backup is not None:
            self.supervisor = self._supervisor(given.backup, plan_checks)
        self.selector = self._selector(given.selector, checks.count("seed", given.seed, 0, 2**64))
        self.monitor = self._monitor()
        self.stuck = None
        if self._mujoco is not None and self.actuators is not None and not self.is_baseline:
            count = len(self.barriers.owners)
            self.stuck = StuckConstraints(self._mujoco, self.actuators, self.inputs, count)

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """Words for people for each constraint."""
        return self.barriers.labels(self._at_default_state()[0])

    def evaluator(self, state: Array, previous: Array) -> Evaluator:
        """What judges inputs that follow `previous`, from `state` or after the delay from it."""
        starts = state[None]
        if self.delay:
            held = np.tile(previous, (self.predictor.members, 1, 1))
            _, _, failed, ends = self.predictor.predict(starts, held, ends=True)
            assert ends is not None
            starts = ends[:, 0] if failed is None else np.where(failed[:, None], np.nan, ends[:, 0])
        kind = Evaluator if self._method is None else self._method.evaluator
        return kind(self.predictor, self.barriers, self.condition, starts, previous)

    def take_up_sensed(self) -> None:
        """Fix the barriers' sensed data for one decision. What it replaces is no longer trusted."""
        takers = [] if self._mujoco is None else self._mujoco.fields.sensed
        if sum(take_up() for take_up in takers):
            self.distrust_plan()
            functions = (self.barriers.functions[owner] for owner in self.barriers.owners)
            self.monitor.excuse(np.array([hasattr(each, "is_sensed") for each in functions]))

    def distrust_plan(self) -> None:
        """Any stored plan must be checked again before it counts."""
        if self.supervisor is not None:
            self.supervisor.distrust()

    def first_ctrl(self, evaluator: Evaluator, u: Array) -> Array:
        """The controls with which a period of `u` begins, at the evaluator's state."""
        if self.closed_loop is None:
            return self.controls.of(u)
        return self.closed_loop.first_ctrl(evaluator.starts[0], u)

    def _build_predictor(self, given: Settings) -> None:
        model, self._mujoco, self.actuators = given.model, None, None
        is_mjcf = isinstance(model, mujoco.MjModel)
        if given.ensemble is not None and not (is_mjcf and given.method == "rollout"):
            raise InputError("an ensemble needs a MuJoCo model and the method rollout.")
        if given.inner is not None and given.method != "rollout":
            raise InputError(f"an inner controller needs the method rollout, not {given.method}.")
        self.dynamics: Any
        self.closed_loop: ClosedLoopPredictor | None = None
        if isinstance(model, mujoco.MjModel):
            self._mujoco = self._mujoco_predictor(model, given)
            self.controls = self._mujoco.controls
            self.dynamics = ForwardDynamics(self._mujoco)
            self.actuators = Actuators(self._mujoco.fields.model)
        else:
            self.controls = Controls(given.to_ctrl, self.inputs.size, None)
            self.dynamics = Equations(model, self.controls)
        self.substeps: int = self.dynamics.substeps
        self._method = method = self._checked_method(given)
        self.is_baseline = method is not None and method.is_baseline
        self.predictor: Predictor
        if method is not None:
            instants = self.substeps if given.intersample and not method.is_baseline else 1
            self.predictor = methods.predictor_for(
                method, self.dynamics, self.inputs, self.period, instants
            )
        else:
            self.predictor = self._mujoco or Stepper(
                self.dynamics, in_substeps(self.dynamics, self.period, self.substeps), self.substeps
            )
        if self.lookahead * self.predictor.substeps > validation.MOST_SUBSTEPS:
            raise InputError(
                f"lookahead {self.lookahead} makes a rollout longer than the limit of "
                f"{validation.MOST_SUBSTEPS:,} physics steps. Lower it."
            )

    def _mujoco_predictor(self, model: mujoco.MjModel, given: Settings) -> MujocoPredictor:
        size, threads = self.inputs.size, thread_count(given.threads)
        models = members(given.ensemble)
        if given.inner is None:
            controls = Controls(given.to_ctrl, size, model)
            return MujocoPredictor(model, self.period, controls, threads, models)
        self.closed_loop = ClosedLoopPredictor(
            model, self.period, Commands(size, model), threads, models, given.inner
        )
        return self.closed_loop

    def _checked_method(self, given: Settings) -> methods.Method | None:
        """None for rollouts."""
        if given.method == "rollout":
            return None
        if given.method not in methods.METHODS:
            raise InputError(unknown_name("method", given.method, ["rollout", *methods.METHODS]))
        if isinstance(given.model, DiscreteSystem):
            raise InputError(f"method {given.method} needs ẋ. A DiscreteSystem works with rollout.")
        method = methods.METHODS[given.method]
        if not method.predicts_states and (given.backup or self.lookahead > 1 or self.delay):
            raise InputError(
                f"method {given.method} describes one period only. Remove the backup, the "
                "look-ahead and the delay, or use rollout or Runge-Kutta."
            )
        return method

    def _dry_run(self, advise: bool) -> None:
        state = self.predictor.default_state()
        fields = None if self._mujoco is None else self._mujoco.fields
        self._scatter = scatter = dry_run.Scatter(self.predictor, self.inputs, fields)
        if self.closed_loop is not None:
            dry_run.try_controller(self.closed_loop, self.inputs, scatter)
        else:
            with dry_run.auditing(self.controls.guarded):
                self.controls(dry_run.spread_inputs(self.inputs, 2 + self.inputs.size))
        if isinstance(self.predictor, Stepper):
            # Unguarded, so that a mistake in the user's equations is raised and not discarded.
            self.predictor.advance(state[None], self.inputs.high[None])
        if isinstance(self.dynamics, Equations):
            with dry_run.auditing(self.dynamics.guarded), contextlib.suppress(InputError):
                law = self.dynamics.step if self.dynamics.is_discrete else self.dynamics.rate
                law(*scatter.rows())
        moved = dry_run.moved_barriers(self.predictor, self.barriers, self.inputs, state)
        if (method := self._method) and method.order and method.predicts_states:
            methods.require_order(
                method.order, self.dynamics, self.barriers, self.inputs, self.period
            )
        if advise and self.barriers.guarded:
            dry_run.warn_of_unbreakable(self.barriers, scatter, has_angles=fields is not None)
        if advise and not self.is_baseline:
            dry_run.warn_of_unmoved(self.barriers, moved)

    def _condition(self, given: Settings) -> Condition:
        if self.is_baseline:
            return Condition(self.barriers.owners, given.gamma, 0.0, 0.0, 0, self.period, 0)
        # A solver needs smooth constraints, and the least of several is not.
        instants = 1 if self._method is None else self.predictor.substeps + 1
        between = instants if given.intersample else 0
        return Condition(
            self.barriers.owners,
            given.gamma,
            given.delta,
            given.margin,
            between,
            self.period,
            self.delay,
        )

    def _at_default_state(self) -> tuple[Any, Array]:
        middle = (self.inputs.low + self.inputs.high) / 2
        return self.evaluator(self.predictor.default_state(), middle).present()

    def _monitor(self) -> Monitor:
        count, margins = len(self.barriers.owners), self.condition.margins
        ageing: Any = np.zeros(count, bool)
        with contextlib.suppress(InputError):
            x, u = self._scatter.rows()
            if isinstance(x, States):
                now, later = (self.barriers(_seconds_ahead(x, t), u) for t in (0.0, self.period))
                ageing = (abs(now - later) > 0).any(axis=0)
        return Monitor(self.period, np.zeros(count) if margins is None else margins.base, ageing)

    def _supervisor(self, backup: Backup, max_checks: int) -> Supervisor:
        delay, robot = 0.0, None
        if self._mujoco is not None and self.actuators is not None:
            robot = Robot(self._mujoco, self.actuators, self.inputs, self.barriers, self.period)
            self._mujoco.fields.robot, delay = robot, self.actuators.delay
        rollout = PlanRollout(backup, self.inputs, self.period, delay)
        x, u = self._at_default_state()
        rollout.settled(x, u)
        # A ready backup has now seen the robot.
        if robot is not None and robot.least_dwell > backup.dwell:
            backup = dataclasses.replace(backup, dwell=robot.least_dwell)
            rollout = PlanRollout(backup, self.inputs, self.period, delay)
        rollout.policy.act(x, u)
        rollout.policy.ahead(u, 1)
        guarded = [*rollout.settled.guarded.values(), *rollout.policy.guarded]
        with dry_run.auditing(guarded), contextlib.suppress(InputError):
            x, u = self._scatter.rows()
            rollout.settled(x, u)
            rollout.policy.act(x, u)
        if robot is not None and backup.coast:
            rollout.coast = max(backup.coast, robot.least_coast)
        return Supervisor(rollout, self.inputs, max_checks)

    def _budget(self, given: Settings) -> tuple[int, int]:
        """The most rollouts in a period for the search, and for backup plans."""
        if given.backup is not None and not isinstance(given.backup, Backup):
            raise InputError(f"backup must be a zocbf.Backup, got {given.backup!r}.")
        plans = 0 if given.backup is None else given.backup.max_checks
        if given.max_rollouts is None:
            search = _ROLLOUTS + _ROLLOUTS_PER_INPUT * self.inputs.size
            if self._method is not None:
                search = _SOLVER_BATCHES * (self.inputs.size + 1)
            if given.selector in ("grid", "sobol"):
                search = _FIXED_SAMPLES + 1
            return search * min(self.lookahead, 2), plans
        most = checks.count("max_rollouts", given.max_rollouts, 4 if plans else 1, MOST_ROLLOUTS)
        plans = min(plans, max(3, most // 2))
        return most - plans, plans

    def _selector(self, name: str | None, seed: int) -> Selector:
        m = self.inputs.size
        count = max(1, (self.search_budget - 1) // min(self.lookahead, 2))
        if name is None and self._method is not None:
            return self._method.selector()
        if name in (None, "adaptive"):
            return AdaptiveSelector(m, seed)
        if name == "grid":
            return FixedSelector.grid(m, count)
        if name == "sobol":
            return FixedSelector.sobol(m, count, seed)
        raise InputError(unknown_name("selector", name, ["adaptive", "grid", "sobol"]))


def _seconds_ahead(x: States, seconds: float) -> States:
    known = {"elapsed": np.full(len(x), seconds)}
    return States(fields_of(x), len(x), functools.partial(getattr, x), known)
