"""The commented scenario that `zocbf init` writes for a model."""

import mujoco
import numpy as np

from zocbf_mujoco.backup.ready.motors import are_joint_motors
from zocbf_mujoco.barriers.joints import scalar_joints
from zocbf_mujoco.model.validation import require_actuator
from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.schema import FORMAT_VERSION
from zocbf_mujoco.utils.checks import Array

_PERIOD = 0.02

_HEAD = """\
# Run it with `zocbf run FILE`, and over many episodes with `zocbf verify FILE`.
format_version = {version}
model = {path}
duration = 5.0  # seconds

[start]
{start}

# A stand-in for the controller that you do not trust. For your own, write
# use = "my_controller.py:act", where act(model, data) returns the input.
[controller]
use = "random"
hold = 1.0  # seconds between new inputs
scale = {scale}  # the share of the input range that it uses

# Each barrier is >= 0 when safe. For your own, write use = "my_barriers.py:h",
# where h(x, u) gets a batch of states: x.qpos[:, 0], x.site("tip").xpos[:, 2].
{barriers}
[filter]
period = {period}  # seconds; a whole number of the model's steps
gamma = 0.2  # the share of h that may be lost in one period
lookahead = 3  # periods; more gives smoother inputs
{limits}{backup}
# Ranges that `zocbf verify` and `zocbf run --seed` draw from.
[randomize]
"parameters.mass" = [0.9, 1.1]
"""
_POSITION = """\
[barriers.joint_range]
use = "joint_position"  # within the ranges that the model states
joints = {joints}
"""
_SPEED = """\
[barriers.joint_speed]
use = "joint_speed"
joints = {joints}
limit = 5.0  # rad/s or m/s; a guess, since a model states no speed limit
"""
_FORCE = """\
[barriers.effort]
use = "actuator_force"  # no actuator drives a named hinge or slide, so this stands in
limit = {limit}
gamma = 1.0
"""
_BACKUP = """
# Only apply inputs after which the robot can still brake to rest.
[filter.backup]
use = "brake_force"
horizon = 2.0
time_constant = {time_constant}
rest_speed = 0.1
"""


def starter_scenario(model: mujoco.MjModel, path: str) -> str:
    """The commented TOML that `zocbf init` writes for `model`, whose file is at `path`."""
    require_actuator(model)
    period = float(f"{max(1, round(_PERIOD / model.opt.timestep)) * model.opt.timestep:.12g}")
    key = next((model.key(i) for i in range(model.nkey) if model.key(i).name), None)
    low, high = _limits(model)
    limits = ""
    if not model.actuator_ctrllimited.all():
        limits = (
            "# Some actuators have no ctrlrange. Their limits here are guesses: check them.\n"
            f"limits.low = {toml_value(low.tolist())}\nlimits.high = {toml_value(high.tolist())}\n"
        )
    can_brake = model.nu == model.nv and are_joint_motors(model)
    return _HEAD.format(
        version=FORMAT_VERSION,
        path=toml_value(path),
        start=f"keyframe = {toml_value(key.name)}"
        if key
        else f"qpos = {toml_value(model.qpos0.tolist())}",
        scale=1.0 if can_brake else 0.5,
        barriers=_barriers(model, key.qpos if key else model.qpos0, np.maximum(-low, high).max()),
        period=period,
        limits=limits,
        backup=_BACKUP.format(time_constant=2 * period) if can_brake else "",
    )


def _driven_joint(model: mujoco.MjModel, actuator: int) -> int | None:
    joint = int(model.actuator_trnid[actuator, 0])
    on_joint = model.actuator_trntype[actuator] == int(mujoco.mjtTrn.mjTRN_JOINT)
    return joint if on_joint and joint in scalar_joints(model, None) else None


def _barriers(model: mujoco.MjModel, qpos: Array, most_input: float) -> str:
    driven = {_driven_joint(model, i) for i in range(len(model.actuator_trnid))}
    joints = [j for j in map(model.joint, range(model.njnt)) if j.id in driven and j.name]
    if not joints:
        return _FORCE.format(
            limit=float(0.8 * most_input * abs(model.actuator_gainprm[:, 0]).max())
        )
    limited = [joint for joint in joints if joint.limited[0]]
    inside = [j.name for j in limited if j.range[0] < qpos[j.qposadr[0]] < j.range[1]]
    parts = [_POSITION.format(joints=toml_value(inside))] if inside else []
    if outside := [joint.name for joint in limited if joint.name not in inside]:
        parts.append(
            f"# No range barrier, as they start at or past a limit: {toml_value(outside)}\n"
        )
    return "\n".join([*parts, _SPEED.format(joints=toml_value([joint.name for joint in joints]))])


def _limits(model: mujoco.MjModel) -> Array:
    """(2, nu): each control's own range, or a guess from its joint's range or its force range."""
    ranges = np.where(model.actuator_ctrllimited[:, None], model.actuator_ctrlrange, [-1.0, 1.0])
    for i, control in enumerate(model.actuator_ctrladr):  # type: ignore[attr-defined, unused-ignore]
        if not 0 <= control < model.nu or model.actuator_ctrllimited[control]:
            continue
        joint, gain = _driven_joint(model, i), model.actuator_gainprm[i, 0]
        if model.actuator_biasprm[i, 1] < 0 and joint is not None:
            ends = model.jnt_range[joint] if model.jnt_limited[joint] else np.array([-np.pi, np.pi])
            ranges[control] = np.sort(ends * model.actuator_gear[i, 0])
        elif gain and not model.actuator_biasprm[i].any():
            if model.actuator_forcelimited[i]:
                ranges[control] = np.sort(model.actuator_forcerange[i] / gain)
            elif joint is not None and model.jnt_actfrclimited[joint]:
                ranges[control] = np.sort(
                    model.jnt_actfrcrange[joint] / gain / model.actuator_gear[i, 0]
                )
    limits: Array = ranges.T
    return limits
