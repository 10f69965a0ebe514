"""Lets a ready barrier be made without a model, and look its names up on first use."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco import checks, mjcf
from zocbf_mujoco.barrier_set import Barrier, Barriers, BarrierSet
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.states import States

Names = str | Sequence[str]
Numbers = float | Sequence[float]


class ReadyBarrier:
    """h(x, u), where `bind(model)` gives the function for the model that `x` belongs to."""

    def __init__(
        self,
        name: str,
        bind: Callable[[mujoco.MjModel], Barrier],
        *,
        flat_when_far: bool = False,
        add_sensors: Callable[[mujoco.MjSpec, mujoco.MjModel], None] | None = None,
    ) -> None:
        self.__name__ = name
        self.flat_when_far = flat_when_far
        """Whether it is normal for the input to have no effect on it."""
        self.add_sensors = add_sensors
        self._for_model = functools.lru_cache(maxsize=4)(bind)

    def __call__(self, x: States, u: Array) -> Any:
        if not isinstance(x, States):
            raise InputError(f"{self.__name__} needs a MuJoCo model; write h(x, u) yourself.")
        return self._for_model(x.model)(x, u)


def add_sensors(spec: mujoco.MjSpec, barriers: Barriers) -> mujoco.MjModel:
    """Add to `spec` the sensors that make these barriers faster, and compile it.

    The barriers give the same values without them.
    """
    return with_sensors(spec, mjcf.compile_spec(spec, "the model"), barriers)


def with_sensors(spec: mujoco.MjSpec, model: mujoco.MjModel, barriers: Barriers) -> mujoco.MjModel:
    """`add_sensors`, for a `spec` that is already compiled to `model`."""
    count = len(spec.sensors)
    for name, barrier in BarrierSet(barriers).functions.items():
        if isinstance(barrier, ReadyBarrier) and barrier.add_sensors is not None:
            try:
                barrier.add_sensors(spec, model)
            except InputError as error:
                raise InputError(f"barrier {name!r}: {error}") from None
    return model if len(spec.sensors) == count else mjcf.compile_spec(spec, "the model")


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def between(low: ArrayLike | None, high: ArrayLike | None, size: int) -> Callable[[Array], Array]:
    """Maps (n, size) values to value − low, then high − value, for each finite bound."""
    below = checks.vector(
        "low", -np.inf if low is None else low, size, broadcast=True, infinite=True
    )
    above = checks.vector(
        "high", np.inf if high is None else high, size, broadcast=True, infinite=True
    )
    if (below > above).any():
        raise InputError(f"low must not exceed high, got {below} and {above}.")
    offsets = np.concatenate([-below, above])
    bounded = np.flatnonzero(np.isfinite(offsets))
    if not bounded.size:
        raise InputError("there is no bound to keep. Give low, high or both.")
    columns, signs = bounded % size, np.where(bounded < size, 1.0, -1.0)
    offsets = offsets[bounded]
    return lambda values: values.take(columns, axis=1) * signs + offsets
