"""A safety filter for MuJoCo robots, built on zero-order control barrier functions."""

import importlib
from typing import TYPE_CHECKING, Any

from zocbf_mujoco import barriers
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.braking import brake_force, brake_velocity, hold_position
from zocbf_mujoco.backup.ready.hold import hold_station
from zocbf_mujoco.backup.ready.stabilize import stabilize
from zocbf_mujoco.calibration.estimates import Estimate, estimate_delta, estimate_margin
from zocbf_mujoco.controllers.cartesian import cartesian_controller
from zocbf_mujoco.controllers.inner import InnerController
from zocbf_mujoco.controllers.onnx import onnx_policy
from zocbf_mujoco.errors import InputError, ZocbfError, ZocbfWarning
from zocbf_mujoco.filter.decision import Decision, Status
from zocbf_mujoco.filter.safety_filter import SafetyFilter
from zocbf_mujoco.model.states import States
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.uncertainty.ensemble import Ensemble
from zocbf_mujoco.uncertainty.margin import Margin

if TYPE_CHECKING:
    from zocbf_mujoco.calibration.run import calibrate
    from zocbf_mujoco.episodes.recording import Recording, load_recording
    from zocbf_mujoco.verification.batch import verify

# These bring in libraries that a control loop has no use for.
_ON_FIRST_USE = {
    "Recording": "episodes.recording",
    "calibrate": "calibration.run",
    "load_recording": "episodes.recording",
    "verify": "verification.batch",
}

__all__ = [
    "Backup",
    "Decision",
    "DiscreteSystem",
    "Ensemble",
    "Estimate",
    "InnerController",
    "InputError",
    "Margin",
    "Recording",
    "SafetyFilter",
    "States",
    "Status",
    "System",
    "ZocbfError",
    "ZocbfWarning",
    "barriers",
    "brake_force",
    "brake_velocity",
    "calibrate",
    "cartesian_controller",
    "estimate_delta",
    "estimate_margin",
    "hold_position",
    "hold_station",
    "load_recording",
    "onnx_policy",
    "stabilize",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
