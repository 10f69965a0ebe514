"""The commented TOML of a starter scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zocbf_mujoco.scenario.keys import toml_value
from zocbf_mujoco.scenario.schema import FORMAT_VERSION
from zocbf_mujoco.starter.choices import Choice
from zocbf_mujoco.utils.checks import Array

_TEXT = """\
# Run it with `zocbf run FILE`, and over many episodes with `zocbf verify FILE`.
format_version = {version}
model = {path}
duration = 5.0  # seconds
{floor}
[start]
{start}
# A stand-in for the controller that you do not trust. For your own, write
# use = "my_controller.py:act", where act(model, data) returns the input.
[controller]
use = "random"
hold = 1.0  # seconds between new inputs
scale = 1.0  # the share of the input range that it uses

# Each barrier is >= 0 when safe. For your own, write use = "my_barriers.py:h",
# where h(x, u) gets a batch of states: x.qpos[:, 0], x.site("tip").xpos[:, 2].
{barriers}
[filter]
period = {period}  # seconds; a whole number of the model's steps
{tuning}{limits}{backup}
# Ranges that `zocbf verify` and `zocbf run --seed` draw from.
[randomize]
"parameters.mass" = [0.9, 1.1]
"""
_WITHOUT_BACKUP = """\
gamma = 0.2  # the share of h that may be lost in one period
lookahead = 3  # periods; more gives smoother inputs
max_rollouts = {rollouts}  # more finds closer inputs, and takes longer
"""
_WITH_BACKUP = """\
gamma = {gamma}  # the share of h that may be lost in one period
max_rollouts = {rollouts}  # more finds closer inputs, and takes longer
"""
_PLAN_CHECKS = 3
"""The proposal's, then one round of two."""
_ROLLOUTS, _ROLLOUTS_PER_INPUT = 8, 3
"""Enough for two fits and their steps. With a backup, a search that fails costs only closeness."""
_UNAIDED = 64


@dataclass(frozen=True)
class Draft:
    """All that differs between starter scenarios."""

    path: str
    period: float
    inputs: int
    floor: float | None
    start: dict[str, Any]
    barriers: dict[str, Choice]
    limits: Array | None
    backup: Choice | None = None

    def text(self) -> str:
        """The scenario file."""
        floor = limits = backup = ""
        if self.floor is not None:
            floor = f"floor = {toml_value(self.floor)}  # adds a plane at this height\n"
        if self.limits is not None:
            limits = (
                "# Some actuators have no ctrlrange. Their limits here are guesses: check them.\n"
            )
            limits += _lines(dict(zip(("limits.low", "limits.high"), self.limits, strict=True)))
        tuning = _WITHOUT_BACKUP.format(rollouts=_UNAIDED + _ROLLOUTS_PER_INPUT * self.inputs)
        if self.backup is not None:
            backup = f"\n# Only apply inputs after which the robot can still {self.backup.why}.\n"
            backup += "[filter.backup]\n" + _lines(
                {"use": self.backup.use, **self.backup.arguments, "max_checks": _PLAN_CHECKS}
            )
            # An input moves a balancing robot's position too late for one period to tell.
            gamma = 1.0 if self.backup.use == "stabilize" else 0.2
            rollouts = _PLAN_CHECKS + _ROLLOUTS + _ROLLOUTS_PER_INPUT * self.inputs
            tuning = _WITH_BACKUP.format(gamma=gamma, rollouts=rollouts)
        return _TEXT.format(
            version=FORMAT_VERSION,
            path=toml_value(self.path),
            floor=floor,
            start=_lines(self.start),
            barriers="\n".join(_barrier(*each) for each in self.barriers.items()),
            period=self.period,
            tuning=tuning,
            limits=limits,
            backup=backup,
        )


def _barrier(name: str, choice: Choice) -> str:
    guess = f"# Guessed: {choice.guess}.\n" if choice.guess else ""
    head = f'[barriers.{name}]\n{guess}use = "{choice.use}"  # {choice.why}\n'
    return head + _lines(choice.arguments)


def _lines(values: dict[str, Any]) -> str:
    plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}
    return "".join(f"{key} = {toml_value(value)}\n" for key, value in plain.items())
