"""What the filter needs of a model, and of the data that is passed with it."""

import ctypes
import warnings
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError, ZocbfWarning

MOST_SUBSTEPS = 10_000

_HOOKS = "control passive sensor contactfilter act_dyn act_gain act_bias"
_CALLBACKS = [(name, getattr(mujoco, f"get_mjcb_{name}")) for name in _HOOKS.split()]
_SIZES = "nq nv nu na nbody ngeom nsite nmocap nsensordata neq nuserdata npluginstate nhistory"
# Small enough to compare on every call, and what domain randomization usually writes.
_WATCHED = (
    "body_mass body_inertia body_ipos body_pos body_quat geom_size geom_pos geom_friction site_pos "
    "dof_damping dof_armature dof_frictionloss jnt_stiffness jnt_range actuator_gainprm "
    "actuator_biasprm actuator_gear actuator_forcerange actuator_ctrlrange"
)


def substeps(model: mujoco.MjModel, period: float) -> int:
    """How many physics steps make up `period`."""
    timestep = model.opt.timestep
    ratio = period / timestep
    if ratio > MOST_SUBSTEPS:
        raise InputError(
            f"period {period:g} s is {ratio:,.0f} physics steps; the limit is {MOST_SUBSTEPS:,}. "
            "Shorten the period or lengthen the model's timestep."
        )
    steps = max(1, round(ratio))
    if abs(ratio - steps) > 1e-6:
        raise InputError(
            f"period {period:g} s is not a whole number of the model's {timestep:g} s steps. "
            f"Use {steps * timestep:g}, or change the timestep."
        )
    return steps


def require_actuator(model: mujoco.MjModel) -> None:
    if not model.nu:
        raise InputError("the model has no actuator, so there is no input to filter. Add one.")


def control_limits(model: mujoco.MjModel) -> tuple[Array, Array]:
    """The model's `ctrlrange`, if every actuator has one."""
    require_actuator(model)
    unlimited = np.flatnonzero(model.actuator_ctrllimited == 0)
    if unlimited.size:
        starts = model.actuator_ctrladr  # type: ignore[attr-defined, unused-ignore]
        owners = np.unique(np.searchsorted(starts, unlimited, side="right") - 1)
        names = ", ".join(model.actuator(int(i)).name or f"#{i}" for i in owners)
        raise InputError(
            f"these actuators have no limits: {names}. Give them a ctrlrange in the model, "
            "or set limits=(low, high)."
        )
    return model.actuator_ctrlrange[:, 0].copy(), model.actuator_ctrlrange[:, 1].copy()


def refuse_python_callbacks() -> None:
    """Raise if a physics callback is a Python function, which native threads cannot run."""
    for name, installed in _CALLBACKS:
        callback = installed()
        if callback is not None and not isinstance(callback, ctypes._CFuncPtr):  # type: ignore[attr-defined, unused-ignore]
            raise InputError(
                f"a Python function is installed as mjcb_{name}, and rollouts cannot run it. "
                f"Remove it with mujoco.set_mjcb_{name}(None), or write it in C."
            ) from None


class SourceModel:
    """The user's model: notices edits to it, and data that belongs to another."""

    def __init__(self, model: mujoco.MjModel, *, expects_differences: bool) -> None:
        self._model = self._accepted = model
        self._expects_differences = expects_differences
        self._option = model.opt
        self._watched = _watched(model)
        self._parameters = b"".join(self._watched)
        self._timestep = model.opt.timestep

    def was_edited(self) -> bool:
        return (
            b"".join(self._watched) != self._parameters or self._option.timestep != self._timestep
        )

    def require_own(self, data: Any) -> None:
        if not isinstance(data, mujoco.MjData):
            raise InputError(f"data must be a mujoco.MjData, got {type(data).__name__}.")
        other = data.model
        if other is self._accepted or other is self._model:
            return
        for size in _SIZES.split():
            theirs, ours = getattr(other, size), getattr(self._model, size)
            if theirs != ours:
                raise _foreign(f"its {size} is {theirs}, not {ours}")
        if other.names != self._model.names:
            raise _foreign("its objects have other names")
        if other.opt.timestep != self._timestep:
            raise _foreign(f"its timestep is {other.opt.timestep:g}, not {self._timestep:g}")
        if not self._expects_differences and b"".join(_watched(other)) != self._parameters:
            warnings.warn(
                "data belongs to a copy of the filter's model with other parameters, so the plant "
                "will not do exactly what was checked. Cover the difference with an ensemble.",
                ZocbfWarning,
                stacklevel=6,
            )
        self._accepted = other


def _watched(model: mujoco.MjModel) -> list[Any]:
    arrays = [getattr(model, name) for name in _WATCHED.split()] + [model.opt.gravity]
    return [memoryview(array) for array in arrays if array.size]


def _foreign(difference: str) -> InputError:
    return InputError(
        f"data belongs to another model: {difference}. Pass an MjData of the filter's model."
    )
