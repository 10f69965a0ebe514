"""Least distances between geoms, in metres."""

import itertools
from collections.abc import Callable, Iterable

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import Names, ReadyBarrier, listed
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError, unknown_name
from zocbf_mujoco.fields import find, names_of
from zocbf_mujoco.states import States

Pairs = list[tuple[int, int]]
_MOST_PAIRS = 5000
_PLANE = int(mujoco.mjtGeom.mjGEOM_PLANE)
_UNMEASURED = (int(mujoco.mjtGeom.mjGEOM_HFIELD), int(mujoco.mjtGeom.mjGEOM_SDF))


def clearance(
    of: Names, to: Names, distance: float = 0.0, cutoff: float = 1.0, speed: float = 0.0
) -> Barrier:
    """The gap between each geom in `of` and each in `to`, less `distance`.

    A name is a geom's, or else a body's, which stands for its colliding geoms. Gaps beyond
    `cutoff` count as `cutoff`. `speed` is the most that a mocap body among them moves per second.
    """

    def pairs(model: mujoco.MjModel) -> Pairs:
        return [(a, b) for a in _geoms(model, of) for b in _geoms(model, to) if a != b]

    return _gaps("clearance", pairs, distance, cutoff, speed)


def self_collision(root: str, distance: float = 0.0, cutoff: float = 1.0) -> Barrier:
    """`clearance` among the geoms in and below body `root` that MuJoCo would let collide."""

    def pairs(model: mujoco.MjModel) -> Pairs:
        below = {find(model, "body", root).id}
        for body in range(1, model.nbody):
            if model.body_parentid[body] in below:
                below.add(body)
        geoms = np.flatnonzero(np.isin(model.geom_bodyid, list(below))).tolist()
        return [pair for pair in itertools.combinations(geoms, 2) if _may_collide(model, *pair)]

    return _gaps("self_collision", pairs, distance, cutoff, 0.0)


def _may_collide(model: mujoco.MjModel, a: int, b: int) -> bool:
    bodies = sorted(int(body) for body in model.geom_bodyid[[a, b]])
    first, second = model.body_weldid[bodies]
    parents = model.body_weldid[model.body_parentid[[first, second]]]
    types, affinities = model.geom_contype[[a, b]], model.geom_conaffinity[[b, a]]
    return bool(
        first not in (second, parents[1])
        and second != parents[0]
        and (types & affinities).any()
        and (bodies[0] << 16) + bodies[1] not in model.exclude_signature
    )


def _geoms(model: mujoco.MjModel, names: Names) -> list[int]:
    geoms, bodies, found = names_of(model, "geom"), names_of(model, "body"), []
    colliding = (model.geom_contype | model.geom_conaffinity) != 0
    for name in listed(names):
        if not name or name not in geoms + bodies:
            raise InputError(unknown_name("geom or body", name, geoms + bodies))
        if name in geoms:
            found.append(geoms.index(name))
            continue
        own = np.flatnonzero(model.geom_bodyid == bodies.index(name))
        if not own.size:
            raise InputError(f"body {name!r} has no geom to measure from.")
        found += (own[colliding[own]] if colliding[own].any() else own).tolist()
    return found


def _gaps(
    name: str,
    pairs_of: Callable[[mujoco.MjModel], Pairs],
    distance: float,
    cutoff: float,
    speed: float,
) -> Barrier:
    distance, speed = checks.number("distance", distance), checks.number("speed", speed)
    if checks.number("cutoff", cutoff) <= distance:
        raise InputError(f"cutoff must exceed distance, got {cutoff} and {distance}.")

    def sensor(pair: Iterable[int]) -> str:
        return "zocbf distance {} {} {cutoff:g}".format(*pair, cutoff=cutoff)

    def bind(model: mujoco.MjModel) -> Barrier:
        pairs = _measurable(model, pairs_of(model))
        measure = _from_sensors(model, [sensor(pair) for pair in pairs]) or _one_by_one(
            model, pairs, cutoff
        )
        return lambda x, u: (
            measure(x) - (distance + speed * x.elapsed[:, None] if speed else distance)
        )

    def add(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
        geoms, kind = {geom.id: geom for geom in spec.geoms}, mujoco.mjtObj.mjOBJ_GEOM
        for pair in _measurable(model, pairs_of(model)):
            for index in pair:
                geoms[index].name = geoms[index].name or f"zocbf geom {index}"
            if spec.sensor(sensor(pair)) is None:
                added = spec.add_sensor(
                    name=sensor(pair), cutoff=cutoff, objtype=kind, reftype=kind
                )
                added.type = mujoco.mjtSensor.mjSENS_GEOMDIST
                added.objname, added.refname = (geoms[index].name for index in pair)

    return ReadyBarrier(name, bind, flat_when_far=True, add_sensors=add)


def _measurable(model: mujoco.MjModel, pairs: Pairs) -> Pairs:
    """MuJoCo answers "far apart" for shapes that it cannot measure, so those are refused."""
    if not 0 < len(pairs) <= _MOST_PAIRS:
        raise InputError(
            f"that is {len(pairs):,} pairs of geoms; 1 to {_MOST_PAIRS:,} can be kept."
        )
    if model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_NATIVECCD):
        raise InputError('distances are wrong with <flag nativeccd="disable"/>. Remove that flag.')
    for pair in pairs:
        types = model.geom_type[list(pair)]
        if np.isin(types, _UNMEASURED).any() or (types == _PLANE).all():
            a, b = (model.geom(index).name or f"#{index}" for index in pair)
            raise InputError(
                f"the distance from geom {a} to {b} cannot be measured: height fields, SDFs and "
                "two planes are not supported. Use height or contact_force."
            )
    return pairs


def _from_sensors(model: mujoco.MjModel, names: list[str]) -> Callable[[States], Array] | None:
    """None unless the model has them all."""
    if not set(names) <= set(names_of(model, "sensor")):
        return None
    columns = [model.sensor(name).adr[0] for name in names]
    return lambda x: x.sensordata.take(columns, axis=1)


def _one_by_one(model: mujoco.MjModel, pairs: Pairs, cutoff: float) -> Callable[[States], Array]:
    """Without sensors: the same routine, called from Python."""
    data = mujoco.MjData(model)

    def measure(x: States) -> Array:
        gaps = np.full((len(x), len(pairs)), np.nan)
        for row in np.flatnonzero(np.isfinite(x.qpos).all(axis=1)):
            data.qpos, data.mocap_pos, data.mocap_quat = (
                x.qpos[row],
                x.mocap_pos[row],
                x.mocap_quat[row],
            )
            mujoco.mj_kinematics(model, data)
            gaps[row] = [mujoco.mj_geomDistance(model, data, a, b, cutoff, None) for a, b in pairs]
        return gaps

    return measure
