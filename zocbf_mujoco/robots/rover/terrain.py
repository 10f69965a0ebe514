"""Heights on a grid, where they come from, and how they become a MuJoCo height field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import mujoco
import numpy as np
from pydantic import Field

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.annotations import NonNegative, Positive, Real
from zocbf_mujoco.utils.checks import Array

NAME = "terrain"
MOST_POINTS = 2048**2
Size = Annotated[list[Positive], Field(min_length=2, max_length=2)]
_WAVES = 12


@dataclass(frozen=True, eq=False)
class Terrain:
    """Centred on the origin. `heights[i, j]` is at the i-th y and the j-th x, both rising."""

    heights: Array
    size: tuple[float, float]
    """Metres along x and y."""

    def height(self, x: Any, y: Any) -> Any:
        """On the two triangles into which MuJoCo cuts each cell; NaN for NaN."""
        rows, columns = self.heights.shape
        s, column = _cell(x, self.size[0], columns)
        t, row = _cell(y, self.size[1], rows)
        corner, flat = (row * columns + column).astype(np.intp), self.heights.ravel()
        here, far = flat[corner], flat[columns + 1 :][corner]
        side = flat[corner + np.where(s > t, 1, columns)]
        return here + np.maximum(s, t) * (side - here) + np.minimum(s, t) * (far - side)

    def install(self, spec: mujoco.MjSpec) -> None:
        """Replace the model's height field, so that the ground is at these heights."""
        field, geom = spec.hfield(NAME), spec.geom(NAME)
        if field is None or geom is None:
            raise InputError(f'[terrain] needs an <hfield> and a <geom>, both named "{NAME}".')
        low, relief = float(self.heights.min()), float(np.ptp(self.heights))
        field.file = ""
        field.nrow, field.ncol = self.heights.shape
        field.size = np.array([self.size[0] / 2, self.size[1] / 2, relief or 1.0, 0.5])
        field.userdata = ((self.heights - low) / (relief or 1.0)).ravel()
        geom.pos = np.array([0, 0, low])


def _cell(position: Any, side: float, points: int) -> tuple[Any, Any]:
    """How far into its cell a position is, and the cell's number."""
    last = points - 1.0
    place = np.minimum(np.maximum(position * (last / side) + last / 2, 0.0), last)
    cell = np.floor(np.fmin(place, last - 1))
    return place - cell, cell


def paper_height(x: Any, y: Any) -> Any:
    """The paper's ground at x and y, all in metres."""
    ripples = 0.6 * np.sin(0.2 * x) * np.cos(0.2 * y) + 0.2 * np.sin(0.5 * x) * np.cos(0.7 * y)
    return ripples + 0.1 * x * np.cos(0.3 * y)


def paper(size: Size, scale: Real = 1.0, cell: Positive = 0.5) -> Terrain:
    """The paper's terrain, with its heights times `scale`."""
    return _sampled(lambda x, y: scale * paper_height(x, y), size, cell)


def hills(
    size: Size,
    seed: Annotated[int, Field(ge=0)] = 0,
    slope: NonNegative = 0.25,
    wavelength: Positive = 18.0,
    cell: Positive = 0.5,
) -> Terrain:
    """Random waves of about `wavelength` metres, scaled so that the steepest slope is `slope`."""
    random = np.random.default_rng(seed)
    numbers = 2 * np.pi / (wavelength * 1.5 ** random.uniform(-1, 1, _WAVES))
    directions, phases = random.uniform(0, 2 * np.pi, (2, _WAVES))

    def height(x: Array, y: Array) -> Any:
        waves = zip(numbers, directions, phases, strict=True)
        return sum(np.sin(k * (x * np.cos(a) + y * np.sin(a)) + p) / k for k, a, p in waves)

    rough = _sampled(height, size, cell)
    spacing = np.array(size[::-1]) / (np.array(rough.heights.shape) - 1)
    steepest = np.hypot(*np.gradient(rough.heights, *spacing)).max()
    return Terrain(rough.heights * slope / steepest, rough.size)


def _sampled(height: Callable[[Array, Array], Any], size: Size, cell: float) -> Terrain:
    counts = [max(2, round(min(side / cell, 1e9)) + 1) for side in size]
    require_size(counts[0] * counts[1], "Use a larger cell.")
    x, y = (np.linspace(-side / 2, side / 2, n) for side, n in zip(size, counts, strict=True))
    return Terrain(height(*np.meshgrid(x, y)), (size[0], size[1]))


def require_size(points: int, fix: str) -> None:
    """Refuse a grid that is too large to simulate. `fix` tells the user what to change."""
    if points > MOST_POINTS:
        raise InputError(f"the terrain has {points:,} points; the limit is {MOST_POINTS:,}. {fix}")
