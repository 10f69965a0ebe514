"""The `x` that barriers receive: a batch of states that reads like MjData."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.model.fields import Fields
from zocbf_mujoco.model.views import (
    ActuatorView,
    BodyView,
    FrameView,
    JointView,
    LightView,
    SensorView,
    TendonView,
)
from zocbf_mujoco.utils.checks import Array, Index, frozen


class States:
    """n states, with MjData's field names and named views and a leading axis of length n.

    `x.qpos` is (n, nq) and `x.site("tip").xpos` is (n, 3). Each row is one instant: its derived
    fields are what `mj_forward` gives at that row's state with that row's input applied.
    The arrays are read-only. Those listed below are the usual ones; any field of MjData that has
    a fixed size works too, and only those that are read get recorded.

    Raises:
        InputError: On reading an unknown field or object, a field of no fixed size such as
            `contact`, or one that MuJoCo does not compute for this model.
    """

    __slots__ = ("__dict__", "__weakref__", "_fetch", "_fields", "_shared", "_size")

    # Annotations alone: `__getattr__` fetches each field when it is first read.
    elapsed: Array
    """Seconds after the present, (n,)."""
    time: Array
    """The simulation's clock, (n,), in s."""
    qpos: Array
    """Joint positions, (n, nq), in rad and m."""
    qvel: Array
    """Joint velocities, (n, nv), in rad/s and m/s."""
    qacc: Array
    """Joint accelerations, (n, nv)."""
    act: Array
    """Actuator activations, (n, na)."""
    ctrl: Array
    """Actuator controls, (n, nu)."""
    mocap_pos: Array
    """(n, nmocap, 3), in m."""
    mocap_quat: Array
    """(n, nmocap, 4)."""
    xpos: Array
    """Body positions, (n, nbody, 3), in m."""
    xquat: Array
    """Body orientations as (w, x, y, z), (n, nbody, 4)."""
    xmat: Array
    """Body orientations as matrices, (n, nbody, 9)."""
    xipos: Array
    """Each body's centre of mass, (n, nbody, 3), in m."""
    subtree_com: Array
    """The centre of mass of each body with all that it carries, (n, nbody, 3), in m."""
    cvel: Array
    """Body velocities, angular then linear at their tree's centre of mass, (n, nbody, 6)."""
    geom_xpos: Array
    """(n, ngeom, 3), in m."""
    geom_xmat: Array
    """(n, ngeom, 9)."""
    site_xpos: Array
    """(n, nsite, 3), in m."""
    site_xmat: Array
    """(n, nsite, 9)."""
    sensordata: Array
    """All sensors' readings, (n, nsensordata)."""
    actuator_force: Array
    """(n, nu), before the gear."""
    qfrc_actuator: Array
    """The actuators' joint forces, (n, nv), in N·m and N."""
    qfrc_bias: Array
    """Gravity, Coriolis and centrifugal joint forces, (n, nv)."""
    qfrc_passive: Array
    """Spring, damper and fluid joint forces, (n, nv)."""
    qfrc_constraint: Array
    """The joint forces of contacts, limits and equalities, (n, nv)."""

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

    def __getitem__(self, rows: slice | Sequence[int] | Index) -> "States":
        """The states that a slice or an array of row numbers selects."""
        size = len(range(self._size)[rows] if isinstance(rows, slice) else rows)
        selection = States(self._fields, size, lambda name: getattr(self, name)[rows])
        for key, values in self._shared.items():
            selection._shared[key] = values[rows]
        return selection

    @property
    def model(self) -> mujoco.MjModel:
        """The filter's copy of the model, for sizes, names and parameters."""
        return self._fields.model

    def actuator(self, key: str | int) -> ActuatorView:
        """One actuator, by name or id: `ctrl`, `force`, `length`, `velocity`, each (n, 1)."""
        return ActuatorView(self, "actuator", key)

    def body(self, key: str | int) -> BodyView:
        """One body, by name or id: `xpos`, (n, 3), `xquat`, (n, 4), and so on."""
        return BodyView(self, "body", key)

    def camera(self, key: str | int) -> FrameView:
        """One camera, by name or id: `xpos`, (n, 3), and `xmat`, (n, 9)."""
        return FrameView(self, "camera", key)

    def geom(self, key: str | int) -> FrameView:
        """One geom, by name or id: `xpos`, (n, 3), and `xmat`, (n, 9)."""
        return FrameView(self, "geom", key)

    def joint(self, key: str | int) -> JointView:
        """One joint, by name or id: `qpos`, `qvel` and so on; (n, 1) for a hinge or a slide."""
        return JointView(self, "joint", key)

    def light(self, key: str | int) -> LightView:
        """One light, by name or id: `xpos` and `xdir`, each (n, 3)."""
        return LightView(self, "light", key)

    def sensor(self, key: str | int) -> SensorView:
        """One sensor, by name or id: its reading is `data`, (n, dimension)."""
        return SensorView(self, "sensor", key)

    def site(self, key: str | int) -> FrameView:
        """One site, by name or id: `xpos`, (n, 3), and `xmat`, (n, 9)."""
        return FrameView(self, "site", key)

    def tendon(self, key: str | int) -> TendonView:
        """One tendon, by name or id: `length` and `velocity`, each (n, 1)."""
        return TendonView(self, "tendon", key)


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
