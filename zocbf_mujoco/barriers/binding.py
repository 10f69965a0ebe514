"""Lets a ready barrier be made without a model, and look its names up on first use."""

import copy
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, MappingView, Sequence
from typing import Any, NamedTuple, ParamSpec

import mujoco
import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.barriers.barrier_set import Barrier, Barriers, BarrierSet
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.model.states import States, fields_of
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

Names = str | Sequence[str]
Keys = str | int | Sequence[str | int]
"""Names, or ids for what has no name."""
Numbers = float | Sequence[float]
_Arguments = ParamSpec("_Arguments")


class Binding(NamedTuple):
    """A ready barrier as it applies to one model."""

    h: Callable[[States, Array], Array]
    parts: list[str]
    """For each constraint, what it bounds, such as "elbow, upper"."""


class ReadyBarrier:
    """h(x, u), where `bind` gives the function for the model that `x` belongs to."""

    is_ready = True

    def __init__(
        self,
        name: str,
        bind: Callable[[Fields], Binding],
        *,
        flat_when_far: bool = False,
        add_sensors: Callable[[mujoco.MjSpec, mujoco.MjModel], None] | None = None,
    ) -> None:
        self.__name__ = name
        self.flat_when_far = flat_when_far
        """Whether it is normal for the input to have no effect on it."""
        self.add_sensors = add_sensors
        self.recipe: Callable[[], Barrier] | None = None
        """The call that made it."""
        self._bind = bind
        self._bindings: weakref.WeakKeyDictionary[Fields, Binding] = weakref.WeakKeyDictionary()

    def __call__(self, x: States, u: Array) -> Array:
        """The constraints at each row, (n,) or (n, k)."""
        return self.binding(x).h(x, u)

    def __reduce__(self) -> tuple[Callable[[], Barrier] | None, tuple[()]]:
        return self.recipe, ()

    def parts(self, x: States) -> list[str]:
        """What each constraint bounds on the model of `x`."""
        return self.binding(x).parts

    def binding(self, x: States) -> Binding:
        """The barrier on the model of `x`."""
        if not isinstance(x, States):
            raise InputError(f"{self.__name__} needs a MuJoCo model; write h(x, u) yourself.")
        fields = fields_of(x)
        binding = self._bindings.get(fields)
        if binding is None:
            binding = self._bindings[fields] = self._bind(fields)
        return binding


def ready(factory: Callable[_Arguments, ReadyBarrier]) -> Callable[_Arguments, Barrier]:
    """Makes a factory's barriers pickle, as the call that made them, with its arguments copied."""

    @functools.wraps(factory)
    def make(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Barrier:
        # They are read again after each model edit, when the caller may have reused them.
        own: Any = [_copied(each) for each in arguments]
        named: Any = {name: _copied(each) for name, each in keywords.items()}
        barrier = factory(*own, **named)
        barrier.recipe = functools.partial(make, *own, **named)
        return barrier

    return make


def _copied(argument: object) -> object:
    # An iterator would be used up, and a dict's keys follow the dict and cannot be copied.
    if isinstance(argument, Iterator | MappingView) and isinstance(argument, Iterable):
        argument = list(argument)
    try:
        return copy.deepcopy(argument)
    except TypeError:
        return argument  # The factory names that mistake.


def add_sensors(spec: mujoco.MjSpec, barriers: Barriers) -> mujoco.MjModel:
    """Add to `spec` the sensors that make these barriers faster, and compile it.

    The barriers work without them and give the same values, but for one case: beyond 16 contacts
    on one body, `contact_force` with sensors overestimates the force.

    Args:
        spec: The model, which is changed in place. A geom or body that a sensor needs gets a
            name if it has none.
        barriers: As `SafetyFilter` takes them. Only ready distance and contact barriers add any.

    Returns:
        The compiled model, for both the plant and the filter.

    Raises:
        InputError: If `spec` does not compile, or one of those barriers does not fit it.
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


def listed(names: Keys) -> list[Any]:
    """One name or id, or several, as a list."""
    return [names] if isinstance(names, str | int) else list(names)


class Bounds:
    """Maps (n, size) values to value − low, then high − value, for each finite bound."""

    def __init__(self, low: ArrayLike | None, high: ArrayLike | None, size: int) -> None:
        self.low = checks.vector(
            "low", -np.inf if low is None else low, size, broadcast=True, infinite=True
        )
        self.high = checks.vector(
            "high", np.inf if high is None else high, size, broadcast=True, infinite=True
        )
        if (self.low > self.high).any():
            raise InputError(f"low must not exceed high, got {self.low} and {self.high}.")
        offsets = np.concatenate([-self.low, self.high])
        if (offsets == -np.inf).any():
            raise InputError("nothing lies above low=inf or below high=-inf. Give a finite bound.")
        bounded = np.flatnonzero(np.isfinite(offsets))
        if not bounded.size:
            raise InputError("there is no bound to keep. Give low, high or both.")
        self.columns, self.signs = bounded % size, np.where(bounded < size, 1.0, -1.0)
        self._offsets = offsets[bounded]

    def __call__(self, values: Array) -> Array:
        """The room to each bound."""
        room: Array = values.take(self.columns, axis=1) * self.signs + self._offsets
        return room

    def parts(self, names: Sequence[str]) -> list[str]:
        """What each bound applies to, given the values' `names`."""
        return [
            f"{names[column]}, {'lower' if sign > 0 else 'upper'}"
            for column, sign in zip(self.columns.tolist(), self.signs, strict=True)
        ]
