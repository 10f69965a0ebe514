"""What the filter needs of a model, and of the data that is passed with it."""

import copy
import ctypes
import weakref
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.edits import EditWatch
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.arrays import all_finite, least
from zocbf_mujoco.utils.checks import Array

MOST_SUBSTEPS = 10_000

_HOOKS = "control passive sensor contactfilter act_dyn act_gain act_bias"
_CALLBACKS = [(name, getattr(mujoco, f"get_mjcb_{name}")) for name in _HOOKS.split()]
_SIZES = "nq nv nu na nbody ngeom nsite nmocap nsensordata neq nuserdata npluginstate nhistory"
_TYPED_DIGITS = 1e-5
"""A timestep such as 1/240 s is typed to five or six digits."""
_SHORTEST_QUATERNION = 1e-6
_AS_UNPICKLED: weakref.WeakKeyDictionary[mujoco.MjModel, EditWatch] = weakref.WeakKeyDictionary()
"""Each unpickled model before any edit. It outlives the filter's parts, which an edit replaces."""
PUSHED: weakref.WeakSet[Fields] = weakref.WeakSet()
"""The layouts that have met an `xfrc_applied`. Rollouts on any other need not record it."""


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
    if abs(ratio - steps) > _TYPED_DIGITS * steps:
        raise InputError(
            f"period {period:g} s is not a whole number of the model's {timestep:g} s steps. "
            f"Use {steps * timestep:.9g}, or change the timestep."
        )
    return steps


def require_actuator(model: mujoco.MjModel) -> None:
    """Raise if the model has no input."""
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


def unwrapped(value: Any) -> Any:
    """The MjModel or MjData inside a wrapper such as dm_control's; anything else as it is."""
    inner = getattr(value, "ptr", None)
    return inner if isinstance(inner, mujoco.MjModel | mujoco.MjData) else value


def type_name(value: object) -> str:
    """With its module, since wrappers borrow MuJoCo's class names."""
    return f"{type(value).__module__}.{type(value).__name__}".removeprefix("builtins.")


class StateCheck:
    """Refuses a state that MuJoCo would silently replace with a harmless one."""

    def __init__(self, fields: Fields) -> None:
        """For integration states that are laid out as `fields` says."""
        model, self._fields, self._columns = fields.model, fields, fields.columns
        free = model.jnt_qposadr[model.jnt_type == int(mujoco.mjtJoint.mjJNT_FREE)] + 3
        balls = model.jnt_qposadr[model.jnt_type == int(mujoco.mjtJoint.mjJNT_BALL)]
        joints = self._columns["qpos"].start + np.concatenate([free, balls])
        mocaps = self._columns["mocap_quat"].start + 4 * np.arange(model.nmocap)
        self._quaternions = np.concatenate([joints, mocaps])[:, None] + np.arange(4)

    def __call__(self, state: Array) -> None:
        """Raise if an entry is not finite, or a quaternion is all zeros. Notes any push."""
        if np.count_nonzero(state[self._columns["xfrc_applied"]]):
            PUSHED.add(self._fields)
        if not all_finite(state):
            for name, columns in self._columns.items():
                # The next input overwrites ctrl.
                if name != "ctrl":
                    checks.vector(f"data.{name}", state[columns], columns.stop - columns.start)
        if not self._quaternions.size:
            return
        lengths = abs(state[self._quaternions]).sum(axis=1)
        if least(lengths) < _SHORTEST_QUATERNION:
            first = self._quaternions[lengths.argmin(), 0]
            name = "qpos" if first < self._columns["qpos"].stop else "mocap_quat"
            raise InputError(
                f"the quaternion at entry {first - self._columns[name].start} of data.{name} is "
                "all zeros, which is no attitude. Pass a measured one; upright is (1, 0, 0, 0)."
            )


class SourceModel:
    """The user's model: notices edits to it, and data that belongs to another."""

    def __init__(self, model: mujoco.MjModel, *, expects_differences: bool) -> None:
        """With `expects_differences`, data of a model with other parameters is no surprise."""
        self._watch = EditWatch(model)
        # A model that was read from bytes has no signature.
        if not model.signature and model not in _AS_UNPICKLED:
            _AS_UNPICKLED[model] = EditWatch(copy.copy(model))
        self._expects_differences = expects_differences
        self._other: EditWatch | None = None
        """On the copy of the model that the last data belonged to, if it did."""

    def was_edited(self) -> bool:
        """Whether the model differs from what it was when it was copied."""
        return self._watch.was_edited()

    def require_own(self, data: Any) -> None:
        """Raise if `data` is no MjData of this model, or of one laid out like it."""
        if not isinstance(data, mujoco.MjData):
            raise InputError(f"data must be a mujoco.MjData, got {type_name(data)}.")
        model, other, known = self._watch.model, data.model, self._other
        if other is model:
            return
        if known and other is known.model and (self._expects_differences or not known.was_edited()):
            return
        for size in _SIZES.split():
            theirs, ours = getattr(other, size), getattr(model, size)
            if theirs != ours:
                raise _foreign(f"its {size} is {theirs}, not {ours}")
        if other.names != model.names:
            raise _foreign("its objects have other names")
        watch, unpickled = EditWatch(other), _AS_UNPICKLED.get(model)
        if unpickled and not other.signature and watch.began_as(unpickled):
            # Unpickled data has a private copy of its model, which edits to the model never reach.
            self._other = watch
            return
        if other.opt.timestep != model.opt.timestep:
            raise _foreign(f"its timestep is {other.opt.timestep:g}, not {model.opt.timestep:g}")
        self._other = watch
        if not self._expects_differences and not watch.began_as(self._watch):
            self._expects_differences = True
            warn(
                "data belongs to a copy of the filter's model with other parameters, so the plant "
                "will not do exactly what was checked. Cover the difference with an ensemble, or "
                "call safety.reload_model(data.model)."
            )


def _foreign(difference: str) -> InputError:
    return InputError(
        f"data belongs to another model: {difference}. Pass an MjData of the filter's model."
    )
