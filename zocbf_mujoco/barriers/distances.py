"""Least distances between geoms, in metres."""

import itertools
from collections.abc import Callable

import mujoco
import numpy as np

from zocbf_mujoco.barriers import parts
from zocbf_mujoco.barriers.binding import Binding, Names, ReadyBarrier, listed, ready
from zocbf_mujoco.barriers.round_gaps import RoundGaps
from zocbf_mujoco.errors import InputError, unknown_name, warn
from zocbf_mujoco.model.fields import Fields, find, is_disabled, label_of, names_of
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

Pair = tuple[int, int]
Gaps = dict[Pair, float]
"""The gap to keep between each pair of geoms."""
_MOST_PAIRS = 5000
_ROUNDING = 1e-12
_PLANE = int(mujoco.mjtGeom.mjGEOM_PLANE)
_UNMEASURED = (int(mujoco.mjtGeom.mjGEOM_HFIELD), int(mujoco.mjtGeom.mjGEOM_SDF))
_GEOM, _DISTANCE = mujoco.mjtObj.mjOBJ_GEOM, mujoco.mjtSensor.mjSENS_GEOMDIST


@ready
def clearance(
    of: Names, to: Names, distance: float = 0.0, cutoff: float = 1.0, speed: float = 0.0
) -> ReadyBarrier:
    """Keeps two groups apart: the gap between each geom in `of` and each in `to`, less `distance`.

    A name is a geom's, a body's or both. A body stands for its colliding geoms and those of the
    bodies welded below it. Flexes cannot be measured, and give a warning. `add_sensors` makes this
    barrier much faster, unless the geoms are spheres, capsules and planes.

    Args:
        of: A name or several.
        to: A name or several.
        distance: The gap to keep, in m, >= 0.
        cutoff: Wider gaps count as this, in m. It must exceed `distance`.
        speed: The most that a mocap body among them moves, in m/s. The gap to keep grows by this
            much in each second of prediction.

    Returns:
        h(x, u), (n, pairs of geoms), in m. An overlap counts as a negative gap.

    Raises:
        InputError: If a number is out of range. When the filter is built: if a name is unknown
            or has no geom, there are no pairs or over 5,000, a pair has a height field, an SDF
            or two planes, or the model disables `nativeccd`.
    """

    def gaps(model: mujoco.MjModel) -> Gaps:
        (ours, our_welded), (theirs, their_welded) = _geoms(model, of), _geoms(model, to)
        return {
            (a, b): distance
            for a, b in itertools.product(ours, theirs)
            if a != b
            and not (a in our_welded and (a in theirs or _carries(model, a, b)))
            and not (b in their_welded and (b in ours or _carries(model, b, a)))
        }

    return _keeping("clearance", gaps, distance, cutoff, speed)


@ready
def self_collision(root: str, distance: float = 0.0, cutoff: float = 1.0) -> ReadyBarrier:
    """Keeps a robot off itself: `clearance` among its geoms that MuJoCo would let collide.

    Masks, exclusions and explicit pairs all count. Neighbours across one joint that are built
    closer than `distance` are only kept from touching. Those that are built touching are left
    out, with a warning.

    Args:
        root: The name of a body. The geoms in and below it are the robot's.
        distance: The gap to keep, in m, >= 0.
        cutoff: Wider gaps count as this, in m. It must exceed `distance`.

    Returns:
        h(x, u), (n, pairs of geoms), in m.

    Raises:
        InputError: As for `clearance`.
    """

    def gaps(model: mujoco.MjModel) -> Gaps:
        bodies = parts.subtree(model, find(model, "body", root).id)
        _warn_of_flexes(model, bodies, root)
        geoms = np.flatnonzero(np.isin(model.geom_bodyid, bodies)).tolist()
        explicit = {
            frozenset(pair) for pair in zip(model.pair_geom1, model.pair_geom2, strict=True)
        }
        at_rest = mujoco.MjData(model)
        mujoco.mj_kinematics(model, at_rest)
        found = {}
        for a, b in itertools.combinations(geoms, 2):
            if frozenset((a, b)) not in explicit and not _may_collide(model, a, b):
                continue
            built = np.inf
            if _are_neighbours(model, a, b):
                built = mujoco.mj_geomDistance(model, at_rest, a, b, cutoff, None)
            if built > 0:
                found[a, b] = distance if built > distance else 0.0
            else:
                warn(
                    f"self_collision leaves out {_pair_label(model, a, b)}, neighbours that are "
                    "built touching. <contact><exclude> their bodies if that is meant."
                )
        return found

    return _keeping("self_collision", gaps, distance, cutoff, 0.0)


