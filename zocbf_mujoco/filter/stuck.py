"""Sets aside violated constraints that the input could only mend by shaking the robot.

A passive finger that rests a hair past its soft limit is the usual case. Flinging the arm does
lift it for a moment, so the inequality would ask for just that, in every period. So is a
finger whose own motor is too weak to lift it off that limit.

One that rests just inside its limit is asked to rise too, by δ or a margin. Only those are waived
for it, so that it is still kept >= 0.
"""

import math

import mujoco
import numpy as np

from zocbf_mujoco.condition.evaluator import Evaluator
from zocbf_mujoco.condition.inequality import Condition
from zocbf_mujoco.controllers.inputs import InputSet
from zocbf_mujoco.filter.reporting import log, named
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.predictors.mujoco import MujocoPredictor
from zocbf_mujoco.selectors.choice import Choice
from zocbf_mujoco.utils.arrays import least, some
from zocbf_mujoco.utils.checks import Array, Mask

_WATCH_SECONDS = 0.3
"""How long a constraint must stay put to count as resting, and hold to be taken up again."""
_SOFTNESS = 0.01
"""MuJoCo's soft limits and contacts give by less than this, in metres or radians."""
_STEADY = 0.1
"""A resting constraint changes by less than this share of itself."""
_NUDGES = (1e-3, 0.1, 1.0)
"""In metres or radians. The large ones leave a plateau of h."""
_ROUNDING = 1e-9
_SCALAR_JOINTS = (int(mujoco.mjtJoint.mjJNT_HINGE), int(mujoco.mjtJoint.mjJNT_SLIDE))


