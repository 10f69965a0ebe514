"""The user's barriers, evaluated together as one array of constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zocbf_mujoco.errors import NO_RETURN, InputError, ZocbfError, ZocbfWarning
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Mask
from zocbf_mujoco.utils.rowwise import RowWise

Barrier = Callable[[States, Array], ArrayLike] | Callable[[Array, Array], ArrayLike]
"""h(x, u): `x` is `States` for a MuJoCo model, and an (n, states) array for a system."""
Barriers = Barrier | Sequence[Barrier] | Mapping[str, Barrier]


class BarrierRaised(InputError):
    """A user's function raised; the original exception is the cause."""


class Labelled:
    """A plain function, with a few words for each of its constraints."""

    def __init__(self, function: Callable[[Any, Array], ArrayLike], *words: str) -> None:
        self._function, self._words = function, list(words)
        # It tells `RowWise` whether the function is one of the package's own.
        self.__module__ = function.__module__

    def __call__(self, x: Any, u: Array) -> ArrayLike:
        """The function's result."""
        return self._function(x, u)

    def parts(self, x: Any) -> list[str]:
        """As a ready barrier's."""
        return self._words


class BarrierSet:
    """Named functions h(x, u). Their widths are fixed by the first evaluation."""

    def __init__(self, barriers: Barriers, role: str = "barrier") -> None:
        self.functions = _by_name(barriers)
        self.guarded = {
            name: RowWise(f"{role} {name!r}", function)
            for name, function in self.functions.items()
            if not getattr(function, "is_ready", False)
        }
        """The functions that the user wrote."""
        self.widths: dict[str, int] = {}
        self.ignored: Mask | None = None
        """The constraints that count as +inf, which means "does not apply"."""
        self.disabled: frozenset[str] = frozenset()
        """The barriers that count as +inf too, and are not called."""
        self.last_error: BarrierRaised | None = None
        self._role = role

    @property
    def owners(self) -> list[str]:
        """The barrier that each constraint belongs to."""
        return [name for name, width in self.widths.items() for _ in range(width)]

    @property
    def constraints(self) -> tuple[str, ...]:
        """A name for each constraint: `name`, or `name[i]` within a vector barrier."""
        return tuple(each for name, width in self.widths.items() for each in _numbered(name, width))

    def labels(self, x: States | Array) -> tuple[str, ...]:
        """Words for people for each of `constraints`, such as "joint_speed: elbow, upper".

        A ready barrier says what it bounds on the model of `x`. Any other keeps its names.
        """
        labels: list[str] = []
        for name, width in self.widths.items():
            function = self.functions[name]
            is_ours = name not in self.guarded or isinstance(function, Labelled)
            parts = getattr(function, "parts", None) if is_ours else None
            labels += [f"{name}: {part}" for part in parts(x)] if parts else _numbered(name, width)
        return tuple(labels)

    def __call__(self, x: States | Array, u: Array) -> Array:
        """Every constraint at every row, (n, k), as the filter is to keep it."""
        parts = [
            np.full((len(u), self.widths[name]), np.inf)
            if name in self.disabled
            else self._evaluate(name, x, u)
            for name in self.functions
        ]
        h = np.concatenate(parts, 1)
        return h if self.ignored is None else np.where(self.ignored, np.inf, h)

    def measured(self, x: States | Array, u: Array) -> Array:
        """Every constraint at every row, (n, k), those that are ignored or disabled too."""
        parts = []
        for name in self.functions:
            try:
                parts.append(self._evaluate(name, x, u))
            except InputError:
                # It may have been disabled for just that reason.
                if name not in self.disabled:
                    raise
                parts.append(np.full((len(u), self.widths[name]), np.nan))
        return np.concatenate(parts, 1)

    def of_rollouts(self, x: States | Array, u: Array, rollouts: int) -> Array:
        """Every constraint as (rollouts, rows, k). A rollout on which a barrier raises is NaN."""
        rows = len(u) // rollouts
        try:
            return self(x, u).reshape(rollouts, rows, -1)
        except BarrierRaised as error:
            self.last_error = error
            h = np.full((rollouts, rows, sum(self.widths.values())), np.nan)
        for i in range(rollouts):
            own = slice(i * rows, (i + 1) * rows)
            try:
                h[i] = self(x[own], u[own])
            except BarrierRaised:
                continue
        return h

    def _evaluate(self, name: str, x: States | Array, u: Array) -> Array:
        function: Any = self.guarded.get(name) or self.functions[name]
        try:
            result = function(x, u)
            h = np.asarray(result)
        except ZocbfWarning:
            raise
        except ZocbfError as error:
            raise InputError(f"{self._role} {name!r}: {error}") from error
        except Exception as error:
            raise BarrierRaised(
                f"{self._role} {name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(x, u), and every array has a leading batch axis: x.qpos[:, 0], not x.qpos[0]."
            ) from error
        if result is None:
            raise InputError(f"{self._role} {name!r} {NO_RETURN}")
        if h.dtype.kind not in "fiu":
            raise InputError(
                f"{self._role} {name!r} returned {h.dtype} values. Return a number that is "
                ">= 0 when all is well, such as `limit - x`; a comparison is never negative."
            )
        if h.ndim not in (1, 2) or len(h) != len(u) or not h.size:
            raise InputError(
                f"{self._role} {name!r} returned shape {h.shape} for a batch of {len(u)} states. "
                f"Return ({len(u)},), or ({len(u)}, k) for k constraints."
            )
        h = h.reshape(len(u), -1).astype(np.float64, copy=False)
        if self.widths.setdefault(name, h.shape[1]) != h.shape[1]:
            raise InputError(
                f"{self._role} {name!r} returned {h.shape[1]} constraints after "
                f"{self.widths[name]}. Return the same number on every call, one row per state."
            )
        return h


def _numbered(name: str, width: int) -> list[str]:
    return [name] if width == 1 else [f"{name}[{i}]" for i in range(width)]


def _by_name(barriers: Barriers) -> dict[str, Barrier]:
    named: dict[str, Barrier] = {}
    if isinstance(barriers, Mapping):
        named = {str(name): barrier for name, barrier in barriers.items()}
    else:
        listed = barriers if isinstance(barriers, Sequence) else [barriers]
        for position, barrier in enumerate(listed):
            name = getattr(barrier, "__name__", "")
            name = name if name.isidentifier() else f"h{position}"
            while name in named:
                name = f"{name}_{position}"
            named[name] = barrier
    if not named:
        raise InputError("no barrier was given. Pass a function h(x, u), a list or a dict of them.")
    for name, barrier in named.items():
        checks.function(f"barrier {name!r}", barrier, "h(x, u)")
    return named
