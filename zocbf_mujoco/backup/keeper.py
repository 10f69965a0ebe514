"""Keeps a checked plan in hand, and returns the best input that leaves one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zocbf_mujoco.backup.checker import PlanChecker
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.plan import Plan
from zocbf_mujoco.checks import Array
from zocbf_mujoco.choice import Choice
from zocbf_mujoco.inputs import InputSet
from zocbf_mujoco.reductions import all_finite, every, least
from zocbf_mujoco.selectors import samples
from zocbf_mujoco.selectors.search import violation
from zocbf_mujoco.trial import CROSSING_URGENCY, Trial

_RESOLUTION = 1e-4
"""Stop narrowing in on the boundary at this share of the input box."""


class _Stored(NamedTuple):
    """What is left of a plan. `states[i]` and `h[i]` are due when `inputs[i]` is."""

    inputs: Array
    states: Array
    h: Array
    certified: bool


class PlanKeeper:
    def __init__(self, backup: Backup, inputs: InputSet, period: float) -> None:
        self.checker = PlanChecker(backup, inputs, period)
        self.max_checks = backup.max_checks
        self._inputs = inputs
        self.checked: list[Plan] = []
        """The plans that were rolled out in the last period."""
        self.reset()

    def reset(self) -> None:
        self._stored: _Stored | None = None
        self._last_slack: list[float] = []
        self._expects_search = False
        self.checker.reset()

    @property
    def planned_inputs(self) -> Array:
        """The inputs that are planned to follow the last output."""
        return np.empty((0, self._inputs.size)) if self._stored is None else self._stored.inputs

    def rolled_out(self) -> list[tuple[str, Array]]:
        """The states along each plan of the last period, and whether it passed or was kept."""
        paths = [
            ("admissible" if plan.certified else "rejected", plan.joined()[1])
            for plan in self.checked
            if plan.finished
        ]
        if self._stored is not None and self._stored.certified:
            paths = [each for each in paths if not np.array_equal(each[1], self._stored.states)]
            paths.append(("plan", self._stored.states))
        return paths

    def anticipate(self, trial: Trial, nominal: Array) -> None:
        """Begin the first candidate's plan, if it is likely to be wanted.

        Its first period then serves for the one-period conditions, which saves a rollout.
        """
        if not self._expects_search and trial.predictor.members == 1:
            self.checker.begin(trial, self._inputs.follow(nominal, trial.previous))

    def certify(
        self, trial: Trial, wish: Choice, nominal: Array, budget: int, until: float | None
    ) -> tuple[Choice, bool]:
        """The input to apply in place of `wish`, and whether it has a checked plan."""
        self.checked = []
        self._foresee_search(wish)
        replay = self._replay(trial)

        def check(scripts: list[Array], ranked: bool = False) -> list[Plan]:
            in_hand = replay is not None or any(plan.certified for plan in self.checked)
            plans = [Plan(each, not in_hand) for each in scripts[: budget - len(self.checked)]]
            self.checker.check(trial, plans, ranked=ranked, until=until)
            self.checked += plans
            return plans

        # Against a deadline there may be no time for the fallbacks afterwards.
        at_once = replay is None and until is not None
        if check([wish.u[None], *(self._fallbacks(trial) if at_once else [])])[0].certified:
            self._keep(self.checked[0])
            return wish._replace(rollouts=wish.rollouts + len(self.checked)), True
        if replay is None and not at_once:
            check(self._fallbacks(trial))
        if replay is None and not any(plan.certified for plan in self.checked):
            low, high = self._inputs.box(trial.previous)
            extremes = low + samples.landmarks(len(low)) * (high - low)
            check(list(self._inputs.snap(extremes, low, high)[:, None]))
        safe = [plan for plan in [replay, *self.checked] if plan is not None and plan.certified]
        if not safe:
            return self._least_violating(trial, wish), False

        inside, outside = min(safe, key=self._distance_to(wish.u)).script[0], wish.u
        axes = np.flatnonzero(inside != outside)
        if 1 < len(axes) <= (budget - len(self.checked)) // 2:
            # Often one input is at fault, and the others can stay as wished.
            yielded = np.where(np.arange(len(inside)) == axes[:, None], inside, outside)
            safe += [plan for plan in check(list(yielded[:, None])) if plan.certified]
            inside = min(safe, key=self._distance_to(wish.u)).script[0]
        low, high = self._inputs.box(trial.previous)
        while (
            len(self.checked) < budget
            and (abs(outside - inside) > _RESOLUTION * (high - low)).any()
        ):
            shares = [2 / 3, 1 / 3] if budget - len(self.checked) > 1 else [1 / 2]
            between = self._inputs.snap(inside + np.outer(shares, outside - inside), low, high)
            for plan in check(list(between[:, None]), ranked=True):
                if plan.certified:
                    safe.append(plan)
                    inside = plan.script[0]
                    break
                outside = plan.script[0]
        return self._best(trial, safe, wish, nominal), True

    def _foresee_search(self, wish: Choice) -> None:
        """Expect one after another, and when a slack at its present rate is about to run out."""
        before, self._last_slack = self._last_slack, wish.slack.tolist()
        self._expects_search = wish.search is not None or any(
            2 * now < earlier for now, earlier in zip(self._last_slack, before, strict=False)
        )

    def _replay(self, trial: Trial) -> Plan | None:
        """The stored plan, if the plant is exactly where it was predicted to be."""
        stored = self._stored
        if (
            stored is None
            or not stored.certified
            or not len(stored.inputs)
            or trial.predictor.members > 1
            or not trial.predictor.same_state(trial.starts[0], stored.states[0])
            # A barrier may have been changed from outside.
            or not _agree(trial.now[0], stored.h[0])
        ):
            return None
        parts = [(stored.inputs, stored.states[1:], stored.h[1:])]
        return Plan(stored.inputs, certified=True, parts=parts)

    def _fallbacks(self, trial: Trial) -> list[Array]:
        """The stored inputs from the true state, and the policy from the true state."""
        scripts = [self.planned_inputs] if len(self.planned_inputs) else []
        if not scripts or self.checker.policy.reads_state:
            scripts.append(self.checker.policy.act(*trial.present())[:1])
        return [script for script in scripts if np.isfinite(script).all()]

    def _distance_to(self, u: Array) -> Callable[[Plan], float]:
        return lambda plan: float(self._inputs.distance(plan.script[0], u))

    def _best(self, trial: Trial, safe: list[Plan], wish: Choice, nominal: Array) -> Choice:
        def slack_of(plan: Plan) -> Array:
            if plan.first_period is not None:
                trial.remember(plan.script[0], plan.first_period, lead=False)
            slack: Array = trial.slacks(plan.script[:1])[0]
            return slack

        for best in sorted(safe, key=self._distance_to(nominal)):
            if passes := least(slack := slack_of(best)) >= 0:
                break
        else:
            slack = slack_of(best := min(safe, key=self._distance_to(wish.u)))
        self._keep(best)
        return Choice(best.script[0], slack, passes, wish.rollouts + len(self.checked), wish.search)

    def _least_violating(self, trial: Trial, wish: Choice) -> Choice:
        finished = [plan for plan in self.checked if plan.finished and plan.lowest is not None]
        u = wish.u
        if finished:
            lowest = np.array([plan.lowest for plan in finished])
            urgency = np.append(np.full(lowest.shape[1] - 1, CROSSING_URGENCY), 1.0)
            best = finished[violation(lowest, urgency).argmin()]
            u = best.script[0]
            self._keep(best)
        else:
            # Out of time: the old plan is the best that is known.
            fallbacks = self._fallbacks(trial) or [wish.u[None]]
            u, nothing = fallbacks[0][0], np.empty(0)
            self._stored = _Stored(fallbacks[0][1:], nothing, nothing, certified=False)
        slack = wish.slack if np.array_equal(u, wish.u) else trial.slacks(u[None])[0]
        return Choice(u, slack, False, wish.rollouts + len(self.checked), wish.search)

    def _keep(self, plan: Plan) -> None:
        inputs, states, h = plan.joined()
        if plan.certified:
            self.checker.note_kept(inputs, h)
        later = inputs[1:] if all_finite(inputs) else inputs[:0]
        self._stored = _Stored(later, states, h, plan.certified)


def _agree(h: Array, stored: Array) -> bool:
    return h.tolist() == stored.tolist() or every(abs(h - stored) <= 1e-12 * (1.0 + abs(stored)))
