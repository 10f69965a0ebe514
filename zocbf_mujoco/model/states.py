"""The `x` that barriers receive: a batch of states that reads like MjData."""

from collections.abc import Callable, Hashable
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.utils.checks import Array, frozen


class States:
    """n states, with MjData's field names and named views and a leading axis of length n.

    `x.qpos` is (n, nq) and `x.site("tip").xpos` is (n, 3). Each row is one instant: its derived
    fields are what `mj_forward` gives at that row's state with that row's input applied.
    `x.elapsed` is how many seconds each row lies after the present, and `x.model` is the model.
    """

    __slots__ = ("__dict__", "__weakref__", "_fetch", "_fields", "_shared", "_size")

    def __init__(
        self,
        fields: Fields,
        size: int,
        fetch: Callable[[str], Any],
        known: dict[str, Any] | None = None,
    ) -> None:
        """`fetch` gives a field when it is first read, unless it is among the `known`."""
        if known is not None:
            self.__dict__ = known
        self._fields = fields
        self._size = size
        self._fetch = fetch
        self._shared: dict[Hashable, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = self.__dict__[name] = frozen(self._fetch(name))
        return values

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, rows: Any) -> "States":
        """The states that a slice or an array of row numbers selects."""
        size = len(range(self._size)[rows] if isinstance(rows, slice) else rows)
        selection = States(self._fields, size, lambda name: getattr(self, name)[rows])
        for key, values in self._shared.items():
            selection._shared[key] = values[rows]
        return selection

    @property
    def model(self) -> mujoco.MjModel:
        return self._fields.model

    def actuator(self, key: str | int) -> "NamedView":
        return NamedView(self, "actuator", key)

    def body(self, key: str | int) -> "NamedView":
        return NamedView(self, "body", key)

    def camera(self, key: str | int) -> "NamedView":
        return NamedView(self, "camera", key)

    def geom(self, key: str | int) -> "NamedView":
        return NamedView(self, "geom", key)

    def joint(self, key: str | int) -> "NamedView":
        return NamedView(self, "joint", key)

    def light(self, key: str | int) -> "NamedView":
        return NamedView(self, "light", key)

    def sensor(self, key: str | int) -> "NamedView":
        return NamedView(self, "sensor", key)

    def site(self, key: str | int) -> "NamedView":
        return NamedView(self, "site", key)

    def tendon(self, key: str | int) -> "NamedView":
        return NamedView(self, "tendon", key)


def fields_of(x: States) -> Fields:
    """The layout that `x` was recorded with. It is replaced whenever the model is."""
    return x._fields


def state_rows(x: States) -> Array:
    """The whole integration state of each row."""
    return np.hstack([getattr(x, name).reshape(len(x), -1) for name in x._fields.columns])


def computed_once(x: States, compute: Callable[..., Any], *arguments: Hashable) -> Any:
    """`compute(x, *arguments)`, a value for each row that several barriers need.

    Selections of `x` inherit it.
    """
    values = x._shared.get(key := (compute, arguments))
    if values is None:
        values = x._shared[key] = compute(x, *arguments)
    return values


class NamedView:
    """One object's part of each field."""

    __slots__ = ("_key", "_kind", "_states")

    def __init__(self, states: States, kind: str, key: str | int) -> None:
        self._states = states
        self._kind = kind
        self._key = key

    def __getattr__(self, attribute: str) -> Any:
        states = self._states
        field, index = states._fields.place(self._kind, self._key, attribute)
        return getattr(states, field)[index]
