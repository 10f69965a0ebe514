"""The paper's second example: a point robot on its terrain, with state (x, y, θ)."""

import numpy as np

from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.checks import Array
from zocbf_mujoco.systems import System
from zocbf_mujoco.tables import Positive

_GRAVITY = 9.81


def _slopes(state: Array) -> tuple[Array, Array, Array, Array]:
    """tan β along the heading, tan α to its left, and the heading's cosine and sine."""
    x, y, heading = state.T
    angles = np.array([0.2 * x, 0.2 * y, 0.5 * x, 0.7 * y, 0.3 * y, heading])
    (s1, s2, s3, s4, s5, sin), (c1, c2, c3, c4, c5, cos) = np.sin(angles), np.cos(angles)
    east = 0.12 * c1 * c2 + 0.1 * (c3 * c4 + c5)
    north = -0.12 * s1 * s2 - 0.14 * s3 * s4 - 0.03 * x * s5
    return east * cos + north * sin, north * cos - east * sin, cos, sin


def _effect(state: Array) -> Array:
    ahead, left, cos, sin = _slopes(state)
    secant = np.hypot(1, ahead)
    g = np.zeros((len(state), 3, 2))
    g[:, 0, 0], g[:, 1, 0], g[:, 2, 1] = cos / secant, sin / secant, secant / np.hypot(1, left)
    return g


def paper_robot() -> System:
    """ẋ = v cos θ cos β, ẏ = v sin θ cos β, θ̇ = ω cos α / cos β."""
    # At T = 0.01 one RK4 step is exact to far below a micrometre.
    return System(lambda x: np.zeros(x.shape), _effect, 3, substeps=1)


def one_sided_rollover(track: Positive, height: Positive) -> Barrier:
    """The authors' −|vω / (g cos α)| + b / (2 h_cg) − tan α. It guards one side only."""

    def h(x: Array, u: Array) -> Array:
        left = _slopes(x)[1]
        turning = abs(u[:, 0] * u[:, 1]) * np.hypot(1, left) / _GRAVITY
        margin: Array = track / (2 * height) - turning - left
        return margin

    return h
