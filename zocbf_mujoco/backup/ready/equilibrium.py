"""A robot's equilibrium near a pose, and its linear dynamics there."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import mujoco
import numpy as np

from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.utils.checks import Array, Mask

_POSE_WEIGHT, _INPUT_WEIGHT = 1e-1, 1e-3
"""Beside an acceleration of 1: a change of 1 rad or m in the pose, and of half an input's range."""
_POSE_STEP = 0.01
"""Longer steps would lift a foot, and with it all sign of the ground."""
_TRIM_STEPS = 100
_CONVERGED = 1e-6
"""The second pass weighs pose and input this much less, so that they leave no acceleration."""
_PROBE = 1e-6


class Equilibrium(NamedTuple):
    """A state and an input at which the robot stays."""

    qpos: Array
    act: Array
    u: Array
    residual: float
    """The largest acceleration that is left, in m/s² or rad/s²."""


class Simulation:
    """A copy of the model, driven by the filter's inputs."""

    def __init__(self, model: mujoco.MjModel, to_ctrl: Callable[[Array], Array]) -> None:
        self.model: Any = copy.copy(model)
        # What waits in a delay is no part of the state that a policy can see.
        self.model.actuator_delay[:] = 0
        # Dry friction is a small force, which a linearization would take for a huge damping.
        self.model.dof_frictionloss[:] = self.model.tendon_frictionloss[:] = 0
        self._data, self._to_ctrl = mujoco.MjData(self.model), to_ctrl

    def equilibrium(self, qpos: Array, dofs: Mask, low: Array, high: Array) -> Equilibrium:
        """The one nearest to `qpos` and to the middle of the inputs. Only `dofs` may move."""
        from scipy.optimize import least_squares

        model, moving = self.model, int(dofs.sum())
        middle, half = (low + high) / 2, (high - low) / 2

        def unpacked(guess: Array) -> tuple[Array, Array, Array]:
            shift, act, share = np.split(guess, [moving, moving + model.na])
            step = np.zeros(model.nv)
            step[dofs] = shift
            return self._moved(qpos, step), act, middle + half * share

        def residuals(guess: Array, prior: Array, weights: Array) -> Array:
            data = self._load(*unpacked(guess), np.zeros(model.nv))
            mujoco.mj_forward(model, data)
            # The force that is lacking is smoother than the acceleration, which contacts resist.
            supplied, data.qacc[:] = data.qfrc_actuator.copy(), 0
            mujoco.mj_inverse(model, data)
            lacking = (data.qfrc_inverse - supplied) / model.dof_M0
            return np.concatenate([lacking[dofs], data.act_dot, weights * (guess - prior)])

        sizes = [moving, model.na, len(low)]
        weights = np.repeat([_POSE_WEIGHT, _INPUT_WEIGHT, _INPUT_WEIGHT], sizes)
        bound, guess = np.repeat([np.inf, np.inf, 1.0], sizes), np.zeros(sum(sizes))
        with quiet_mujoco:
            for own in (weights, weights * _CONVERGED):
                found = least_squares(
                    residuals,
                    guess,
                    bounds=(-bound, bound),
                    args=(guess, own),
                    x_scale=np.repeat([_POSE_STEP, 1.0, 1.0], sizes),
                    max_nfev=_TRIM_STEPS,
                )
                guess = found.x
            data = self._load(*unpacked(guess), np.zeros(model.nv))
            mujoco.mj_forward(model, data)
        return Equilibrium(*unpacked(guess), float(abs(data.qacc[dofs]).max()))

    def linearized(self, at: Equilibrium, steps: int, half: Array) -> tuple[Array, Array]:
        """A and B over `steps` physics steps, for (δqpos, qvel, δact) and δu in units of `half`.

        These are central differences, as `mjd_transitionFD` takes them. That one refuses RK4,
        and knows nothing of `to_ctrl`.
        """
        model = self.model
        sizes = np.cumsum([model.nv, model.nv, model.na])

        def after(change: Array) -> Array:
            shift, qvel, act, share = np.split(change, sizes)
            data = self._load(self._moved(at.qpos, shift), at.act + act, at.u + half * share, qvel)
            mujoco.mj_step(model, data, steps)
            moved = np.empty(model.nv)
            mujoco.mj_differentiatePos(model, moved, 1.0, at.qpos, data.qpos)
            return np.concatenate([moved, data.qvel, data.act])

        with quiet_mujoco:
            probes = _PROBE * np.eye(sizes[-1] + len(half))
            slopes = np.column_stack([after(each) - after(-each) for each in probes]) / (2 * _PROBE)
        return slopes[:, : sizes[-1]], slopes[:, sizes[-1] :]

    def is_in_contact(self, at: Equilibrium, dofs: Mask) -> bool:
        """Whether some contact bears on `dofs` there."""
        model, data = self.model, self._load(at.qpos, at.act, at.u, np.zeros(self.model.nv))
        mujoco.mj_fwdPosition(model, data)
        geoms = data.contact.geom
        trees = model.body_treeid[model.geom_bodyid[geoms[geoms >= 0]]]
        return bool(np.isin(trees, model.dof_treeid[dofs]).any())

    def airborne(self) -> "Simulation":
        """The same with no contact."""
        other = Simulation(self.model, self._to_ctrl)
        other.model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        return other

    def _moved(self, qpos: Array, step: Array) -> Array:
        moved = qpos.copy()
        mujoco.mj_integratePos(self.model, moved, step, 1.0)
        return moved

    def _load(self, qpos: Array, act: Array, u: Array, qvel: Array) -> mujoco.MjData:
        data = self._data
        mujoco.mj_resetData(self.model, data)
        data.qpos[:], data.qvel[:], data.act[:] = qpos, qvel, act
        data.ctrl[:] = self._to_ctrl(u)
        return data