def _carries(model: mujoco.MjModel, mount: int, geom: int) -> bool:
    """Whether `geom`'s part is jointed to `mount`'s body, as a robot's first link to its base."""
    part = model.body_weldid[model.geom_bodyid[geom]]
    return bool(part and model.body_parentid[part] == model.geom_bodyid[mount])


def _are_neighbours(model: mujoco.MjModel, a: int, b: int) -> bool:
    first, second = model.body_weldid[model.geom_bodyid[[a, b]]]
    parents = model.body_weldid[model.body_parentid[[first, second]]]
    return bool(first == parents[1] or second == parents[0])


def _may_collide(model: mujoco.MjModel, a: int, b: int) -> bool:
    """MuJoCo's own filter of pairs that are not explicit."""
    bodies = sorted(int(body) for body in model.geom_bodyid[[a, b]])
    first, second = model.body_weldid[bodies]
    # A parent that is welded to the world does collide with its child.
    spared = first and second and not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_FILTERPARENT)
    return bool(
        first != second
        and (model.geom_contype[[a, b]] & model.geom_conaffinity[[b, a]]).any()
        and not (spared and _are_neighbours(model, a, b))
        and (bodies[0] << 16) + bodies[1] not in model.exclude_signature
    )


def _geoms(model: mujoco.MjModel, names: Names) -> tuple[list[int], set[int]]:
    """The geoms that `names` stand for, and those among them that are only welded on."""
    geoms, bodies = names_of(model, "geom"), names_of(model, "body")
    colliding = parts.colliding_geoms(model)
    own: list[int] = []
    welded: list[int] = []
    for name in listed(names):
        if not name or name not in geoms + bodies:
            raise InputError(unknown_name("geom or body", name, geoms + bodies))
        if name in geoms:
            own.append(geoms.index(name))
        if name not in bodies:
            continue
        part = parts.rigid_part(model, bodies.index(name))
        _warn_of_flexes(model, part, name)
        of_body, of_part = model.geom_bodyid == part[0], np.isin(model.geom_bodyid, part)
        if not of_part.any() and name not in geoms:
            raise InputError(
                f"body {name!r} has no geom to measure from. Name the bodies that have them."
            )
        # What has nothing that collides, such as a marker, is measured as it is drawn.
        for found, among in ((own, of_body), (welded, of_part)):
            found += np.flatnonzero(among & (colliding | ~colliding[among].any())).tolist()
    return list(dict.fromkeys(own + welded)), set(welded) - set(own)


def _warn_of_flexes(model: mujoco.MjModel, bodies: list[int], name: str) -> None:
    for flex in parts.flexes_on(model, bodies):
        warn(
            f"the distance to flex {parts.flex_name(model, flex)!r} of body {name!r} cannot be "
            "measured, so it is left out. Cover it with a geom, or use contact_force."
        )


def _pair_label(model: mujoco.MjModel, a: int, b: int, between: str = " to ") -> str:
    return between.join(_geom_label(model, geom) for geom in (a, b))


def _geom_label(model: mujoco.MjModel, geom: int) -> str:
    """A body's only colliding geom goes by the body's name, unless it has its own."""
    body = model.body(int(model.geom_bodyid[geom]))
    solid = np.flatnonzero(parts.colliding_geoms(model) & (model.geom_bodyid == body.id))
    if body.id and body.name and not model.geom(geom).name and solid.tolist() == [geom]:
        return str(body.name)
    return label_of(model, "geom", geom)


