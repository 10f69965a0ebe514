"""The arguments of a filter, and the defaults that depend on the model or the machine."""

import os
from dataclasses import dataclass
from typing import Any

import mujoco

from zocbf_mujoco import checks
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.inputs import input_box
from zocbf_mujoco.predictors import model_checks
from zocbf_mujoco.systems import DiscreteSystem, System

_MOST_THREADS = 256
_DEFAULT_THREADS = 8


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `SafetyFilter`, as they were given."""

    model: Any
    barriers: Any
    period: Any
    gamma: Any
    delta: Any
    limits: Any
    rate_limits: Any
    weights: Any
    to_ctrl: Any
    intersample: Any
    lookahead: Any
    backup: Any
    margin: Any
    ensemble: Any
    delay: Any
    method: Any
    selector: Any
    dtype: Any
    threads: Any
    seed: Any
    max_rollouts: Any
    deadline: Any


def input_limits(model: Any, limits: Any, to_ctrl: Any) -> tuple[Array, Array]:
    """The input box: `limits`, or by default the model's own."""
    if not isinstance(model, mujoco.MjModel | System | DiscreteSystem):
        raise InputError(
            f"model must be a mujoco.MjModel, a System or a DiscreteSystem, got "
            f"{type(model).__name__}. Load a file with mujoco.MjModel.from_xml_path."
        )
    if to_ctrl is not None:
        checks.function("to_ctrl", to_ctrl, "of a batch of inputs")
    if to_ctrl is not None or not isinstance(model, mujoco.MjModel):
        if limits is None:
            who = "a system" if to_ctrl is None else "to_ctrl"
            raise InputError(f"{who} needs limits=(low, high), with one entry for each input.")
        return input_box(limits, None)
    if limits is None or not model.nu:
        return model_checks.control_limits(model)
    return input_box(limits, model.nu)


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(threads: Any) -> int:
    if threads is None:
        return min(_available_cores(), _DEFAULT_THREADS)
    return checks.count("threads", threads, 1, _MOST_THREADS)
