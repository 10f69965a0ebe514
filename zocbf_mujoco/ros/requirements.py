"""What a scenario needs before it can guard a real robot."""

import copy

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.model.fields import label_of
from zocbf_mujoco.ros.wiring import Wiring
from zocbf_mujoco.scenario.world import World

_NUDGE = 0.3
"""In metres or radians: how far a joint is moved to see whether a barrier reads it."""
_BEARING = 0.05
"""Through the centre of mass, every joint changes some h a little. This share counts."""


def require_fit(world: World, wiring: Wiring) -> None:
    """Refuse a scenario that the node could not keep safe."""
    settings = world.settings
    if settings.filter.backup is None or not settings.filter.backup.enabled:
        raise InputError(
            "zocbf ros needs a [filter.backup], since that is how it stops the robot when data "
            "fails. Add one; `zocbf init` suggests one for a model."
        )
    for body in settings.plant.motions:
        raise InputError(
            f"{body!r} moves, and no topic tells the node where it is. Remove plant.motions if it "
            "stands still, or sense it with a point_cloud barrier."
        )
    if wiring.clouds and not wiring.scan:
        raise InputError(
            f"nothing feeds the barrier {next(iter(wiring.clouds))!r}. Add [ros.scan], with the "
            "site or body of the scanner."
        )
    if wiring.scan and not wiring.clouds:
        raise InputError('[ros.scan] feeds no barrier. Add one with use = "point_cloud".')


@np.errstate(all="ignore")
def needed_joints(parts: Parts, wiring: Wiring, start: mujoco.MjData) -> list[int]:
    """Those that are driven, that carry a driven one, or that a barrier reads."""
    model, middle = start.model, (parts.inputs.low + parts.inputs.high) / 2
    assert parts.actuators is not None

    def h(nudged: int) -> np.ndarray:
        data, direction = copy.copy(start), 1.0 * (model.dof_jntid == nudged)
        mujoco.mj_integratePos(model, data.qpos, direction, _NUDGE)
        data.qvel += _NUDGE * direction
        return parts.evaluator(parts.predictor.load(data), middle).now

    carries, still = parts.actuators.carrying[model.jnt_dofadr], h(-1)
    needed = [
        joint
        for joint in range(model.njnt)
        if carries[joint] or not np.allclose(h(joint), still, _BEARING, 1e-9, equal_nan=True)
    ]
    parts.memory.reset()
    for joint in sorted(set(needed) - {wiring.base, *wiring.joints.values()}):
        raise InputError(
            f"the node needs {label_of(model, 'joint', joint)}, and no topic can give it. "
            "joint_states holds hinges and slides that have a name, and odom one free base."
        )
    return needed
