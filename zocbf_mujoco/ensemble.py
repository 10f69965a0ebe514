"""Models that span what is not known of the plant."""

import itertools
from dataclasses import dataclass

from zocbf_mujoco import checks
from zocbf_mujoco.errors import InputError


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
