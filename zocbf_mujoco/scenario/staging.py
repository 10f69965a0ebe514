"""Builds a scenario's model and plant: from MJCF, or from a `[system]`."""

from typing import Any, NamedTuple

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import with_sensors
from zocbf_mujoco.controllers.inputs import Controls, ToCtrl
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.settings import input_limits
from zocbf_mujoco.model import mjcf
from zocbf_mujoco.model.fields import find
from zocbf_mujoco.model.systems import DiscreteSystem, System
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.scenario.equations_plant import EquationsPlant
from zocbf_mujoco.scenario.inner import build_inner
from zocbf_mujoco.scenario.plant import MujocoPlant
from zocbf_mujoco.scenario.registry import Builder
from zocbf_mujoco.uncertainty.ensemble import scaled
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_ALL_BITS = 2**31 - 1


class Stage(NamedTuple):
    """The parts of a world that depend on whether it has a MuJoCo model or equations."""

    model: Any
    """What the filter and the controller know."""
    spec: mujoco.MjSpec | None
    plant: MujocoPlant | EquationsPlant
    box: tuple[Array, Array]
    to_ctrl: ToCtrl | None
    barriers: dict[str, Any]


def from_model(settings: schema.Settings, builder: Builder) -> Stage:
    """Compile the model with the barriers' sensors, and put its plant at the start."""
    assert settings.model is not None
    spec, robot = mjcf.load_spec(builder.path(settings.model)), builder.robot
    if "terrain" in builder.offered:
        builder.offered["terrain"].install(spec)
    if settings.floor is not None:
        add_floor(spec, settings.floor)
    robot.edit(spec)
    model = mjcf.compile_spec(spec, settings.model)
    robot.measure(model)
    inner = build_inner(builder, settings.filter.inner)
    to_ctrl = builder.function(settings.filter.to_ctrl) or (None if inner else robot.to_ctrl)
    barriers = _barriers(settings, builder)
    model = scaled(with_sensors(spec, model, barriers), **settings.parameters.factors)
    box = _box(model, settings, to_ctrl)
    plant = MujocoPlant(model, settings, to_ctrl, len(box[0]), inner)
    robot.place(plant.model, plant.data)
    _set_start(plant.model, plant.data, settings.start)
    return Stage(model, spec, plant, box, to_ctrl, barriers)


def add_floor(spec: mujoco.MjSpec, height: float) -> None:
    """Give the model a level plane, which every solid geom collides with."""
    floor = spec.worldbody.add_geom(pos=[0, 0, height], size=[0, 0, 1], rgba=[0.86, 0.86, 0.82, 1])
    floor.type, floor.contype, floor.conaffinity = mujoco.mjtGeom.mjGEOM_PLANE, _ALL_BITS, _ALL_BITS


def from_system(settings: schema.Settings, builder: Builder) -> Stage:
    """Build the `[system]`'s equations, and a plant that follows them from `start.state`."""
    table, start = settings.system, settings.start.state
    assert table is not None
    default = builder.robot.without_model()
    start = default if start is None else start
    if start is None:
        raise InputError("a scenario with a [system] needs start.state. Add it.")
    size = np.size(start)
    if table.use is not None:
        system = builder.build("system", "system", schema.Use(use=table.use))
    elif table.step is not None:
        system = DiscreteSystem(builder.function(table.step), size, example=start)
    else:
        f, g = builder.function(table.f), builder.function(table.g)
        system = System(f, g, size, substeps=table.substeps, example=start)
    to_ctrl = builder.function(settings.filter.to_ctrl)
    box = _box(system, settings, to_ctrl)
    state = checks.vector("start.state", start, system.states)
    plant = EquationsPlant(system, settings, Controls(to_ctrl, len(box[0]), None), state)
    return Stage(system, None, plant, box, to_ctrl, _barriers(settings, builder))


def _barriers(settings: schema.Settings, builder: Builder) -> dict[str, Any]:
    tables = settings.barriers.items()
    return {name: builder.build("barrier", f"barriers.{name}", table) for name, table in tables}


def _box(model: Any, settings: schema.Settings, to_ctrl: ToCtrl | None) -> tuple[Array, Array]:
    stated = settings.filter.limits
    return input_limits(model, stated and (stated.low, stated.high), to_ctrl, settings.filter.inner)


def _set_start(model: mujoco.MjModel, data: mujoco.MjData, start: schema.Start) -> None:
    if start.state is not None:
        raise InputError("start.state is for a [system]. With a model, set start.qpos and qvel.")
    if start.keyframe is not None:
        mujoco.mj_resetDataKeyframe(model, data, find(model, "key", start.keyframe).id)
    if start.qpos is not None:
        data.qpos[:] = checks.vector("start.qpos", start.qpos, model.nq)
    if start.qvel is not None:
        data.qvel[:] = checks.vector("start.qvel", start.qvel, model.nv)
    for name, value in start.joints.items():
        position = data.joint(find(model, "joint", name).id).qpos
        position[:] = checks.vector(f"start.joints.{name}", value, len(position))
