"""A safety filter for MuJoCo robots, built on zero-order control barrier functions."""

from zocbf_mujoco import barriers
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.braking import brake_force, brake_velocity
from zocbf_mujoco.decision import Decision, Status
from zocbf_mujoco.errors import InputError, ZocbfError, ZocbfWarning
from zocbf_mujoco.filter import SafetyFilter
from zocbf_mujoco.recording import Recording, load_recording
from zocbf_mujoco.states import States

__all__ = [
    "Backup",
    "Decision",
    "InputError",
    "Recording",
    "SafetyFilter",
    "States",
    "Status",
    "ZocbfError",
    "ZocbfWarning",
    "barriers",
    "brake_force",
    "brake_velocity",
    "load_recording",
]
