"""Models that span what is not known of the plant: masses, friction and actuator gains."""

import copy
import itertools
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils import checks


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    """Ranges (low, high) of factors on the model. Every member must meet every condition.

    The members are the corners of the ranges: 2, 4 or 8 models. A plant between the corners is
    covered only as far as the worst case lies at a corner.
    """

    mass: tuple[float, float] = (1.0, 1.0)
    """On every body's mass and inertia."""
    friction: tuple[float, float] = (1.0, 1.0)
    """On the sliding friction of contacts, and the dry friction of joints and tendons."""
    gain: tuple[float, float] = (1.0, 1.0)
    """On every actuator's gain, and on a servo's bias with it."""

    def __post_init__(self) -> None:
        for name, ends in vars(self).items():
            low, high = checks.vector(f"the ensemble's {name}", ends, 2)
            if not 0 < low <= high:
                raise InputError(f"the ensemble's {name} must be factors 0 < low <= high: {ends}.")


def members(ensemble: Ensemble | None) -> list[dict[str, float]]:
    """Each member's factors."""
    if ensemble is None:
        return [{}]
    if not isinstance(ensemble, Ensemble):
        raise InputError(f"ensemble must be a zocbf.Ensemble, got {ensemble!r}.")
    ends = {name: sorted(set(map(float, pair))) for name, pair in vars(ensemble).items()}
    return [dict(zip(ends, corner, strict=True)) for corner in itertools.product(*ends.values())]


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
