"""What `x.site("tip")` and its kin return: one object's fields, for each of n states.

The annotations are for editors and type checkers. Each field is fetched when it is first read,
and any other that MjData's own view has works too. Positions and directions are in the world's
frame, rotation matrices are flattened by rows, and quaternions are (w, x, y, z).
"""

from typing import Any

from zocbf_mujoco.utils.checks import Array


class NamedView:
    """One object's part of each field."""

    __slots__ = ("_key", "_kind", "_states")

    def __init__(self, states: Any, kind: str, key: str | int) -> None:
        self._states = states
        self._kind = kind
        self._key = key

    def __getattr__(self, attribute: str) -> Any:
        states = self._states
        field, index = states._fields.place(self._kind, self._key, attribute)
        return getattr(states, field)[index]


class ActuatorView(NamedView):
    """An actuator's `ctrl`, `force`, `length` and `velocity`, each (n, 1)."""

    __slots__ = ()
    ctrl: Array
    force: Array
    length: Array
    velocity: Array


class FrameView(NamedView):
    """The pose of a site, a geom or a camera."""

    __slots__ = ()
    xpos: Array
    """(n, 3), in m."""
    xmat: Array
    """(n, 9)."""


class BodyView(FrameView):
    """A body's pose and motion, and the forces on it."""

    __slots__ = ()
    xquat: Array
    """(n, 4)."""
    xipos: Array
    """Its centre of mass, (n, 3), in m."""
    ximat: Array
    """Its principal axes of inertia, (n, 9)."""
    subtree_com: Array
    """The centre of mass of it and all that it carries, (n, 3), in m."""
    cvel: Array
    """(n, 6): rad/s, then m/s at the centre of mass of its whole tree."""
    cfrc_ext: Array
    """External torque, then force, about that point, (n, 6). It needs a force sensor."""
    xfrc_applied: Array
    """Applied force, then torque, (n, 6)."""


class JointView(NamedView):
    """A joint's part of the state, and the generalized forces on it."""

    __slots__ = ()
    qpos: Array
    """(n, 1) in rad or m; (n, 4) for a ball joint, and (n, 7) for a free one."""
    qvel: Array
    """(n, 1), (n, 3) or (n, 6), as are `qacc` and the forces."""
    qacc: Array
    qfrc_actuator: Array
    qfrc_bias: Array
    qfrc_constraint: Array
    qfrc_passive: Array
    xanchor: Array
    """(n, 3), in m."""
    xaxis: Array
    """(n, 3)."""


class LightView(NamedView):
    """A light's position `xpos` and direction `xdir`, each (n, 3)."""

    __slots__ = ()
    xpos: Array
    xdir: Array


class SensorView(NamedView):
    """A sensor's reading."""

    __slots__ = ()
    data: Array
    """(n, the sensor's dimension)."""


class TendonView(NamedView):
    """A tendon's `length` and `velocity`, each (n, 1)."""

    __slots__ = ()
    length: Array
    velocity: Array
