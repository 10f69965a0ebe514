"""What a name stands for: the bodies, geoms and flexes of one rigid part, and its sensors."""

import mujoco
import numpy as np

from zocbf_mujoco.model.fields import fresh_sensors
from zocbf_mujoco.utils.checks import Mask


def subtree(model: mujoco.MjModel, root: int) -> list[int]:
    """Body `root` and all below it."""
    below = {root: None}
    for body in range(root + 1, model.nbody):
        if model.body_parentid[body] in below:
            below[body] = None
    return list(below)


def rigid_part(model: mujoco.MjModel, root: int) -> list[int]:
    """Body `root`, and the bodies that hang from it with no joint. The world stands alone."""
    part = {root: None}
    for body in range(root + 1, model.nbody if root else 0):
        if model.body_parentid[body] in part and not model.body_jntnum[body]:
            part[body] = None
    return list(part)


def colliding_geoms(model: mujoco.MjModel) -> Mask:
    """Which geoms can make a contact, by their masks or in an explicit pair."""
    collides: Mask = (model.geom_contype | model.geom_conaffinity) != 0
    collides[model.pair_geom1] = collides[model.pair_geom2] = True
    return collides


def flexes_on(model: mujoco.MjModel, bodies: list[int]) -> list[int]:
    """The colliding flexes that are attached to `bodies`, or whose points hang from them."""
    found = []
    for flex in np.flatnonzero(model.flex_contype | model.flex_conaffinity):
        vertices = model.flex_vertbodyid[model.flex_vertadr[flex] :][: model.flex_vertnum[flex]]
        nodes = model.flex_nodebodyid[model.flex_nodeadr[flex] :][: model.flex_nodenum[flex]]
        carriers = np.concatenate([vertices[vertices >= 0], nodes])
        parents = model.body_parentid[carriers]
        if np.isin(np.concatenate([carriers, parents[parents > 0]]), bodies).any():
            found.append(int(flex))
    return found


def flex_name(model: mujoco.MjModel, flex: int) -> str:
    """A flex's name, for messages."""
    return mujoco.mj_id2name(model, mujoco.mjtObj.mjOBJ_FLEX, flex) or f"#{flex}"


def sensors_between(
    model: mujoco.MjModel, sensor_type: mujoco.mjtSensor, kind: mujoco.mjtObj, cutoff: float
) -> dict[tuple[int, int], list[int]]:
    """The up-to-date sensors of a type, by the two objects that they relate; -1 is no object.

    They are found by what they measure, since names and ids drift apart when a spec is edited.
    """
    usable = (
        fresh_sensors(model)
        & (model.sensor_type == int(sensor_type))
        & (model.sensor_objtype == int(kind))
        & ((model.sensor_reftype == int(kind)) | (model.sensor_refid < 0))
        & (model.sensor_cutoff == cutoff)
    )
    found: dict[tuple[int, int], list[int]] = {}
    for sensor in np.flatnonzero(usable).tolist():
        objects = int(model.sensor_objid[sensor]), int(model.sensor_refid[sensor])
        found.setdefault(objects, []).append(sensor)
    return found


def named(spec: mujoco.MjSpec, element: mujoco.MjsGeom | mujoco.MjsBody) -> str:
    """The name by which a sensor can refer to `element`. It gets one if it has none."""
    if not element.name:
        lookup = spec.geom if isinstance(element, mujoco.MjsGeom) else spec.body
        name = f"zocbf {'geom' if isinstance(element, mujoco.MjsGeom) else 'body'} {element.id}"
        while lookup(name) is not None:
            name += "'"
        element.name = name
    return element.name
