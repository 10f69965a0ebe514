"""Limits on the forces of actuators and contacts, in newtons or newton metres."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import mujoco
import numpy as np

from zocbf_mujoco.barriers import parts
from zocbf_mujoco.barriers.binding import (
    Binding,
    Bounds,
    Names,
    Numbers,
    ReadyBarrier,
    listed,
    ready,
)
from zocbf_mujoco.errors import InputError, warn
from zocbf_mujoco.model.fields import INTEGRATION, Fields, find, is_disabled, label_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States, state_rows
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array, Mask

_SLOTS = 16
# A contact sensor's data="found force", reduce="maxforce", and num.
_CONTACT_SENSOR = [0b11, 2, _SLOTS]
_BODY, _CONTACT = mujoco.mjtObj.mjOBJ_BODY, mujoco.mjtSensor.mjSENS_CONTACT


@ready
def actuator_force(limit: Numbers, actuators: Names | None = None) -> ReadyBarrier:
    """Keeps actuators' forces within bounds: limit + force and limit − force.

    Args:
        limit: In N or N m, before the gear; one for all, or one for each force.
        actuators: A name or several. Default: all.

    Returns:
        h(x, u), (n, 2 · forces): the lower bounds, then the upper ones.

    Raises:
        InputError: When the filter is built: if an actuator is unknown, or `limit` is negative
            or does not fit the actuators.
    """

    def bind(fields: Fields) -> Binding:
        model = fields.model
        data = mujoco.MjData(model)
        data.actuator_force[:] = np.arange(len(data.actuator_force))
        chosen = range(model.nactuator) if actuators is None else listed(actuators)  # type: ignore[attr-defined, unused-ignore]
        views = [data.actuator(find(model, "actuator", key).id) for key in chosen]
        numbers = [int(number) for view in views for number in view.force]
        most = checks.vector("limit", limit, len(numbers), broadcast=True)
        bounds = Bounds(-most, most, len(numbers))
        names = [label_of(model, "actuator", view.id) for view in views for _ in view.force]
        return Binding(
            lambda x, u: bounds(x.actuator_force.take(numbers, axis=1)), bounds.parts(names)
        )

    return ReadyBarrier("actuator_force", bind)


class _Side(NamedTuple):
    """One side of the contacts that count."""

    bodies: list[int]
    """Those with geoms that collide."""
    flexes: list[int]


@ready
def contact_force(body: str, limit: float, against: str | None = None) -> ReadyBarrier:
    """Keeps contact gentle: limit − the summed sizes of the contact forces on a body.

    A body stands for the bodies welded below it too, and for their flexes; "world" stands for its
    own geoms alone. `add_sensors` makes this barrier much faster.

    Args:
        body: The body's name.
        limit: In N, > 0.
        against: Count only contacts with this body. Default: with anything.

    Returns:
        h(x, u), (n,), in N.

    Raises:
        InputError: If `limit` is not positive, or both bodies are the same. When the filter is
            built: if a body is unknown, or has nothing that collides.
    """
    limit = checks.number("limit", limit, positive=True)
    if body == against:
        raise InputError("body and against must differ.")

    def bind(fields: Fields) -> Binding:
        model = fields.model
        for flag in (mujoco.mjtDisableBit.mjDSBL_CONTACT, mujoco.mjtDisableBit.mjDSBL_CONSTRAINT):
            if is_disabled(model, flag):
                warn("this model's contacts are disabled, so contact_force cannot fail.")
        sides = _sides(model, body, against)
        measure = _from_sensors(model, *sides) or _one_by_one(fields.members, *sides)
        what = body if against is None else f"{body} against {against}"
        return Binding(lambda x, u: limit - measure(x), [what])

    def add(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
        bodies = {each.id: each for each in spec.bodies}
        for pair in _body_pairs(*_sides(model, body, against)):
            first, second = (parts.named(spec, bodies[i]) if i >= 0 else None for i in pair)
            name = f"zocbf contact {first} {second}"
            if spec.sensor(name) is None:
                added = spec.add_sensor(name=name, objtype=_BODY, intprm=_CONTACT_SENSOR)
                added.type, added.objname = _CONTACT, str(first)
                if second is not None:
                    added.reftype, added.refname = _BODY, second

    return ReadyBarrier("contact_force", bind, flat_when_far=True, add_sensors=add)


def _sides(model: mujoco.MjModel, body: str, against: str | None) -> tuple[_Side, _Side | None]:
    solid = set(model.geom_bodyid[parts.colliding_geoms(model)].tolist())

    def side(name: str) -> _Side:
        part = parts.rigid_part(model, find(model, "body", name).id)
        found = _Side([each for each in part if each in solid], parts.flexes_on(model, part))
        if not found.bodies and not found.flexes:
            raise InputError(
                f"body {name!r} has no geom that collides, so no contact force can act on it. "
                "Name the body that has the geoms."
            )
        return found

    return side(body), None if against is None else side(against)


def _body_pairs(ours: _Side, theirs: _Side | None) -> list[tuple[int, int]]:
    """What sensors must relate, with -1 for any body. Nothing if they cannot cover it all."""
    if ours.flexes or (theirs is not None and theirs.flexes):
        return []
    pairs = itertools.product(ours.bodies, [-1] if theirs is None else theirs.bodies)
    return [(a, b) for a, b in pairs if a != b]


def _from_sensors(
    model: mujoco.MjModel, ours: _Side, theirs: _Side | None
) -> Callable[[States], Array] | None:
    """None unless the model has a sensor for every pair of bodies."""
    sensors, starts = parts.sensors_between(model, _CONTACT, _BODY, 0.0), []
    for pair in _body_pairs(ours, theirs):
        fit = [i for i in sensors.get(pair, []) if list(model.sensor_intprm[i]) == _CONTACT_SENSOR]
        if not fit:
            return None
        starts.append(model.sensor_adr[fit[0]])
    columns = np.array(starts)[:, None, None] + np.arange(4 * _SLOTS).reshape(_SLOTS, 4)

    def measure(x: States) -> Array:
        slots = x.sensordata[:, columns]
        sizes = np.linalg.norm(slots[..., 1:], axis=3)
        # The slots hold the greatest forces, so the last one bounds each that did not fit.
        left_over = np.maximum(slots[:, :, 0, 0] - _SLOTS, 0) * sizes[:, :, -1]
        total: Array = (sizes.sum(axis=2) + left_over).sum(axis=1)
        return total

    return measure if starts else None


def _one_by_one(
    models: list[mujoco.MjModel], ours: _Side, theirs: _Side | None
) -> Callable[[States], Array]:
    """Without sensors: a forward pass for each state, on the model that it was predicted with."""
    data, wrench = mujoco.MjData(models[0]), np.empty(6)
    # The last entry is for the id -1, which a flex's side of a contact has.
    body_of_geom = np.append(models[0].geom_bodyid, -1)

    def touches(side: _Side) -> Mask:
        bodies, flexes = body_of_geom[data.contact.geom], data.contact.flex
        return np.isin(bodies, side.bodies) | np.isin(flexes, side.flexes)

    def measure(x: States) -> Array:
        total = np.zeros(len(x))
        for i, row in enumerate(state_rows(x)):
            model = models[x.member[i] if len(models) > 1 else 0]
            mujoco.mj_setState(model, data, row, INTEGRATION)
            with quiet_mujoco:
                mujoco.mj_forward(model, data)
            if not data.ncon:
                continue
            counts = touches(ours) if theirs is None else touches(ours) & touches(theirs)[:, ::-1]
            for contact in np.flatnonzero(counts.any(axis=1)):
                mujoco.mj_contactForce(model, data, contact, wrench)
                total[i] += np.linalg.norm(wrench[:3])
        return total

    return measure
