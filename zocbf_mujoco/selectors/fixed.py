"""The paper's selector, kept as the baseline: a fixed set, and the closest admissible wins."""

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.selectors import samples
from zocbf_mujoco.selectors.search import Search
from zocbf_mujoco.utils.checks import Array


class FixedSelector:
    """Tries the same points, (n, m) in the unit cube, in every period's input box."""

    def __init__(self, unit_points: Array) -> None:
        self._points = unit_points

    @classmethod
    def grid(cls, inputs: int, count: int) -> "FixedSelector":
        """The finest regular grid of at most `count` points."""
        per_input = int(count ** (1 / inputs) + 1e-9)
        if per_input < 2:
            raise InputError(
                f"a grid over {inputs} inputs needs max_rollouts > {2**inputs:,}. "
                "Raise it, or use selector='sobol'."
            )
        return cls(samples.grid(inputs, per_input))

    @classmethod
    def sobol(cls, inputs: int, count: int, seed: int) -> "FixedSelector":
        """The first `count` points of a scrambled Sobol sequence."""
        return cls(samples.sobol(inputs, count, seed))

    def select(self, search: Search) -> None:
        """Try every point, in one batch."""
        search.attempt(search.low + self._points * search.span)

    def reset(self) -> None:
        """It remembers nothing."""
