"""The arguments of a filter, and the defaults that depend on the model or the machine."""

import copy
import os
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.barriers.barrier_set import Barriers
from zocbf_mujoco.condition.inequality import Allowance, Delta, Gamma
from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.inputs import Limits, ToCtrl, input_box
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.uncertainty.ensemble import Ensemble
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

Model = mujoco.MjModel | System | DiscreteSystem
_MOST_THREADS = 256
_DEFAULT_THREADS = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `SafetyFilter`, as they were given."""

    model: Model
    barriers: Barriers
    period: float
    gamma: Gamma
    delta: Delta
    limits: Limits | None
    rate_limits: ArrayLike | None
    weights: ArrayLike | None
    to_ctrl: ToCtrl | None
    inner: InnerController | None = None
    intersample: bool
    lookahead: int
    backup: Backup | None
    margin: Allowance
    ensemble: Ensemble | None
    delay: int
    method: str
    selector: str | None
    dtype: DTypeLike
    threads: int | None
    seed: int
    max_rollouts: int | None
    deadline: float | None

    def __post_init__(self) -> None:
        # The filter is rebuilt from these after a model edit, when the caller may have reused them.
        for name, value in vars(self).items():
            if isinstance(value, dict | list | tuple | np.ndarray):
                vars(self)[name] = copy.deepcopy(value) if name == "limits" else copy.copy(value)


def input_limits(model: Any, limits: Any, to_ctrl: Any, inner: Any = None) -> tuple[Array, Array]:
    """The input box: `limits` as far as the model applies them, or by default the model's own."""
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a mujoco.MjModel, a System or a DiscreteSystem, got "
            f"{validation.type_name(model)}. Load a file with mujoco.MjModel.from_xml_path."
        )
    if inner is not None:
        return _command_limits(model, limits, to_ctrl)
    if to_ctrl is not None:
        checks.function("to_ctrl", to_ctrl, "of a batch of inputs")
    if to_ctrl is not None or not isinstance(model, mujoco.MjModel):
        if limits is None:
            who = "a system" if to_ctrl is None else "to_ctrl"
            raise InputError(f"{who} needs limits=(low, high), with one entry for each input.")
        return input_box(limits, None)
    if limits is None or not model.nu:
        return validation.control_limits(model)
    return overlap(input_box(limits, model.nu), control_range(model), "the model's ctrlrange")


def _command_limits(model: Model, limits: Any, to_ctrl: Any) -> tuple[Array, Array]:
    if not isinstance(model, mujoco.MjModel):
        raise InputError(
            "an inner controller needs a MuJoCo model. For a system, write the controller into "
            "its equations, with the memory among the states."
        )
    if to_ctrl is not None:
        raise InputError(
            "inner and to_ctrl both turn inputs into controls. Remove to_ctrl, and call it inside "
            "the inner controller."
        )
    if limits is None:
        raise InputError(
            "an inner controller needs limits=(low, high), with one entry for each command."
        )
    validation.require_actuator(model)
    return input_box(limits, None)


def overlap(box: tuple[Array, Array], other: tuple[Array, Array], name: str) -> tuple[Array, Array]:
    """The part of `box` that lies inside the `other`, which has that `name`."""
    low, high = np.maximum(box[0], other[0]), np.minimum(box[1], other[1])
    for i in np.flatnonzero(low > high):
        raise InputError(
            f"the limits of input {i}, {box[0][i]:g} to {box[1][i]:g}, lie outside {name}, "
            f"{other[0][i]:g} to {other[1][i]:g}. Change one of the two."
        )
    return low, high


def thread_count(threads: int | None) -> int:
    """`threads`, checked; by default the available cores."""
    if threads is not None:
        return checks.count("threads", threads, 1, _MOST_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _DEFAULT_THREADS)