def _keeping(
    name: str,
    gaps_of: Callable[[mujoco.MjModel], Gaps],
    distance: float,
    cutoff: float,
    speed: float,
) -> ReadyBarrier:
    distance, speed = checks.number("distance", distance), checks.number("speed", speed)
    if checks.number("cutoff", cutoff) <= distance:
        raise InputError(f"cutoff must exceed distance, got {cutoff} and {distance}.")

    def bind(fields: Fields) -> Binding:
        model = fields.model
        gaps = _measurable(model, gaps_of(model))
        pairs, least = list(gaps), np.array(list(gaps.values()))
        measure = _from_sensors(model, pairs, cutoff) or _without_sensors(model, gaps, cutoff)
        return Binding(
            lambda x, u: measure(x) - (least + speed * x.elapsed[:, None] if speed else least),
            [_pair_label(model, *pair, between=", ") for pair in pairs],
        )

    def add(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
        geoms = {geom.id: geom for geom in spec.geoms}
        present = parts.sensors_between(model, _DISTANCE, _GEOM, cutoff)
        for pair in _measurable(model, gaps_of(model)):
            if pair not in present:
                first, second = (parts.named(spec, geoms[index]) for index in pair)
                label = f"zocbf distance {first!r} {second!r} {cutoff!r}"
                if spec.sensor(label) is None:
                    added = spec.add_sensor(name=label, cutoff=cutoff, objtype=_GEOM, reftype=_GEOM)
                    added.type, added.objname, added.refname = _DISTANCE, first, second

    return ReadyBarrier(name, bind, flat_when_far=True, add_sensors=add)


def _measurable(model: mujoco.MjModel, gaps: Gaps) -> Gaps:
    """MuJoCo answers "far apart" for shapes that it cannot measure, so those are refused."""
    if not 0 < len(gaps) <= _MOST_PAIRS:
        raise InputError(f"that is {len(gaps):,} pairs of geoms; 1 to {_MOST_PAIRS:,} can be kept.")
    if is_disabled(model, mujoco.mjtDisableBit.mjDSBL_NATIVECCD):
        raise InputError('distances are wrong with <flag nativeccd="disable"/>. Remove that flag.')
    for pair in gaps:
        types = model.geom_type[list(pair)].tolist()
        if set(types) & set(_UNMEASURED) or set(types) == {_PLANE}:
            raise InputError(
                f"the distance from {_pair_label(model, *pair)} cannot be measured: height "
                "fields, SDFs and two planes are not supported. Use height or contact_force."
            )
    return gaps


def _from_sensors(
    model: mujoco.MjModel, pairs: list[Pair], cutoff: float
) -> Callable[[States], Array] | None:
    """None unless the model has a sensor for every pair."""
    sensors = parts.sensors_between(model, _DISTANCE, _GEOM, cutoff)
    if not all(pair in sensors for pair in pairs):
        return None
    columns = model.sensor_adr[[sensors[pair][0] for pair in pairs]]
    exactly = _one_by_one(model, pairs, cutoff)

    def measure(x: States) -> Array:
        gaps: Array = x.sensordata.take(columns, axis=1)
        # A sensor also clips an overlap at its cutoff, which would hide the way out.
        if (is_clipped := gaps <= -cutoff).any():
            rows = np.flatnonzero(is_clipped.any(axis=1))
            gaps[rows] = exactly(x[rows])
        return gaps

    return measure


def _without_sensors(model: mujoco.MjModel, gaps: Gaps, cutoff: float) -> Callable[[States], Array]:
    """Round shapes all at once, and any others one by one."""
    pairs, least = list(gaps), np.array(list(gaps.values()))
    rounded, exactly = RoundGaps(model, pairs), _one_by_one(model, pairs, cutoff)
    if not rounded.covered.any():
        return exactly
    others = [pair for pair, is_round in zip(pairs, rounded.covered, strict=True) if not is_round]
    remaining = _one_by_one(model, others, cutoff)

    def measure(x: States) -> Array:
        found = np.empty((len(x), len(pairs)))
        found[:, rounded.covered] = np.minimum(rounded(x.geom_xpos, x.geom_xmat), cutoff)
        if others:
            found[:, ~rounded.covered] = remaining(x)
        # Where rounding could decide the sign of h, MuJoCo has the last word.
        if (rows := np.flatnonzero((abs(found - least) < _ROUNDING).any(axis=1))).size:
            found[rows] = exactly(x[rows])
        return found

    return measure


def _one_by_one(
    model: mujoco.MjModel, pairs: list[Pair], cutoff: float
) -> Callable[[States], Array]:
    """The sensors' own routine, called from Python."""
    data = mujoco.MjData(model)

    def measure(x: States) -> Array:
        gaps = np.full((len(x), len(pairs)), np.nan)
        places, turns = x.geom_xpos, x.geom_xmat
        for row in np.flatnonzero(np.isfinite(places.sum(axis=(1, 2)) + turns.sum(axis=(1, 2)))):
            data.geom_xpos, data.geom_xmat = places[row], turns[row]
            gaps[row] = [mujoco.mj_geomDistance(model, data, a, b, cutoff, None) for a, b in pairs]
        return gaps

    return measure