class StuckConstraints:
    """Finds the constraints that rest violated and depend on nothing that can be driven."""

    def __init__(
        self, predictor: MujocoPredictor, actuators: Actuators, inputs: InputSet, count: int
    ) -> None:
        """For `count` constraints. It judges by rollouts, whatever the filter's method."""
        self._predictor, self._actuators, self._inputs = predictor, actuators, inputs
        self._fields, model = predictor.fields, predictor.fields.model
        self._periods = math.ceil(_WATCH_SECONDS / (predictor.substeps * model.opt.timestep))
        may_be_pinned = np.isin(model.jnt_type, _SCALAR_JOINTS) & (model.jnt_limited != 0)
        # Otherwise it is not known which input drives a joint, or when it acts.
        may_be_pinned &= predictor.controls.is_identity and actuators.delay < _WATCH_SECONDS / 3
        self._untried = np.flatnonzero(may_be_pinned & actuators.driven[model.jnt_dofadr])
        """The driven joints that were not yet seen to leave their limit by their own force."""
        self._is_driven = np.zeros(count, bool)
        self._periods_held = np.zeros(count, int)
        self.mask: Mask = np.zeros(count, bool)
        """The constraints that are set aside."""
        # Apart from `_is_driven`, since another term of a minimum may be the one that fails.
        self._is_driven_when_short = np.zeros(count, bool)
        self._waived: Mask = np.zeros(count, bool)
        self._periods_clear = np.zeros(count, int)
        self._waived_in: Condition | None = None

    def reset(self) -> None:
        """Ask everything of every constraint again."""
        self.mask[:] = False
        if self._waived_in is not None:
            self._set_waived(self._waived_in, np.zeros_like(self._waived))

    def find(self, evaluator: Evaluator, remedy: Array) -> bool:
        """Look among those violated now, given the search's `remedy`. Returns if any was added."""
        now = evaluator.now.min(axis=0)
        is_violated = now <= 0
        if not is_violated.any():
            return False
        exact = self._exact(evaluator, evaluator.starts, evaluator.previous)
        suspects = self._undriven(exact, remedy, is_violated, self._is_driven)
        if suspects.any():
            late = self._late(exact)[0]
            rest = late[-1]
            suspects &= (rest < 0) & (np.ptp(late, axis=0) <= -_STEADY * rest)
            suspects &= abs(rest - now) <= np.maximum(-_STEADY * now, _SOFTNESS)
        self.mask = self.mask | suspects
        if suspects.any():
            # There is only one more search in this period.
            self.waive(evaluator, remedy)
        return bool(suspects.any())

    def waive(self, evaluator: Evaluator, remedy: Array) -> bool:
        """Waive δ and the margins where the `remedy` shakes a resting constraint up to them.

        Returns if any constraint was added.
        """
        now, condition = evaluator.now.min(axis=0), evaluator.condition
        if not some(suspects := (_rise(evaluator, now) > 0) & ~self._waived & ~self.mask):
            return False
        suspects &= _rise(evaluator, np.zeros(len(now))) > 0
        exact = self._exact(evaluator, evaluator.starts, evaluator.previous)
        if suspects.any():
            suspects = self._undriven(exact, remedy, suspects, self._is_driven_when_short)
        if suspects.any():
            # What can only be made worse, like a box that is pushed, must keep its margin.
            suspects &= evaluator.path(remedy)[-1] > now + _ROUNDING
        if suspects.any():
            late = self._late(exact).min(axis=0)
            rest, rise = late[-1], _rise(evaluator, late[-1])
            suspects &= (rest >= 0) & (rise > 0)
            suspects &= np.ptp(late, axis=0) <= _STEADY * np.maximum(rest, rise)
        if not suspects.any():
            return False
        log.warning(
            "%s rests too near 0 for its delta or margin, and no actuator can mend that. They are "
            "waived while it does; it is still kept >= 0, and no decision is nominal or corrected "
            "meanwhile. Give it a barrier of its own, with no delta or margin.",
            named(evaluator.barriers.constraints, suspects),
        )
        self._set_waived(condition, self._waived | suspects)
        return True

    def restate(self, evaluator: Evaluator, choice: Choice, certified: bool) -> tuple[Choice, bool]:
        """The period's choice, and whether it is certified, by the condition as it was stated.

        It also ends the waivers that have not been needed for a while.
        """
        if self._waived_in is None:
            return choice, certified
        now = evaluator.now.min(axis=0)
        stated = evaluator.as_stated().slacks(choice.u[None]).reshape(-1, len(now)).min(axis=0)
        slack = np.minimum(choice.slack.reshape(-1, len(now)), stated).ravel()
        is_clear = self._waived & (_rise(evaluator, now) <= 0)
        self._periods_clear = np.where(is_clear, self._periods_clear + 1, 0)
        self._set_waived(self._waived_in, self._waived & (self._periods_clear < self._periods))
        # Short of the inequality, all that can be claimed is h >= 0.
        return choice._replace(slack=slack, admissible=False), certified and least(now) >= 0

    def release(self, h: Array) -> None:
        """Take up again those that have held for a while, given each constraint's value now."""
        self._periods_held = np.where(self.mask & (h > 0), self._periods_held + 1, 0)
        self.mask = self.mask & (self._periods_held < self._periods)

    def _set_waived(self, condition: Condition, waived: Mask) -> None:
        condition.waive(waived)
        self._waived, self._waived_in = waived, condition if waived.any() else None
        self._periods_clear *= waived

    def _undriven(self, evaluator: Evaluator, remedy: Array, among: Mask, known: Mask) -> Mask:
        """Those `among` that no driven joint changes. It adds to the `known` driven ones."""
        dofs = self._actuators.carrying
        if (among & ~known).any():
            known |= self._changed_by_nudges(evaluator, remedy, dofs)
        undriven = among & ~known
        if (pinned := self._pinned_dofs(evaluator)).any():
            undriven |= among & ~self._changed_by_nudges(evaluator, remedy, dofs & ~pinned)
        return undriven

    def _late(self, evaluator: Evaluator) -> Array:
        """h over the last third of the watch with the input held, (members, periods, k)."""
        held = np.tile(evaluator.previous, (evaluator.predictor.members, 1))
        return evaluator.predicted(held, self._periods)[:, 2 * self._periods // 3 :, -1]

    def _exact(self, like: Evaluator, starts: Array, previous: Array) -> Evaluator:
        return Evaluator(self._predictor, like.barriers, like.condition, starts, previous)

    def _pinned_dofs(self, evaluator: Evaluator) -> Mask:
        """Those of driven joints that lie past a limit, and that their actuators cannot lift."""
        model = self._fields.model
        pinned = np.zeros(model.nv, bool)
        qpos = evaluator.starts[0, self._fields.columns["qpos"]][model.jnt_qposadr[self._untried]]
        low, high = model.jnt_range[self._untried].T
        for joint in self._untried[(qpos <= low) | (qpos >= high)]:
            if self._can_lift(evaluator, joint):
                self._untried = self._untried[self._untried != joint]
            else:
                pinned[model.jnt_dofadr[joint]] = True
        return pinned

    def _can_lift(self, evaluator: Evaluator, joint: int) -> bool:
        """Whether the joint's own actuators, flat out one way or the other, bring it in range."""
        model, inputs, members = self._fields.model, self._inputs, self._predictor.members
        push = self._actuators.moment[:, model.jnt_dofadr[joint]] * self._actuators.gain
        low, high = model.jnt_range[joint]
        for way in (push, -push):
            u = np.select([way > 0, way < 0], [inputs.high, inputs.low], evaluator.previous)
            held = np.tile(u, (members, self._periods, 1))
            path = self._predictor.predict(evaluator.starts, held)
            angle = path.x.qpos[:, model.jnt_qposadr[joint]]
            if path.failed is not None or ((low < angle) & (angle < high)).any():
                return True
        return False

    def _changed_by_nudges(self, evaluator: Evaluator, remedy: Array, dofs: Mask) -> Mask:
        changed = [self._changed_by_a_nudge(evaluator, remedy, dofs, size) for size in _NUDGES]
        return np.asarray(np.any(changed, axis=0))

    def _changed_by_a_nudge(
        self, evaluator: Evaluator, remedy: Array, dofs: Mask, size: float
    ) -> Mask:
        model, columns, starts = self._fields.model, self._fields.columns, evaluator.starts.copy()
        random = np.random.default_rng(0)
        direction = random.normal(size=model.nv) * dofs
        for start in starts:
            mujoco.mj_integratePos(model, start[columns["qpos"]], direction, size)
        starts[:, columns["qvel"]] += size * direction
        starts[:, columns["act"]] += size
        previous = remedy + size * random.normal(size=len(remedy))
        nudged = self._exact(evaluator, starts, previous)
        return np.asarray(~np.isclose(nudged.now, evaluator.now, rtol=1e-9, atol=1e-12).all(axis=0))


def _rise(evaluator: Evaluator, h: Array) -> Array:
    """By how much the stated condition asks each constraint to rise, were it to rest at `h`."""
    return evaluator.condition.stated.rise(h, evaluator.previous, evaluator.furthest)
