"""A model with its masses, friction and actuator gains scaled."""

import copy
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError

_SCALABLE_GAINS = (int(mujoco.mjtGain.mjGAIN_FIXED), int(mujoco.mjtGain.mjGAIN_AFFINE))


def _scaled_fields(
    model: mujoco.MjModel, mass: float = 1.0, friction: float = 1.0, gain: float = 1.0
) -> dict[str, Any]:
    """The MjModel fields that these factors change, with their new values."""
    fields: dict[str, Any] = {}
    if mass != 1:
        fields["body_mass"] = model.body_mass * mass
        fields["body_inertia"] = model.body_inertia * mass
    if friction != 1:
        fields["geom_friction"] = model.geom_friction * [friction, 1, 1]
        fields["pair_friction"] = model.pair_friction * [friction, friction, 1, 1, 1]
        fields["flex_friction"] = model.flex_friction * [friction, 1, 1]
        fields["dof_frictionloss"] = model.dof_frictionloss * friction
        fields["tendon_frictionloss"] = model.tendon_frictionloss * friction
    if gain != 1:
        if not np.isin(model.actuator_gaintype, _SCALABLE_GAINS).all():
            raise InputError("gain scales only actuators with a fixed or affine gain. Leave it 1.")
        # A servo's bias scales with its gain, so that it keeps its set point.
        fields["actuator_gainprm"] = model.actuator_gainprm * gain
        fields["actuator_biasprm"] = model.actuator_biasprm * gain
    return fields


def scaled(model: mujoco.MjModel, **factors: float) -> mujoco.MjModel:
    """A copy of `model` with the factors applied; `model` itself if they are all 1."""
    fields = _scaled_fields(model, **factors)
    if not fields:
        return model
    changed = copy.copy(model)
    for name, values in fields.items():
        getattr(changed, name)[:] = values
    changed.opt.o_friction[:2] *= factors.get("friction", 1.0)
    mujoco.mj_setConst(changed, mujoco.MjData(changed))
    return changed
