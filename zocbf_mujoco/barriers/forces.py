"""Limits on forces, and on anything that a sensor measures."""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco import checks
from zocbf_mujoco.barrier_set import Barrier
from zocbf_mujoco.barriers.binding import Names, Numbers, ReadyBarrier, between, listed
from zocbf_mujoco.checks import Array
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.fields import INTEGRATION, find, names_of
from zocbf_mujoco.quiet import quiet_mujoco
from zocbf_mujoco.states import States

_SLOTS = 16
# A contact sensor's data="found force", reduce="maxforce", and num.
_CONTACT_SENSOR = [0b11, 2, _SLOTS]


def sensor_bounds(sensor: str, low: Numbers | None = None, high: Numbers | None = None) -> Barrier:
    """value − low and high − value, for each of a sensor's numbers."""

    def bind(model: mujoco.MjModel) -> Barrier:
        found = find(model, "sensor", sensor)
        margins = between(low, high, int(found.dim[0]))
        return lambda x, u: margins(x.sensor(sensor).data)

    return ReadyBarrier("sensor_bounds", bind, flat_when_far=True)


def actuator_force(limit: Numbers, actuators: Names | None = None) -> Barrier:
    """limit ± each actuator's force, before its gear. Default: all actuators."""

    def bind(model: mujoco.MjModel) -> Barrier:
        data = mujoco.MjData(model)
        data.actuator_force[:] = numbers = np.arange(len(data.actuator_force))
        if actuators is not None:
            views = (data.actuator(find(model, "actuator", name).id) for name in listed(actuators))
            numbers = np.concatenate([view.force for view in views]).astype(int)
        most = checks.vector("limit", limit, len(numbers), broadcast=True)
        margins = between(-most, most, len(numbers))
        return lambda x, u: margins(x.actuator_force.take(numbers, axis=1))

    return ReadyBarrier("actuator_force", bind)


def contact_force(body: str, limit: float, against: str | None = None) -> Barrier:
    """limit − the summed sizes of the contact forces on `body`; from `against` alone, if given."""
    limit, name = checks.number("limit", limit, positive=True), f"zocbf contact {body} {against}"

    def bind(model: mujoco.MjModel) -> Barrier:
        bodies = {find(model, "body", each).id for each in (body, against) if each is not None}
        if name in names_of(model, "sensor"):
            return lambda x, u: limit - _from_slots(x.sensor(name).data.reshape(len(u), _SLOTS, 4))
        measure = _one_by_one(model, bodies)
        return lambda x, u: limit - measure(x)

    def add(spec: mujoco.MjSpec, model: mujoco.MjModel) -> None:
        bind(model)
        if spec.sensor(name) is None:
            kind = mujoco.mjtObj.mjOBJ_BODY
            added = spec.add_sensor(name=name, objtype=kind, objname=body, intprm=_CONTACT_SENSOR)
            added.type = mujoco.mjtSensor.mjSENS_CONTACT
            if against is not None:
                added.reftype, added.refname = kind, against

    if body == against:
        raise InputError("body and against must differ.")
    return ReadyBarrier("contact_force", bind, flat_when_far=True, add_sensors=add)


def _from_slots(slots: Array) -> Any:
    sizes = np.linalg.norm(slots[:, :, 1:], axis=2)
    # The slots hold the greatest forces, so the last one bounds each that did not fit.
    return sizes.sum(axis=1) + np.maximum(slots[:, 0, 0] - _SLOTS, 0) * sizes[:, -1]


def _one_by_one(model: mujoco.MjModel, bodies: set[int]) -> Callable[[States], Array]:
    """Without the sensor: a forward pass for each state."""
    data, wrench = mujoco.MjData(model), np.empty(6)

    def measure(x: States) -> Array:
        rows = np.hstack([getattr(x, name).reshape(len(x), -1) for name in x._fields.columns])
        total = np.zeros(len(x))
        for i, row in enumerate(rows):
            mujoco.mj_setState(model, data, row, INTEGRATION)
            with quiet_mujoco:
                mujoco.mj_forward(model, data)
            for contact, geoms in enumerate(data.contact.geom):
                if bodies <= set(model.geom_bodyid[geoms[geoms >= 0]].tolist()):
                    mujoco.mj_contactForce(model, data, contact, wrench)
                    total[i] += np.linalg.norm(wrench[:3])
        return total

    return measure
