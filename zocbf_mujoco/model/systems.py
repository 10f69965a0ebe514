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
    """ẋ = f(x) + g(x) u, for a `SafetyFilter` to use in place of a MuJoCo model.

    Every function, barriers included, gets x as an (n, states) array. The filter then needs
    `limits`, and takes a state vector in place of MjData.

    Args:
        f: The drift. Returns (n, states), in the state's units per second.
        g: The inputs' effect. Returns (n, states, m), or (states, m) if it is constant.
        states: The length of a state, up to 10,000.
        substeps: Steps per period, up to 1,000: of a rollout, and at which h is checked.
        example: A state at which the functions can be tried, (states,) or one number for all.

    Raises:
        InputError: If `f` or `g` is no function, or a count is out of range.
    """

    f: Callable[[Array], ArrayLike]
    g: Callable[[Array], ArrayLike]
    states: int
    _: KW_ONLY
    substeps: int = 10
    example: ArrayLike = 0.0

    def __post_init__(self) -> None:
        checks.function("f", self.f, "f(x)")
        checks.function("g", self.g, "g(x)")
        checks.count("states", self.states, 1, _MOST_STATES)
        checks.count("substeps", self.substeps, 1, _MOST_SUBSTEPS)


@dataclass(frozen=True)
class DiscreteSystem:
    """Any batched predictor of one period, such as a learned model. It sees nothing in between.

    Args:
        step: Maps x, (n, states), and u, (n, m), to the states one period later, (n, states).
        states: The length of a state, up to 10,000.
        example: A state at which the functions can be tried, (states,) or one number for all.

    Raises:
        InputError: If `step` is no function, or `states` is out of range.
    """

    step: Callable[[Array, Array], ArrayLike]
    states: int
    _: KW_ONLY
    example: ArrayLike = 0.0

    def __post_init__(self) -> None:
        checks.function("step", self.step, "step(x, u)")
        checks.count("states", self.states, 1, _MOST_STATES)
