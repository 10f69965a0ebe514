"""Keeps a checked plan in hand, and returns the best input that leaves one."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from zocbf_mujoco.backup.anchor import gains_on, with_anchors
from zocbf_mujoco.backup.plan import Plan, Segment
from zocbf_mujoco.backup.rollout import PlanRollout
from zocbf_mujoco.condition.evaluator import CROSSING_URGENCY, Evaluator
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.selectors import samples
from zocbf_mujoco.selectors.choice import Choice
from zocbf_mujoco.selectors.search import violation
from zocbf_mujoco.utils.arrays import all_finite, all_valid, least
from zocbf_mujoco.utils.checks import Array

_RESOLUTION = 1e-4
"""Stop narrowing in on the boundary at this share of the input box."""
_STEADY_PERIODS, _STEADY_SHARE = 25, 0.05
"""A robot stays put if no constraint loses this share of its value in that many periods."""
_ROUNDING = 1e-12
"""How far h may differ between two batches of different sizes."""


class StoredPlan(NamedTuple):
    """The plan behind the last output."""

    inputs: Array
    """Those that are still to come."""
    checked: Segment | None = None
    """Its rollout, if that was certified. The first period is the one that is now over."""
    anchor: Array | None = None
    """That of the last certified plan, if the backup has anchors."""


class Supervisor:
    """Lets an input through only with a plan that then brings the robot safely to rest."""

    def __init__(self, rollout: PlanRollout, inputs: InputSet, max_checks: int) -> None:
        self.rollout = rollout
        self.max_checks = max_checks
        self._inputs = inputs
        self.checked: list[Plan] = []
        """The plans that were rolled out in the last period."""
        self.chosen: Plan | None = None
        """The plan behind the last output."""
        self.room: Array | None = None
        """By how much the chosen one keeps each margin; None if it was not rolled out."""
        self.reset()

    def reset(self) -> None:
        """Forget the stored plan."""
        self.stored = StoredPlan(np.empty((0, self._inputs.size)))
        self.rollout.policy.last_settling = 0

    def distrust(self) -> None:
        """The world has changed: the stored inputs must be checked again before they count."""
        self.stored = self.stored._replace(checked=None)

    def certify(
        self, evaluator: Evaluator, proposal: Choice, nominal: Array, until: float | None
    ) -> tuple[Choice, bool]:
        """The input to apply in place of `proposal`, and whether it has a checked plan."""
        search = _PlanSearch(self.rollout, self._inputs, evaluator, self.max_checks, until)
        self.checked = search.checked
        search.resume(self.stored)
        if search.try_proposal(proposal.u, self.stored.inputs):
            plan, slack, admissible = search.checked[0], proposal.slack, proposal.admissible
        elif search.find_any(self.stored.inputs, nominal):
            search.approach(proposal.u)
            plan, slack, admissible = search.best(proposal.u, nominal)
        else:
            plan, admissible = search.least_violating(proposal.u, self.stored.inputs), False
            is_proposal = np.array_equal(plan.script[0], proposal.u)
            slack = proposal.slack if is_proposal else evaluator.slacks(plan.script[:1])[0]
        self._keep(plan)
        self.chosen = plan
        self.room = self.rollout.room(evaluator, plan).min(axis=0) if plan.finished else None
        if evaluator.condition.margins is not None:
            admissible = admissible and least(plan.joined().spare) >= 0
        rollouts = proposal.rollouts + len(search.checked)
        return Choice(plan.script[0], slack, admissible, rollouts, proposal.search), plan.certified

    def fall_back(self, present: Callable[[], Any], previous: Array) -> tuple[Array, bool]:
        """The policy's input now, with no plan checked, and whether the robot has settled.

        Where the policy fails, the stored plan goes on. Its last input, at rest, then stays.
        """
        stored, anchoring = self.stored, self.rollout.anchoring
        u = stored.inputs[0] if len(stored.inputs) else previous
        anchor, is_settled = stored.anchor, False
        with contextlib.suppress(InputError):
            x, held = present()
            if anchoring is not None:
                anchor = anchoring.backup.anchor(x[:1])[0] if anchor is None else anchor
                x = with_anchors(x, anchor[None])
            if all_finite(asked := self.rollout.policy.act(x, held)[0]):
                u = asked
            is_settled = anchoring is None and least(self.rollout.settled(x, held)) >= 0
        self.stored = StoredPlan(stored.inputs[1:], None, anchor)
        return self._inputs.follow(u, previous), is_settled

    def rolled_out(self) -> list[tuple[str, Array]]:
        """The states along each plan of the last period, and whether it passed or was kept."""
        paths = [
            ("admissible" if plan.passes else "rejected", plan.joined().states)
            for plan in self.checked
            if plan.finished
        ]
        if (kept := self.stored.checked) is not None:
            paths = [each for each in paths if not np.array_equal(each[1], kept.states)]
            paths.append(("plan", kept.states))
        return paths

    def _keep(self, plan: Plan) -> None:
        whole = plan.joined() if plan.finished else None
        inputs = plan.script if whole is None else whole.inputs
        if plan.certified:
            self.rollout.policy.note_settled(inputs)
        later = inputs[1:] if all_finite(inputs) else inputs[:0]
        anchor = plan.anchor if plan.certified else self.stored.anchor
        self.stored = StoredPlan(later, whole if plan.certified else None, anchor)


class _PlanSearch:
    """One period's search for a first input whose plan passes."""

    def __init__(
        self,
        rollout: PlanRollout,
        inputs: InputSet,
        evaluator: Evaluator,
        budget: int,
        until: float | None,
    ) -> None:
        self._rollout, self._inputs, self._evaluator = rollout, inputs, evaluator
        self._budget, self._until = budget, until
        self._low, self._high = inputs.box(evaluator.previous)
        self.checked: list[Plan] = []
        self._passing: list[Plan] = []
        self._anchor: Array | None = None

    def resume(self, stored: StoredPlan) -> None:
        """Take up the stored plan unchecked, if the plant is exactly where it was predicted."""
        evaluator, checked, self._anchor = self._evaluator, stored.checked, stored.anchor
        if (
            checked is not None
            and len(stored.inputs)
            and least(checked.spare) >= 0
            and evaluator.predictor.members == 1
            and evaluator.predictor.same_state(evaluator.starts[0], checked.states[0])
            # A barrier may have been changed from outside.
            and np.allclose(evaluator.now[0], checked.h[0], rtol=_ROUNDING, atol=_ROUNDING)
        ):
            rest = Segment(*(part[1:] for part in checked))
            plan = Plan(stored.inputs, certified=True, passes=True, finished=True, segments=[rest])
            plan.anchor = stored.anchor
            self._passing.append(plan)

    def try_proposal(self, u: Array, stored_inputs: Array) -> bool:
        """Whether the policy can take over after one period of `u`."""
        # Against a deadline there may be no time for the fallbacks afterwards.
        at_once = self._until is not None and not self._passing
        fallbacks = self._fallbacks(stored_inputs) if at_once else []
        return self._check([u[None]], fallbacks)[0].passes

    def find_any(self, stored_inputs: Array, nominal: Array) -> bool:
        """Look for some plan that passes: among the fallbacks, then at the extremes of the box."""
        if not self._passing and len(self.checked) == 1:
            fallbacks = self._fallbacks(stored_inputs)
            asked = self._inputs.snap(nominal, self._low, self._high)
            if least(self._evaluator.now) < 0 and not np.array_equal(
                asked, self.checked[0].script[0]
            ):
                # The way out may first lead further in, which one period's search never accepts.
                self._check([], fallbacks[-1:])
                self._check([asked[None]])
                fallbacks = fallbacks[:-1]
            self._check([], fallbacks)
        if not self._passing:
            extremes = self._low + samples.landmarks(len(self._low)) * (self._high - self._low)
            self._check(list(self._inputs.snap(extremes, self._low, self._high)[:, None]))
        return bool(self._passing)

    def approach(self, outside: Array) -> None:
        """Spend what is left of the budget on passing inputs nearer to `outside`."""
        inside = self._nearest(outside).script[0]
        axes = np.flatnonzero(inside != outside)
        if 1 < len(axes) <= self._left // 2:
            # Often one input is at fault, and the others can stay as proposed.
            yielded = np.where(np.arange(len(inside)) == axes[:, None], inside, outside)
            self._check(list(yielded[:, None]))
            inside = self._nearest(outside).script[0]
        # Trisect the line between the two, since a pair of plans costs little more than one.
        resolution = _RESOLUTION * (self._high - self._low)
        while self._left and (abs(outside - inside) > resolution).any():
            shares = [2 / 3, 1 / 3] if self._left > 1 else [1 / 2]
            between = inside + np.outer(shares, outside - inside)
            between = self._inputs.snap(between, self._low, self._high)
            for plan in self._check(list(between[:, None]), ranked=True):
                if plan.passes:
                    inside = plan.script[0]
                    break
                outside = plan.script[0]

    def best(self, proposal: Array, nominal: Array) -> tuple[Plan, Array, bool]:
        """The passing plan to follow, its slacks, and whether they are all met.

        That is the nearest to `nominal` that meets them, or else the nearest to `proposal`.
        """
        firsts = np.array([plan.script[0] for plan in self._passing])
        slacks = self._evaluator.slacks(firsts)
        admissible = slacks.min(axis=1) >= 0
        distance = self._inputs.distance(firsts, nominal if admissible.any() else proposal)
        chosen = np.lexsort([distance, ~admissible])[0]
        return self._passing[chosen], slacks[chosen], bool(admissible[chosen])

    def least_violating(self, proposal: Array, stored_inputs: Array) -> Plan:
        """The plan to follow when none passes: it heads for safety, or wins the margin back."""
        finished = [plan for plan in self.checked if plan.finished]
        if not finished:
            # Out of time: the old plan is the best that is known.
            return Plan((self._fallbacks(stored_inputs) or [proposal[None]])[0])
        if certified := [plan for plan in finished if plan.certified]:
            if not (holding := self._holding(certified)):
                return self._quickest_back(certified)
            held = self._quickest_back(holding)
            moving = (plan for plan in certified if plan.anchor is not held.anchor)
            return next((plan for plan in moving if gains_on(plan, held)), held)
        if holding := [plan for plan in self._holding(finished) if least(plan.lowest()) >= 0]:
            return max(holding, key=Plan.nearest_rest)
        if self._holding_is_harmless(proposal):
            return Plan(proposal[None])
        # Once h < 0, plans nearly tie on their least h. Where they end tells them apart.
        scores = np.array(
            [[*plan.lowest(), *plan.joined().h[-1], plan.nearest_rest()] for plan in finished]
        )
        urgency = np.append(np.full(scores.shape[1] - 1, CROSSING_URGENCY), 1.0)
        return finished[violation(scores, urgency).argmin()]

    def _holding(self, plans: list[Plan]) -> list[Plan]:
        """Those that keep the stored anchor. Any other would give up the ground lost since."""
        return [plan for plan in plans if plan.anchor is self._anchor is not None]

    def _quickest_back(self, plans: list[Plan]) -> Plan:
        """The plan that lacks the least of the margins, summed over its time."""
        margins = self._evaluator.condition.margins
        assert margins is not None
        rooms = [self._rollout.room(self._evaluator, plan) for plan in plans]
        # A short plan goes on lacking what it lacked when it came to rest.
        periods = np.arange(max(map(len, rooms)))
        padded = np.array([room.take(periods, axis=0, mode="clip") for room in rooms])
        # As a share of each margin, since units differ. Squared, since one deep dip is worst.
        lack = np.minimum(padded, 0) / np.where(margins.applies, margins.after(1), 1.0)
        return plans[int(np.square(lack).sum(axis=(1, 2)).argmin())]

    def _holding_is_harmless(self, u: Array) -> bool:
        """Whether the robot is safe and stays put under `u`: only the backup is at fault."""
        evaluator = self._evaluator
        if not np.array_equal(u, evaluator.previous) or not least(evaluator.now) >= 0:
            return False
        held = np.tile(u, (evaluator.predictor.members, 1))
        h = evaluator.predicted(held, min(_STEADY_PERIODS, self._rollout.periods))
        return all_valid(h) and bool(
            (h >= (1 - _STEADY_SHARE) * evaluator.now[:, None, None]).all()
        )

    @property
    def _left(self) -> int:
        return self._budget - len(self.checked)

    def _check(
        self, scripts: list[Array], fallbacks: Sequence[Array] = (), ranked: bool = False
    ) -> list[Plan]:
        thorough = not self._passing
        plans = [Plan(script, thorough) for script in scripts]
        plans += [Plan(script, thorough, anchor=self._anchor) for script in fallbacks]
        plans = plans[: self._left]
        self._rollout.check(self._evaluator, plans, ranked=ranked, until=self._until)
        if self._anchor is not None and self.checked:
            # The search would find the slightest retreat, and move the anchor into the margin.
            for plan in plans[: len(scripts)]:
                plan.passes = plan.passes and least(plan.joined().spare) >= 0
        self.checked += plans
        self._passing += [plan for plan in plans if plan.passes]
        return plans

    def _fallbacks(self, stored_inputs: Array) -> list[Array]:
        """The stored inputs from the true state, and the policy from the true state."""
        scripts = [stored_inputs] if len(stored_inputs) else []
        if not scripts or self._rollout.policy.reads_state:
            x, u = self._evaluator.present()
            x = x if self._anchor is None else with_anchors(x, self._anchor[None])
            scripts.append(self._rollout.policy.act(x, u)[:1])
        return [script for script in scripts if all_finite(script)]

    def _nearest(self, u: Array) -> Plan:
        return min(self._passing, key=lambda plan: self._inputs.distance(plan.script[0], u))
