"""What a calibration found, whether from episodes or from logs."""

from typing import Any, NamedTuple

from zocbf_mujoco.calibration.margins import Errors
from zocbf_mujoco.uncertainty.margin import Margin


class Finding(NamedTuple):
    """The margins, the errors behind them, and what may be claimed."""

    margins: dict[str, Margin]
    samples: list[Errors]
    unit: str
    """What one of the `samples` is: an "episode" or a "window"."""
    horizon: float
    """The most seconds ahead at which errors were measured."""
    meaning: str
    """What the coverage means, in words."""
    warnings: list[str]
    facts: dict[str, Any]
    """Further entries for the summary."""
