"""Advances a simulated plant by one period, exactly as the filter's rollouts do."""

from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.model.validation import type_name
from zocbf_mujoco.predictors.dynamics import Equations
from zocbf_mujoco.predictors.runge_kutta import in_substeps
from zocbf_mujoco.utils.checks import Array


def advance(parts: Parts, data: Any, u: Array) -> None:
    """Apply the input `u`, (m,), for one period to `data`: an `MjData` or a state vector."""
    if isinstance(parts.dynamics, Equations):
        _advance_equations(parts, data, u)
        return
    parts.dynamics.source.source.require_own(data)
    if parts.closed_loop is not None:
        parts.closed_loop.loop.advance(data, u)
    else:
        data.ctrl[:] = parts.controls.of(u)
        mujoco.mj_step(data.model, data, nstep=parts.substeps)


def _advance_equations(parts: Parts, state: Any, u: Array) -> None:
    if not (isinstance(state, np.ndarray) and state.dtype.kind == "f" and state.flags.writeable):
        raise InputError(
            "step changes a system's state in place, so it needs a writable NumPy array of "
            f"floats, got {type_name(state)}."
        )
    start = parts.predictor.load(state)[None]
    state[...] = in_substeps(parts.dynamics, parts.period, parts.substeps)(start, u[None])[0, -1]
