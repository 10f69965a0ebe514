"""Checks that an environment did with an action what the filter assumed."""

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.inputs import ToCtrl
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.filter.decision import Decision
from zocbf_mujoco.filter.safety_filter import SafetyFilter
from zocbf_mujoco.gym.plant import Plant
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.fields import INTEGRATION, state_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.utils.checks import Array

_CLOCK_ROUNDING = 1e-6
_CTRL_ROUNDING = 1e-3
"""Of 1 + |ctrl|. A controller's gain magnifies the rounding of a float32 action this far."""
_STATE_ROUNDING = 1e-6
"""Of 1 + |value|: single precision."""


class Rehearsal:
    """Takes each step on a copy of the plant first, and compares the environment with that."""

    def __init__(self, plant: Plant, env_to_ctrl: ToCtrl | InnerController | None) -> None:
        self._stated, self._period = env_to_ctrl, plant.dt
        self._expected = mujoco.MjData(plant.model)
        """Where the checked input leads."""
        self._has_warned = False

    def run(self, safety: SafetyFilter, plant: Plant, decision: Decision) -> None:
        """Step the copy as the filter expects. That also moves the filter's memory on."""
        model, self._period = plant.model, safety.period
        if self._expected.model is not model:
            self._expected = mujoco.MjData(model)
        mujoco.mj_setState(model, self._expected, state_of(model, plant.data), INTEGRATION)
        with quiet_mujoco:
            safety.step(self._expected, decision)

    def ends_at(self, data: mujoco.MjData) -> bool:
        """Whether the copy moved as `data` did."""
        return _agree(_motion(data), _motion(self._expected), _STATE_ROUNDING)

    def require_no_step(self, data: mujoco.MjData) -> None:
        """Raise if an environment that reset itself within a step went on to apply the action."""
        is_one_step = abs(data.time - self._period) < _CLOCK_ROUNDING
        # A controller's output at the new state is not the one that was rehearsed.
        has_controller = isinstance(self._stated, InnerController)
        if is_one_step and (has_controller or self._has_checked_ctrl(data)):
            raise InputError(
                "the environment reset itself and then applied the action, which was checked for "
                "the state before. Call reset() when an episode ends."
            )

    def require_applied(self, data: mujoco.MjData, seconds: float) -> None:
        """Raise unless the step lasted one period, and ended on the checked controls."""
        period = self._period
        if abs(seconds - period) > _CLOCK_ROUNDING:
            raise InputError(
                f"the environment applied the action for {seconds:g} s, but {period:g} s was "
                "checked. Its dt must be its seconds per step, and a wrapper that repeats actions "
                "goes outside SafetyWrapper."
            )
        if not self._has_checked_ctrl(data):
            remedy = "Make env_to_ctrl do exactly what the environment does."
            if self._stated is None:
                remedy = (
                    "State what it does with an action as env_to_ctrl, or put the wrapper that "
                    "changes actions outside SafetyWrapper."
                )
            raise InputError(
                f"the environment applied the controls {data.ctrl}, but {self._expected.ctrl} was "
                f"checked. {remedy}"
            )

    def warn_of_deviation(self) -> None:
        """Warn, the first time only."""
        if not self._has_warned:
            self._has_warned = True
            warn(
                "the environment's step did not end where the checked action leads, so the status "
                "does not vouch for it. If it varies the controls within a step, state that as "
                "env_to_ctrl=InnerController(...). If it applies forces or edits the state, give "
                'the filter a margin for that. info["zocbf"]["deviated"] marks each such step.'
            )

    def _has_checked_ctrl(self, data: mujoco.MjData) -> bool:
        ctrl, checked = data.ctrl, self._expected.ctrl
        if ctrl.tolist() == checked.tolist():
            return True
        if ctrl.shape != checked.shape:
            return False
        low, high = control_range(self._expected.model)
        rounding = 0.0 if self._stated is None else _CTRL_ROUNDING
        return _agree(np.clip(ctrl, low, high), np.clip(checked, low, high), rounding)


def _motion(data: mujoco.MjData) -> Array:
    """What the actions of a step leave behind, even if `ctrl` has been set back."""
    return np.concatenate([data.qpos, data.qvel, data.act])


def _agree(values: Array, expected: Array, rounding: float) -> bool:
    return bool((abs(values - expected) <= rounding * (1 + abs(expected))).all())
