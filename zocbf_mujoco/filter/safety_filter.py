"""The safety filter: the one object that users hold."""

import contextlib
import dataclasses
import functools
import time
from typing import Any, NamedTuple

import mujoco
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.condition.inequality import Allowance, Delta, Gamma
from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.inputs import Limits, ToCtrl
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.filter import simulation
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.filter.decision import Decision, Fallback, Status
from zocbf_mujoco.filter.reporting import log, named, why_infeasible
from zocbf_mujoco.filter.settings import Model, Settings
from zocbf_mujoco.model.validation import unwrapped
from zocbf_mujoco.selectors.choice import Choice, choose, choose_with_margins
from zocbf_mujoco.uncertainty.ensemble import Ensemble
from zocbf_mujoco.uncertainty.monitor import Forecast
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, frozen

_WRAP_UP_SECONDS = 2e-3
"""Up to this much of a deadline is kept for choosing among what was checked."""


class Deliberation(NamedTuple):
    """What lay behind the last decision, for playback."""

    evaluator: Evaluator
    choice: Choice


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
        inner: An `InnerController` that runs in every rollout. The inputs are then its commands.
            Needs `limits`.
        intersample: Also require h >= 0 at every physics step, unless it is violated already.
        lookahead: Ask the inequality of this many periods with the input held, or fewer if that
            leaves no input.
        backup: A `Backup` that every returned input must leave open.
        margin: The allowance for prediction error. A `Margin` grows with the time ahead. A number,
            or a function of a batch of inputs, is m. One for all, or a dict by name.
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

    Raises:
        InputError: If an argument is wrong, or one of the user's functions fails when it is tried.
    """

    def __init__(
        self,
        model: Model,
        barriers: Barriers,
        *,
        period: float,
        gamma: Gamma = 0.1,
        delta: Delta = 0.0,
        limits: Limits | None = None,
        rate_limits: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        to_ctrl: ToCtrl | None = None,
        inner: InnerController | None = None,
        intersample: bool = True,
        lookahead: int = 1,
        backup: Backup | None = None,
        margin: Allowance = 0.0,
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
        settings = Settings(
            model=unwrapped(model),
            barriers=barriers,
            period=period,
            gamma=gamma,
            delta=delta,
            limits=limits,
            rate_limits=rate_limits,
            weights=weights,
            to_ctrl=to_ctrl,
            inner=inner,
            intersample=intersample,
            lookahead=lookahead,
            backup=backup,
            margin=margin,
            ensemble=ensemble,
            delay=delay,
            method=method,
            selector=selector,
            dtype=dtype,
            threads=threads,
            seed=seed,
            max_rollouts=max_rollouts,
            deadline=deadline,
        )
        self._start(Parts(settings))

    def _start(self, parts: Parts) -> None:
        self._parts = parts
        self._logged_convex: set[str] = set()
        self.reset()

    @property
    def period(self) -> float:
        """Seconds for which each input is held."""
        return self._parts.period

    @property
    def substeps(self) -> int:
        """Physics steps per period."""
        return self._parts.substeps

    @property
    def constraints(self) -> tuple[str, ...]:
        """The name of each entry of `Decision.h` and `Decision.slack`."""
        return self._parts.barriers.constraints

    @property
    def labels(self) -> tuple[str, ...]:
        """Words for people for each constraint, such as `joint_speed: elbow, upper`."""
        return self._parts.labels

    @property
    def limits(self) -> tuple[Array, Array]:
        """The box (low, high) that every returned input lies in, each (m,)."""
        return self._parts.inputs.low.copy(), self._parts.inputs.high.copy()

    @property
    def memory(self) -> Array:
        """The inner controller's memory, (size,), read-only. Empty if there is none."""
        return self._parts.memory.value

    def reset(self, u_previous: ArrayLike | None = None) -> None:
        """Forget the last output, any stored plan and the memory. Call it when the plant is reset.

        Args:
            u_previous: The input now in force, (m,). Default: `data.ctrl` at the next call, or
                zeros with `to_ctrl` or `inner`.
        """
        parts = self._parts
        self._previous: Array | None = None
        if u_previous is not None:
            self._previous = checks.vector("u_previous", u_previous, parts.inputs.size)
        self._in_flight = self._previous
        self._was_infeasible = False
        self._last: Deliberation | None = None
        parts.memory.reset()
        parts.selector.reset()
        parts.monitor.reset()
        if parts.supervisor is not None:
            parts.supervisor.reset()
        if parts.stuck is not None:
            parts.stuck.reset()
        self._update_ignored()

    def disable(self, name: str) -> None:
        """Stop keeping a barrier, as for docking. Its `h` is still reported.

        It stays off through `reset`. Call it between decisions.

        Args:
            name: The barrier's name.

        Raises:
            InputError: If no barrier has that name.
        """
        self._switch(name, self._parts.barriers.disabled | {name})

    def enable(self, name: str) -> None:
        """Keep a barrier again. Any stored plan is checked anew.

        Args:
            name: The barrier's name.

        Raises:
            InputError: If no barrier has that name.
        """
        self._switch(name, self._parts.barriers.disabled - {name})

    def _switch(self, name: str, disabled: frozenset[str]) -> None:
        parts = self._parts
        if name not in parts.barriers.functions:
            raise InputError(unknown_name("barrier", name, parts.barriers.functions))
        parts.barriers.disabled = disabled
        parts.distrust_plan()
        if parts.stuck is not None and name in disabled:
            parts.stuck.mask &= np.array(parts.barriers.owners) != name
            self._update_ignored()

    def reload_model(self, model: Model | None = None) -> None:
        """Copy the model again. Keeps u⁻ and the memory, and checks any stored plan anew.

        Edits to an `MjModel` are noticed without this call.

        Args:
            model: A model to use from now on, with the same inputs. Default: the present one.
        """
        old, settings = self._parts, self._parts.settings
        if model is not None:
            settings = dataclasses.replace(settings, model=unwrapped(model))
        self._parts = parts = Parts(settings, advise=False)
        for name, function in old.audited.items():
            parts.audited[name].mixes_rows |= function.mixes_rows
        parts.memory.restore(old.memory.saved())
        parts.barriers.disabled = old.barriers.disabled
        if parts.inputs.size != old.inputs.size:
            self.reset()
        elif parts.supervisor is not None and old.supervisor is not None:
            parts.supervisor.stored = old.supervisor.stored
            parts.supervisor.distrust()

    # A discarded candidate may take a barrier out of its domain.
    @np.errstate(all="ignore")
    def filter(
        self, data: mujoco.MjData | ArrayLike, u_nominal: ArrayLike, memory: ArrayLike | None = None
    ) -> Decision:
        """Decide this period's input.

        Args:
            data: The plant's `MjData`, or a system's state vector. It is only read.
            u_nominal: The input that the controller asks for, (m,).
            memory: The inner controller's present memory, (size,), where it runs elsewhere, as on
                a robot. Default: `safety.memory`, which `step` keeps.

        Returns:
            The input to apply, and how far it is certified.

        Raises:
            InputError: If the state, the input or the memory is not finite or has the wrong
                shape, or if a barrier or the inner controller raises at the present state.
        """
        started, data = time.perf_counter(), unwrapped(data)
        if self._parts.predictor.is_stale():
            self.reload_model()
        parts = self._parts
        nominal = checks.vector("the nominal input", u_nominal, parts.inputs.size)
        nominal = parts.inputs.cast(nominal)
        parts.memory.begin_period(data, memory)
        parts.take_up_sensed()
        evaluator = self._load(data)
        proposal = self._search(evaluator, nominal, started)
        if proposal.search is not None and self._set_aside_stuck(evaluator, proposal.u):
            evaluator = self._load(data)
            proposal = self._search(evaluator, nominal, started)
        choice, certified = proposal, proposal.admissible or proposal.is_tolerable
        if parts.supervisor is not None:
            until = self._time_limit(started, share=1.0)
            choice, certified = parts.supervisor.certify(evaluator, proposal, nominal, until)
        if parts.stuck is not None:
            choice, certified = parts.stuck.restate(evaluator, choice, certified)
        return self._report(evaluator, nominal, proposal, choice, certified, started)

    def step(self, data: mujoco.MjData | Array, decision: Decision) -> None:
        """Advance a simulated plant by one period, running any inner controller.

        With `delay`, the plant gets the input before `decision`, which then waits its turn.

        Args:
            data: The plant's `MjData`, which is stepped with its own model, or a system's state
                vector. It is changed in place.
            decision: What `filter` returned for this period.

        Raises:
            InputError: If `data` or `decision` does not belong to this filter, or if the inner
                controller raises or returns NaN. The plant then stops before that update.
        """
        parts = self._parts
        if not isinstance(decision, Decision):
            raise InputError(f"step takes the Decision that filter returned, got {decision!r}.")
        u = checks.vector("decision.u", decision.u, parts.inputs.size)
        if parts.delay and self._in_flight is None:
            raise InputError("with a delay, call filter after a reset and before step.")
        applied = self._in_flight if parts.delay and self._in_flight is not None else u
        simulation.advance(parts, unwrapped(data), applied)
        self._in_flight = u
        parts.memory.note_step()

    def _load(self, data: Any) -> Evaluator:
        parts = self._parts
        state, previous = parts.predictor.load(data), self._previous
        if previous is None:
            previous = parts.controls.initial_input(
                data, is_rate_limited=parts.inputs.has_rate_limits, is_in_flight=bool(parts.delay)
            )
        parts.barriers.last_error = None
        for function in parts.audited.values():
            # That row is where the nominal input ends, so it never passes on a mixed value.
            function.audits_last_row = True
        return parts.evaluator(state, previous)

    def _search(self, evaluator: Evaluator, nominal: Array, started: float) -> Choice:
        """The nominal input if it passes; else the closest that does, or the least violating."""
        parts = self._parts
        until = self._time_limit(started, share=1.0 if parts.supervisor is None else 0.5)
        has_margins = parts.condition.margins is not None and parts.supervisor is None
        search = choose_with_margins if has_margins else choose
        budget, lookahead = parts.search_budget, parts.lookahead
        return search(evaluator, parts.selector, parts.inputs, nominal, lookahead, budget, until)

    def _time_limit(self, started: float, share: float) -> float | None:
        if (deadline := self._parts.deadline) is None:
            return None
        return started + min(share * deadline, deadline - min(deadline / 10, _WRAP_UP_SECONDS))

    def _set_aside_stuck(self, evaluator: Evaluator, remedy: Array) -> bool:
        stuck = self._parts.stuck
        if stuck is None or not stuck.find(evaluator, remedy):
            return stuck is not None and stuck.waive(evaluator, remedy)
        log.warning(
            "%s rests below 0, and no actuator can mend it. It is set aside until it holds "
            "again, and decisions are infeasible meanwhile. Leave it out of the barriers, or "
            "widen its limit.",
            named(self.constraints, stuck.mask),
        )
        self._update_ignored()
        self._was_infeasible = True
        return True

    def _update_ignored(self) -> None:
        stuck = self._parts.stuck
        self._parts.barriers.ignored = stuck.mask if stuck and stuck.mask.any() else None

    def _report(
        self,
        evaluator: Evaluator,
        nominal: Array,
        proposal: Choice,
        choice: Choice,
        certified: bool,
        started: float,
    ) -> Decision:
        parts, h = self._parts, evaluator.now.min(axis=0)
        slack = choice.slack.reshape(-1, len(h)).min(axis=0)
        kept = h
        if parts.barriers.ignored is not None or parts.barriers.disabled:
            h = parts.barriers.measured(*evaluator.present()).min(axis=0)
        if parts.barriers.ignored is not None and parts.stuck is not None:
            kept = np.where(parts.stuck.mask, h, kept)
            slack, certified = np.where(parts.stuck.mask, np.minimum(h, 0), slack), False
            parts.stuck.release(h)
            self._update_ignored()
        status = _status(choice, certified, nominal)
        if not certified and not self._was_infeasible:
            cause = why_infeasible(parts.barriers, proposal, kept, parts.supervisor)
            if parts.closed_loop is not None and (failure := parts.closed_loop.last_error):
                cause += f"; in a rollout, {str(failure).rstrip('.')}"
            log.warning("infeasible: %s. Applying the least violating input.", cause)
        for i in () if evaluator.convex is None else np.flatnonzero(evaluator.convex):
            if (name := self.constraints[i]) not in self._logged_convex:
                self._logged_convex.add(name)
                log.warning("%s is not concave here: its upward curvature is left out.", name)
        u = frozen(nominal if status is Status.NOMINAL else choice.u.copy())
        ctrl = frozen(parts.first_ctrl(evaluator, u))
        error = self._monitor(evaluator, u, slack)
        self._in_flight = evaluator.previous
        self._previous, self._was_infeasible = u, not certified
        self._last = Deliberation(evaluator, choice)
        limited = parts.inputs.follow(nominal, evaluator.previous)
        return Decision(
            u=u,
            ctrl=ctrl,
            status=status,
            h=frozen(h),
            slack=frozen(slack),
            rollouts=choice.rollouts,
            intervened=u.tolist() != limited.tolist(),
            prediction_error=frozen(error),
            mismatch=parts.monitor.mismatch,
            seconds=time.perf_counter() - started,
        )

    def _monitor(self, evaluator: Evaluator, u: Array, slack: Array) -> Array:
        """The last prediction's error. Hands the monitor the next one."""
        parts, monitor = self._parts, self._parts.monitor
        if parts.is_baseline:
            return np.zeros(len(slack))
        room = None if parts.supervisor is None else parts.supervisor.room
        was_raised = monitor.mismatch
        error = monitor.update(
            parts.predictor.now,
            evaluator.now.min(axis=0),
            Forecast(
                evaluator.path(u)[-1], parts.condition.allowance(u), slack if room is None else room
            ),
        )
        if monitor.mismatch and not was_raised:
            log.warning(
                "mismatch: %s keeps doing worse than the model and the margins allow. Check the "
                "model, the payload and the sensors; `zocbf calibrate` finds margins.",
                named(self.labels, monitor.culprits),
            )
        return error

    def __getstate__(self) -> dict[str, Any]:
        """Its settings and what it remembers. Clones and threads are made anew."""
        parts = self._parts
        if parts.predictor.is_stale():
            self.reload_model()
            parts = self._parts
        return {
            "settings": parts.settings,
            "previous": self._previous,
            "in_flight": self._in_flight,
            "memory": parts.memory.saved(),
            "selector": parts.selector,
            "monitor": parts.monitor,
            "mixing": [name for name, each in parts.audited.items() if each.mixes_rows],
            "plan": parts.supervisor and parts.supervisor.stored,
            "stuck": parts.stuck and parts.stuck.mask,
            "disabled": parts.barriers.disabled,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(parts := Parts(state["settings"], advise=False))
        self._previous, parts.selector = state["previous"], state["selector"]
        parts.monitor = state["monitor"]
        for name in state["mixing"]:
            parts.audited[name].mixes_rows = True
        self._in_flight = state.get("in_flight")
        parts.barriers.disabled = state.get("disabled", frozenset())
        parts.memory.restore(state.get("memory"))
        if parts.supervisor is not None:
            parts.supervisor.stored = state["plan"]
        if parts.stuck is not None:
            parts.stuck.mask = state["stuck"]
        self._update_ignored()


def parts_of(safety: SafetyFilter) -> Parts:
    """For the package's own tools, which try a filter's parts on states of their choosing."""
    return safety._parts


def last_deliberation(safety: SafetyFilter) -> Deliberation | None:
    """What lay behind the filter's last decision; None after a reset."""
    return safety._last


@np.errstate(all="ignore")
def fall_back(safety: SafetyFilter, data: Any, memory: Array | None, previous: Array) -> Fallback:
    """In place of a decision: the backup's own input after `previous`, with nothing checked.

    It is for a caller that cannot trust its state, its command or its barriers.
    """
    parts, safety._previous = safety._parts, previous
    assert parts.supervisor is not None
    parts.memory.begin_period(data, memory)
    parts.take_up_sensed()
    parts.monitor.reset()
    present = functools.cache(lambda: safety._load(data).present())
    u, is_settled = parts.supervisor.fall_back(present, previous)
    h = np.full(len(safety.constraints), np.nan)
    with contextlib.suppress(InputError):
        h = parts.barriers.measured(*present()).min(axis=0)
    safety._in_flight, safety._previous = previous, frozen(u)
    return Fallback(u, h, is_settled)


def _status(choice: Choice, certified: bool, nominal: Array) -> Status:
    if not certified:
        return Status.INFEASIBLE
    if not choice.admissible:
        return Status.BACKUP
    return Status.NOMINAL if choice.u.tolist() == nominal.tolist() else Status.CORRECTED
