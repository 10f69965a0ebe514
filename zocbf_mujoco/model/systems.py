"""Plants that are given as functions, where a state is a plain vector."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_MOST_STATES = 10_000
_MOST_SUBSTEPS = 1000


@dataclass(frozen=True)
class System:
    """ẋ = f(x) + g(x) u. Every function, barriers included, gets x as an (n, states) array."""

    f: Callable[[Array], ArrayLike]
    """Returns (n, states)."""
    g: Callable[[Array], ArrayLike]
    """Returns (n, states, m), or (states, m) if it is constant."""
    states: int
    _: KW_ONLY
    substeps: int = 10
    """Steps per period: of a rollout, and at which h is checked between samples."""
    example: ArrayLike = 0.0
    """A state at which the functions can be tried."""

    def __post_init__(self) -> None:
        checks.function("f", self.f, "f(x)")
        checks.function("g", self.g, "g(x)")
        checks.count("states", self.states, 1, _MOST_STATES)
        checks.count("substeps", self.substeps, 1, _MOST_SUBSTEPS)


@dataclass(frozen=True)
class DiscreteSystem:
    """Any batched predictor of one period, such as a learned model. It sees nothing in between."""

    step: Callable[[Array, Array], ArrayLike]
    """Maps x, (n, states), and u, (n, m), to the states one period later."""
    states: int
    _: KW_ONLY
    example: ArrayLike = 0.0
    """A state at which the functions can be tried."""

    def __post_init__(self) -> None:
        checks.function("step", self.step, "step(x, u)")
        checks.count("states", self.states, 1, _MOST_STATES)
