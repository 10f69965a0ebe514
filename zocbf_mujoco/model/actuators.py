"""What a model's actuators are, and which degrees of freedom they drive."""

import functools
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.fields import is_disabled
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.utils.checks import Array, Mask

_PASSES_CTRL = [
    int(getattr(mujoco.mjtDyn, f"mjDYN_{name}")) for name in ("NONE", "FILTER", "FILTEREXACT")
]
_ON_JOINT = [int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)]
_PID, _DC_MOTOR, _ORIENTATION = (
    int(getattr(mujoco.mjtGain, f"mjGAIN_{name}")) for name in ("PID", "DCMOTOR", "SO3")
)
_POSITION_INPUT = int(mujoco.mjtCtrlInput.mjINPUT_POS)  # type: ignore[attr-defined, unused-ignore]


class Actuators:
    """Arrays have one entry per control, and hold for the affine law gain·ctrl − kp·l − kv·l̇."""

    def __init__(self, model: mujoco.MjModel) -> None:
        self.model = model
        layout: Any = model
        self.owner = owner = np.repeat(np.arange(layout.nactuator), layout.actuator_ctrlnum)
        """The actuator that each control belongs to."""
        self.output = layout.actuator_outadr[owner]
        """Where its length, speed and force are in MjData."""
        bias_type = model.actuator_biastype[owner]
        # An actuator with several controls has its bias once.
        is_first = np.diff(owner, prepend=-1) != 0
        has_bias = (bias_type == int(mujoco.mjtBias.mjBIAS_AFFINE)) & is_first
        self.gain = model.actuator_gainprm[owner, 0]
        self.offset, self.kp, self.kv = model.actuator_biasprm[owner, :3].T * has_bias
        self.kp, self.kv = -self.kp, -self.kv
        gain_type = model.actuator_gaintype[owner]
        is_affine = (
            (gain_type == int(mujoco.mjtGain.mjGAIN_FIXED))
            & (has_bias | (bias_type == int(mujoco.mjtBias.mjBIAS_NONE)))
            & np.isin(model.actuator_dyntype[owner], _PASSES_CTRL)
            & (layout.actuator_ctrlnum[owner] == 1)
            & (self.gain != 0)
        )
        # Where a PID or a DC motor takes a position, that is its first control.
        takes_position = is_first & (layout.actuator_ctrlspec[owner] & _POSITION_INPUT != 0)
        is_pid_position = takes_position & (gain_type == _PID) & (self.kp > 0)
        self.gain = np.where(is_pid_position, self.kp, self.gain)
        self.is_position_servo: Mask = (is_affine & (self.kp > 0)) | is_pid_position
        integrates = model.actuator_dyntype[owner] == int(mujoco.mjtDyn.mjDYN_INTEGRATOR)
        self.is_set_point: Mask = (
            self.is_position_servo
            | (takes_position & (gain_type == _DC_MOTOR))
            | ((gain_type == _ORIENTATION) & ~integrates)
        )
        """Whether the control says where to be, by the affine law or by another."""
        self.is_speed_servo: Mask = is_affine & (self.kp == 0) & (self.kv > 0)
        self.is_motor: Mask = is_affine & (self.kp == 0) & (self.kv == 0)
        self.integrates_force: Mask = integrates & (bias_type == int(mujoco.mjtBias.mjBIAS_NONE))
        """Whether the control is the rate of a force, so that zero keeps pushing."""
        self.integrates_position: Mask = integrates & (self.kp > 0)
        """Whether the control is the rate of a set point, so that zero holds."""
        self.is_on_joint: Mask = np.isin(model.actuator_trntype[owner], _ON_JOINT)
        self.is_enabled: Mask = (model.opt.disableactuator >> model.actuator_group[owner]) & 1 == 0
        self.is_enabled &= not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_ACTUATION)
        self.delay = float(layout.actuator_delay.max(initial=0.0))
        """The longest that a control waits in MuJoCo's history before it acts."""
        is_filtered = np.isin(model.actuator_dyntype[owner], _PASSES_CTRL[1:])
        self.lag: Array = model.actuator_dynprm[owner, 0] * is_filtered
        """The time constant of the filter between a control and its force."""

    @functools.cached_property
    def moment(self) -> Array:
        """The joint forces per unit of each actuator's force at qpos0, (nu, nv)."""
        moment: Array = self._moment_at(self.model.qpos0)[self.output]
        return moment

    @functools.cached_property
    def has_fixed_moment(self) -> bool:
        """Whether `moment` holds in every pose, as it does for joints and fixed tendons."""
        return np.array_equal(self._moment_elsewhere[self.output], self.moment)

    @functools.cached_property
    def driven(self) -> Mask:
        """The dofs on which some actuator pushes."""
        # Away from qpos0 too, where a lever arm may vanish by symmetry.
        pushes = abs(self._moment_elsewhere) + abs(self._moment_at(self.model.qpos0))
        driven: Mask = pushes.sum(0) > 0
        return driven

    @functools.cached_property
    def _moment_elsewhere(self) -> Array:
        qpos, model = self.model.qpos0.copy(), self.model
        mujoco.mj_integratePos(model, qpos, np.random.default_rng(0).normal(size=model.nv), 0.1)
        return self._moment_at(qpos)

    @functools.cached_property
    def of_robot(self) -> Mask:
        """The dofs of the kinematic trees that are driven. The others are loose objects'."""
        return np.isin(self.model.dof_treeid, self.model.dof_treeid[self.driven])

    @functools.cached_property
    def carrying(self) -> Mask:
        """The driven dofs, and those that lie between them and the world."""
        carrying = self.driven.copy()
        for dof in range(self.model.nv - 1, -1, -1):
            if carrying[dof] and (parent := self.model.dof_parentid[dof]) >= 0:
                carrying[parent] = True
        return carrying

    @functools.cached_property
    def force_range(self) -> Array:
        """The least and greatest force of each, (2, nu), its joint's own limit included."""
        model, joints = self.model, self.model.actuator_trnid[self.owner, 0]
        limited = model.actuator_forcelimited[self.owner, None]
        ends = np.where(limited, model.actuator_forcerange[self.owner], [-np.inf, np.inf])
        gear = model.actuator_gear[self.output, 0]
        for i in np.flatnonzero(self.is_on_joint & (gear != 0)):
            if model.jnt_actfrclimited[joints[i]]:
                ends[i] = np.clip(ends[i], *np.sort(model.jnt_actfrcrange[joints[i]] / gear[i]))
        return np.where(self.is_enabled, ends.T, 0.0)

    def resting_ctrl(self, data: mujoco.MjData) -> Array:
        """`data.ctrl`, with each position servo's set point moved to where it now is."""
        scratch = mujoco.MjData(self.model)
        scratch.qpos[:] = data.qpos
        with quiet_mujoco:
            mujoco.mj_fwdPosition(self.model, scratch)
        force = self.kp * scratch.actuator_length[self.output] - self.offset
        ctrl: Array = data.ctrl.copy()
        np.divide(force, self.gain, out=ctrl, where=self.is_position_servo)
        return ctrl

    def _moment_at(self, qpos: Array) -> Array:
        data = mujoco.MjData(self.model)
        data.qpos[:] = qpos
        with quiet_mujoco:
            mujoco.mj_fwdPosition(self.model, data)
        dense = np.zeros((len(data.actuator_force), self.model.nv))
        sparsity = data.moment_rownnz, data.moment_rowadr, data.moment_colind
        if dense.size:
            mujoco.mju_sparse2dense(dense, data.actuator_moment, *sparsity)
        return dense


def control_range(model: mujoco.MjModel) -> tuple[Array, Array]:
    """The controls that MuJoCo applies as they are; infinite where it clamps none."""
    clamps = not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_CLAMPCTRL)
    limited = (model.actuator_ctrllimited[:, None] != 0) & clamps
    low, high = np.where(limited, model.actuator_ctrlrange, [-np.inf, np.inf]).T
    return low, high
