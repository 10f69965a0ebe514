"""Limits on anything that a sensor measures."""

import mujoco
import numpy as np

from zocbf_mujoco.barriers.binding import Binding, Bounds, Numbers, ReadyBarrier, ready
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model.fields import Fields, find
from zocbf_mujoco.model.states import States
from zocbf_mujoco.utils.checks import Array, Mask

_RAY_FIELDS = ((1, True), (3, False), (3, False), (3, False), (3, False), (1, True))
"""In the order of mjtRayDataField: each field's size, and whether it is a distance."""
_NOTHING_IN_REACH = -1.0
"""h for an upper bound on a ray that hits nothing: broken, by an amount that cannot be known."""


@ready
def sensor_bounds(
    sensor: str, low: Numbers | None = None, high: Numbers | None = None
) -> ReadyBarrier:
    """Keeps each of a sensor's numbers within bounds: value − low and high − value.

    A rangefinder that hits nothing meets any `low`, with h = +inf, and breaks any `high`. A sensor
    with a delay or an interval gives a warning, since its reading is old.

    Args:
        sensor: The sensor's name.
        low: In the sensor's unit; one for all of its numbers, or one for each. -inf is no bound.
        high: Likewise.

    Returns:
        h(x, u), (n, k): the finite lower bounds, then the upper ones.

    Raises:
        InputError: When the filter is built: if the sensor is unknown, sensors are disabled, the
            bounds do not fit it, or its `cutoff` would hide one of them.
    """

    def bind(fields: Fields) -> Binding:
        model = fields.model
        index = find(model, "sensor", sensor).id
        size = int(model.sensor_dim[index])
        bounds = Bounds(low, high, size)
        _require_within_cutoff(model, index, bounds)
        is_range = _ranges(model, index)[bounds.columns]
        when_missed = np.where(bounds.signs > 0, np.inf, _NOTHING_IN_REACH)

        def h(x: States, u: Array) -> Array:
            values = x.sensor(sensor).data
            if not is_range.any():
                return bounds(values)
            missed = is_range & (values.take(bounds.columns, axis=1) < 0)
            return np.where(missed, when_missed, bounds(values))

        names = [sensor] if size == 1 else [f"{sensor}[{i}]" for i in range(size)]
        return Binding(h, bounds.parts(names))

    return ReadyBarrier("sensor_bounds", bind, flat_when_far=True)


def _ranges(model: mujoco.MjModel, sensor: int) -> Mask:
    """Which of a sensor's numbers are lengths of rays, which are negative for "no hit"."""
    per_ray = [False]
    if model.sensor_type[sensor] == int(mujoco.mjtSensor.mjSENS_RANGEFINDER):
        wanted = model.sensor_intprm[sensor, 0]
        fields = [field for bit, field in enumerate(_RAY_FIELDS) if wanted >> bit & 1]
        per_ray = [is_distance for size, is_distance in fields for _ in range(size)]
    return np.resize(per_ray, model.sensor_dim[sensor])


def _require_within_cutoff(model: mujoco.MjModel, sensor: int, bounds: Bounds) -> None:
    """A clipped reading never passes a bound at or beyond its cutoff."""
    cutoff, kind = model.sensor_cutoff[sensor], model.sensor_type[sensor]
    # A distance sensor looks no farther than its cutoff, even if that is 0.
    is_distance = kind == int(mujoco.mjtSensor.mjSENS_GEOMDIST)
    is_exempt = kind in (
        int(mujoco.mjtSensor.mjSENS_CONTACT),
        int(mujoco.mjtSensor.mjSENS_GEOMFROMTO),
        int(mujoco.mjtSensor.mjSENS_GEOMNORMAL),
    )
    if is_exempt or not (cutoff or is_distance):
        return
    is_signed = model.sensor_datatype[sensor] == int(mujoco.mjtDataType.mjDATATYPE_REAL)
    low, high = (each[np.isfinite(each)] for each in (bounds.low, bounds.high))
    hidden = [*high[high >= cutoff], *low[low > cutoff]]
    if cutoff and is_signed and not _ranges(model, sensor).all():
        hidden += [*low[low <= -cutoff]]
    if hidden:
        raise InputError(
            f"sensor {model.sensor(sensor).name!r} is clipped at cutoff={cutoff:g}, so it cannot "
            f"tell whether the bound {hidden[0]:g} holds. Raise its cutoff above the bound."
        )
