"""The paper's Definition 1 on a grid of states: where does an admissible input exist?"""

import logging
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.decision import Status
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils.checks import Array

# The definition is about the bare inequality and the whole input set.
_BARE = {"backup": None, "lookahead": 1, "intersample": False, "rate_limits": None}


@dataclass(frozen=True)
class Axis:
    """The values that one coordinate of the state takes on the grid."""

    field: str
    entry: int
    values: Array

    @property
    def name(self) -> str:
        """As on the command line, such as qpos[0]."""
        return f"{self.field}[{self.entry}]"


@dataclass(frozen=True)
class FeasibilityMap:
    """`admissible[i, j]` and `h[i, j]` are at the i-th value of `y` and the j-th of `x`."""

    x: Axis
    y: Axis
    admissible: Any
    h: Array

    def summary(self) -> dict[str, Any]:
        """The counts that summary.json holds."""
        safe = self.h >= 0
        return {
            "axes": [self.x.name, self.y.name],
            "safe_states": int(safe.sum()),
            "safe_states_without_input": int((safe & ~self.admissible).sum()),
        }

    def csv(self) -> str:
        """A row for each state of the grid."""
        columns = *np.meshgrid(self.x.values, self.y.values), self.h, self.admissible.astype(int)
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        lines = [f"{self.x.name},{self.y.name},min_h,admissible"]
        return "\n".join(lines + [",".join(map(str, row)) for row in rows]) + "\n"


def parse_axis(text: str, points: int) -> Axis:
    """Read FIELD[ENTRY]=LOW:HIGH."""
    match = re.fullmatch(r"(\w+)\[(\d+)\]=([^:]+):([^:]+)", text.replace(" ", ""))
    try:
        low, high = (float(match[i]) for i in (3, 4)) if match else (0, 0)
    except ValueError:
        low = high = 0
    if not match or not 0 < high - low < np.inf:
        raise InputError(f"an axis must be like qpos[0]=LOW:HIGH, with LOW < HIGH, got {text!r}.")
    return Axis(match[1], int(match[2]), np.linspace(low, high, points))


def feasibility_map(scenario: Scenario, x: Axis, y: Axis) -> FeasibilityMap:
    """All other coordinates are those of the scenario's start."""
    if x.name == y.name:
        raise InputError(f"both axes are {x.name}. Choose two coordinates.")
    world = World(scenario)
    safety = world.safety_filter(threads=1, deadline=None, **_BARE)
    state, coordinates = world.plant.editable_start()
    for axis in (x, y):
        if axis.entry >= len(coordinates.get(axis.field, ())):
            valid = ", ".join(f"{name}[0 to {len(each) - 1}]" for name, each in coordinates.items())
            raise InputError(f"there is no coordinate {axis.name}. There are {valid}.")
    h = np.empty((len(y.values), len(x.values)))
    admissible = np.empty(h.shape, dtype=bool)
    log = logging.getLogger("zocbf_mujoco")
    was_disabled, log.disabled = log.disabled, True
    try:
        for i, j in np.ndindex(h.shape):
            coordinates[x.field][x.entry], coordinates[y.field][y.entry] = x.values[j], y.values[i]
            safety.reset()
            decision = safety.filter(state, (world.inputs.low + world.inputs.high) / 2)
            h[i, j], admissible[i, j] = decision.h.min(), decision.status is not Status.INFEASIBLE
    finally:
        log.disabled = was_disabled
    return FeasibilityMap(x, y, admissible, h)
