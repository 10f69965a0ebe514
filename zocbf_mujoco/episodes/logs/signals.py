"""What a log must tell of a scenario's robot, with a series for each part of it."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import mujoco
import numpy as np

from zocbf_mujoco.episodes.logs.series import Series
from zocbf_mujoco.model.actuators import Actuators
from zocbf_mujoco.model.fields import label_of
from zocbf_mujoco.scenario.world import World


class Kind(enum.Enum):
    """What a coordinate measures."""

    SLIDE = enum.auto()
    HINGE = enum.auto()
    TRANSLATION = enum.auto()
    ROTATION = enum.auto()
    STATE = enum.auto()
    """An entry of a `[system]`'s state, which stands in for qpos and has no velocity."""


_KINDS = {
    int(mujoco.mjtJoint.mjJNT_FREE): (Kind.TRANSLATION, Kind.ROTATION),
    int(mujoco.mjtJoint.mjJNT_BALL): (Kind.ROTATION,),
    int(mujoco.mjtJoint.mjJNT_SLIDE): (Kind.SLIDE,),
    int(mujoco.mjtJoint.mjJNT_HINGE): (Kind.HINGE,),
}
_WIDTHS = {Kind.TRANSLATION: (3, 3), Kind.ROTATION: (4, 3)}


@dataclass
class Coordinate:
    """A joint, or one half of a free joint."""

    name: str
    """The joint's name, or else its body's."""
    label: str
    kind: Kind
    qpos: slice
    qvel: slice
    position: Series
    velocity: Series
    is_required: bool = True
    """Whether it is driven, or carries a joint that is."""
    limits: tuple[float, float] | None = None


@dataclass
class Input:
    """One of the filter's inputs."""

    name: str
    series: Series
    joint: str = ""
    """The joint that it drives, if it is one actuator's control."""
    effort: float = 0.0
    """The joint's force or torque per unit of input, if it is that joint's only motor; else 0."""


class Signals:
    """Empty at first. A format's reader fills the series and says how they are meant."""

    def __init__(self, world: World, file: IO[bytes]) -> None:
        self.model: mujoco.MjModel | None = None if world.spec is None else world.model
        self.names = world.settings.log
        self.period = world.period
        views = world.plant.editable_start()[1]
        self.start = views["state" if self.model is None else "qpos"].copy()
        """The scenario's first qpos."""
        self.inputs = [Input(name, Series(file, 1)) for name in world.input_names]
        self.inputs_are_controls = self.model is not None and world.plant.controls.is_identity
        self.is_trace = False
        """Whether a simulation wrote it, so that no angle wraps."""
        self.inputs_are_applied = False
        """Whether an input is stamped when it acts, and not when it is sent."""
        self.input_timeout: float | None = None
        """Seconds for which a command other than zero holds; None if inputs are sampled."""
        if self.model is None:
            self.coordinates = [_entry(i, file) for i in range(len(self.start))]
        else:
            actuators = Actuators(self.model)
            self.coordinates = list(_joints(self.model, actuators, file))
            if self.inputs_are_controls:
                _name_joints(self.inputs, self.model, actuators)

    def finish(self) -> None:
        """Call it once the whole log has been read."""
        for coordinate in self.coordinates:
            coordinate.position.finish()
            coordinate.velocity.finish()
        for each in self.inputs:
            each.series.finish()


def _entry(i: int, file: IO[bytes]) -> Coordinate:
    place, series = (slice(i, i + 1), slice(0, 0)), (Series(file, 1), Series(file, 0))
    return Coordinate("", f"state[{i}]", Kind.STATE, *place, *series)


def _joints(model: mujoco.MjModel, actuators: Actuators, file: IO[bytes]) -> Iterator[Coordinate]:
    for joint in range(model.njnt):
        body = model.body(int(model.jnt_bodyid[joint]))
        name = model.joint(joint).name or (body.name if body.jntnum[0] == 1 else "")
        qpos, dof = int(model.jnt_qposadr[joint]), int(model.jnt_dofadr[joint])
        low, high = model.jnt_range[joint].tolist()
        for kind in _KINDS[int(model.jnt_type[joint])]:
            positions, velocities = _WIDTHS.get(kind, (1, 1))
            yield Coordinate(
                name,
                label_of(model, "joint", joint),
                kind,
                slice(qpos, qpos + positions),
                slice(dof, dof + velocities),
                Series(file, positions),
                Series(file, velocities),
                is_required=bool(actuators.carrying[dof : dof + velocities].any()),
                limits=(low, high) if model.jnt_limited[joint] else None,
            )
            qpos, dof = qpos + positions, dof + velocities


def _name_joints(inputs: list[Input], model: mujoco.MjModel, actuators: Actuators) -> None:
    joints = np.where(actuators.is_on_joint, model.actuator_trnid[actuators.owner, 0], -1)
    for i, (each, joint) in enumerate(zip(inputs, joints.tolist(), strict=True)):
        if joint >= 0 and np.count_nonzero(joints == joint) == 1:
            each.joint = model.joint(joint).name
            if actuators.is_motor[i] and not actuators.lag[i] and not actuators.offset[i]:
                gear = model.actuator_gear[actuators.output[i], 0]
                each.effort = float(gear * actuators.gain[i])
