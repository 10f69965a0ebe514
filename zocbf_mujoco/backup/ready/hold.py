"""The ready backup for walkers, which hold their place by steering and never stand still."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import mujoco
import numpy as np

from zocbf_mujoco.backup.anchor import AnchoredBackup
from zocbf_mujoco.backup.definition import Backup
from zocbf_mujoco.backup.ready.braking import both
from zocbf_mujoco.barriers.barrier_set import Barrier
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_COMMANDS = 3
_TURN_PER_SPEED = 3.0
"""rad/m. A turn counts like the speed that it gives a point a third of a metre away."""


def hold_station(
    horizon: float,
    body: str,
    gain: float = 1.5,
    damping: float = 0.3,
    lead: float = 0.0,
    radius: float = 0.3,
    rest_speed: float = 0.1,
    dwell: float = 0.5,
    lean: float = 0.5,
    settled: Barrier | None = None,
    max_checks: int = 6,
    trim: Sequence[float] = (0.0, 0.0, 0.0),
) -> Backup:
    """For commands (forward, left, yaw rate): stop, then steer back to where the backup began.

    The command is gain · offset − damping · velocity in the body's heading, and gain · the heading
    error, all from the anchor: the pose at which the backup took over. The anchor stays for as long
    as the backup is in force. The robot has settled once, for a whole `dwell`, it was upright,
    near the anchor and slow on average, and each h stayed further from 0 than it swayed.

    Args:
        horizon: Seconds that this may take, the dwell included.
        body: The body in whose frame the commands are: x is forward and z is up.
        gain: The speed commanded for each metre or radian from the anchor, in 1/s.
        damping: The share of the body's velocity that is commanded against it.
        lead: Seconds. It puts the anchor that far ahead at the body's velocity. With about the time
            that the robot needs to stop, it has no way to walk back, and plans are shorter.
        radius: How near the anchor it must stay, in m. A drift of v m/s rests v / gain away.
        rest_speed: The greatest average speed over the dwell, in m/s. The average turn may be
            three times that, in rad/s.
        dwell: Seconds. Make it a whole stride, so that the sway averages out.
        lean: The greatest angle between the body's z axis and the world's, in rad.
        settled: A further `settled(x, u)`, (n,) or (n, k), such as a least height.
        max_checks: The most plans to roll out in one period.
        trim: The command at which the robot marches on the spot, (3,), if it drifts at zero. It is
            added to the backup's command, so that the robot rests at the anchor and settles sooner.

    Returns:
        The backup, for any filter whose model has that body.

    Raises:
        InputError: If a number is out of range, or `dwell` exceeds `horizon`. When the filter is
            built: unless it has a MuJoCo model with that body, and three inputs.
    """
    station = _Station(
        body,
        gain=checks.number("gain", gain, positive=True),
        damping=checks.number("damping", damping),
        lead=checks.number("lead", lead),
        radius=checks.number("radius", radius, positive=True),
        rest_speed=checks.number("rest_speed", rest_speed, positive=True),
        lean=checks.number("lean", lean, positive=True),
        trim=checks.vector("trim", trim, _COMMANDS),
    )
    if checks.number("dwell", dwell, positive=True) > checks.number("horizon", horizon):
        raise InputError(
            f"hold_station's horizon of {horizon:g} s must include its dwell of {dwell:g} s."
        )
    return AnchoredBackup(
        station.policy,
        horizon,
        both(station.settled, settled),
        max_checks=max_checks,
        # What is left of a drift dies away with this time constant.
        coast=(1 + damping) / gain,
        dwell=dwell,
        anchor=station.anchor,
        place=station.place,
        slow=station.slow,
    )


@dataclass(frozen=True, eq=False)
class _Station:
    """Places and anchors are (x, y, heading) in the world's frame."""

    body: str
    gain: float
    damping: float
    lead: float
    radius: float
    rest_speed: float
    lean: float
    trim: Array

    def place(self, x: States) -> Array:
        position, quat = self._pose(x)
        w, i, j, k = quat.T
        heading = np.arctan2(2 * (w * k + i * j), w * w + i * i - j * j - k * k)
        return np.column_stack([position[:, :2], heading])

    def anchor(self, x: States) -> Array:
        anchor = self.place(x)
        anchor[:, :2] += self.lead * self._velocity(x)
        return anchor

    def policy(self, x: States, u: Array) -> Array:
        if u.shape[1] != _COMMANDS:
            raise InputError(
                "hold_station needs the three inputs (forward, left, yaw rate), but the filter has "
                f"{u.shape[1]}. Give it the walking controller as `inner`, or write a Backup."
            )
        place = self.place(x)
        offset = self._anchor_of(x) - place
        east, north = (self.gain * offset[:, :2] - self.damping * self._velocity(x)).T
        cos, sin = np.cos(place[:, 2]), np.sin(place[:, 2])
        turn = self.gain * _wrapped(offset[:, 2])
        forward, left = cos * east + sin * north, cos * north - sin * east
        return self.trim + np.column_stack([forward, left, turn])

    def settled(self, x: States, u: Array) -> Array:
        position, quat = self._pose(x)
        distance = np.hypot(*(self._anchor_of(x)[:, :2] - position[:, :2]).T)
        w, i, j, k = quat.T
        lean = 2 * np.arctan2(np.hypot(i, j), np.hypot(w, k))
        rest: Array = np.minimum(self.radius - distance, self.lean - lean)
        return rest

    def slow(self, before: Array, after: Array, seconds: float) -> Array:
        east, north, turn = (after - before).T
        moved = np.maximum(np.hypot(east, north), abs(_wrapped(turn)) / _TURN_PER_SPEED)
        room: Array = self.rest_speed - moved / seconds
        return room

    def _anchor_of(self, x: States) -> Array:
        # States outside a plan have no anchor, as when the filter is built.
        anchor: Array | None = getattr(x, "anchor", None)
        return self.anchor(x) if anchor is None else anchor

    def _ids(self, x: States) -> tuple[int, int | None]:
        """The body, and its free joint if it has one: qpos and qvel cost nothing to record."""
        if not hasattr(type(x), "model"):
            raise InputError("hold_station needs a filter on a MuJoCo model. Write a Backup.")
        model = x.model
        body = find(model, "body", self.body).id
        joint = model.body_jntadr[body]
        is_free = joint >= 0 and model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_FREE)
        return body, int(joint) if is_free else None

    def _pose(self, x: States) -> tuple[Array, Array]:
        body, joint = self._ids(x)
        if joint is None:
            return x.xpos[:, body], x.xquat[:, body]
        first = x.model.jnt_qposadr[joint]
        return x.qpos[:, first : first + 3], x.qpos[:, first + 3 : first + 7]

    def _velocity(self, x: States) -> Array:
        body, joint = self._ids(x)
        if joint is not None:
            first = x.model.jnt_dofadr[joint]
            return x.qvel[:, first : first + 2]
        # cvel is the velocity at the centre of mass of the body's tree.
        arm = x.xpos[:, body] - x.subtree_com[:, x.model.body_rootid[body]]
        velocity: Array = x.cvel[:, body, 3:] + np.cross(x.cvel[:, body, :3], arm)
        return velocity[:, :2]


def _wrapped(angle: Array) -> Array:
    return (angle + math.pi) % math.tau - math.pi
