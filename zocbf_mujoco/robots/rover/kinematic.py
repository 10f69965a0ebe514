"""The paper's second example: a point robot on its terrain, with state (x, y, θ)."""

import itertools
from typing import Any

import numpy as np

from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.model.systems import System
from zocbf_mujoco.utils.annotations import Positive
from zocbf_mujoco.utils.checks import Array

_GRAVITY = 9.81


def _wave_table() -> tuple[Array, Array]:
    """The terrain's slopes along the heading and to its left, as sums of complex waves.

    With z the height, (z_x + i z_y) e^(−iθ) = tan β + i tan α. Each term of z is a sum of
    waves e^(i (a x + b y)), so a batch needs one exponential where the formula has twelve sines.
    """
    waves: list[tuple[float, ...]] = []
    weights: list[tuple[complex, ...]] = []
    for size, a, b in ((0.6, 0.2, 0.2), (0.2, 0.5, 0.7)):  # size sin(a x) cos(b y)
        for i, j in itertools.product((1, -1), repeat=2):
            waves.append((i * a, j * b, -1))
            weights.append((size / 4 * (a + 1j * i * j * b), 0, 0))
    for j in (1, -1):  # 0.1 x cos(0.3 y), whose slope has a part that grows with x
        waves.append((0, 0.3 * j, -1))
        weights.append((0.05, -0.015 * j, 0))
    return 1j * np.array([*waves, (0, 0, 1)]).T, np.array([*weights, (0, 0, 1)])


_WAVES, _WEIGHTS = _wave_table()


def _slopes(state: Array) -> tuple[Any, Any]:
    """tan β + i tan α, and cos θ + i sin θ."""
    sums = np.exp(state.dot(_WAVES)).dot(_WEIGHTS)
    return sums[:, 0] + state[:, 0] * sums[:, 1], sums[:, 2]


def _effect(state: Array) -> Array:
    slope, heading = _slopes(state)
    secant = np.hypot(1.0, slope.real)
    g = np.zeros((len(state), 3, 2))
    g[:, 0, 0], g[:, 1, 0] = heading.real / secant, heading.imag / secant
    g[:, 2, 1] = secant / np.hypot(1.0, slope.imag)
    return g


def paper_robot() -> System:
    """ẋ = v cos θ cos β, ẏ = v sin θ cos β, θ̇ = ω cos α / cos β."""
    # At T = 0.01 one RK4 step is exact to far below a micrometre.
    return System(lambda x: np.zeros(x.shape), _effect, 3, substeps=1)


def one_sided_rollover(track: Positive, height: Positive) -> Barrier:
    """The authors' −|vω / (g cos α)| + b / (2 h_cg) − tan α. It guards one side only."""

    def h(x: Array, u: Array) -> Array:
        left = _slopes(x)[0].imag
        turning = abs(u[:, 0] * u[:, 1]) * np.hypot(1, left) / _GRAVITY
        margin: Array = track / (2 * height) - turning - left
        return margin

    return h
