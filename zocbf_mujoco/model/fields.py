"""Where MjData keeps each field and named view, and which fields a rollout can give."""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np
from mujoco import batch

from zocbf_mujoco.errors import InputError, UnknownFieldError, unknown_name, warn
from zocbf_mujoco.utils.checks import Mask

INTEGRATION = int(mujoco.mjtState.mjSTATE_INTEGRATION)

# In the order of mjtState's bits, which is their order in a state row.
_STATE_FIELDS = (
    "time qpos qvel act history qacc_warmstart ctrl qfrc_applied xfrc_applied eq_active "
    "mocap_pos mocap_quat userdata plugin_state plastic"
)
# Fields that the input cannot change at a given state. Any other is taken to depend on it.
_INPUT_FREE = (
    "xpos xquat xmat xipos ximat xiquat xanchor xaxis geom_xpos geom_xmat geom_xquat site_xpos "
    "site_xmat site_xquat cam_xpos cam_xmat light_xpos light_xdir subtree_com cdof cinert crb M "
    "ten_length ten_velocity actuator_length actuator_velocity flexvert_xpos cvel cdof_dot "
    "qfrc_bias qfrc_passive qfrc_spring qfrc_damper qfrc_gravcomp qfrc_fluid"
)
_FORCE_SENSOR = "add an <accelerometer>, <force> or <torque> sensor with no delay or interval"
_MOMENTUM_SENSOR = "add a <subtreelinvel> or <subtreeangmom> sensor with no delay or interval"
_FILLED_BY = {
    _FORCE_SENSOR: ("ACCELEROMETER", "FORCE", "TORQUE", "FRAMELINACC", "FRAMEANGACC"),
    _MOMENTUM_SENSOR: ("SUBTREELINVEL", "SUBTREEANGMOM"),
}
# MuJoCo fills these only on request. Left stale, they would pass for a safe value.
_ON_REQUEST = {
    "cacc": _FORCE_SENSOR,
    "cfrc_int": _FORCE_SENSOR,
    "cfrc_ext": _FORCE_SENSOR,
    "subtree_linvel": _MOMENTUM_SENSOR,
    "subtree_angmom": _MOMENTUM_SENSOR,
    "energy": 'set <option><flag energy="enable"/></option> in the model',
    "qfrc_inverse": "read qfrc_actuator or qfrc_constraint instead",
    "solver_fwdinv": "read another field",
}
# Kind of object -> MjModel's count of it, and the prefix of its fields in MjData.
_KINDS = {
    "actuator": ("nactuator", "actuator_"),
    "body": ("nbody", ""),
    "camera": ("ncam", "cam_"),
    "geom": ("ngeom", "geom_"),
    "joint": ("njnt", ""),
    "key": ("nkey", "key_"),
    "light": ("nlight", "light_"),
    "sensor": ("nsensor", "sensor"),
    "site": ("nsite", "site_"),
    "tendon": ("ntendon", "ten_"),
}

Place = tuple[str, tuple[slice, int | slice]]


def names_of(model: mujoco.MjModel, kind: str) -> list[str]:
    """The name of each `kind` of object in `model`, by id; "" where it has none."""
    return [getattr(model, kind)(i).name for i in range(getattr(model, _KINDS[kind][0]))]


def find(model: mujoco.MjModel, kind: str, key: str | int) -> Any:
    """MjModel's view of one object, or an error that suggests the nearest name."""
    try:
        return getattr(model, kind)(key)
    except (KeyError, IndexError, TypeError):
        raise InputError(unknown_name(kind, key, names_of(model, kind))) from None


def label_of(model: mujoco.MjModel, kind: str, index: int) -> str:
    """An object's name for people: its own, or else where it is."""
    found = getattr(model, kind)(index)
    if found.name:
        return str(found.name)
    body = model.body(int(found.bodyid[0])).name if kind in ("geom", "joint") else ""
    return f"{kind} {index} of {body}" if body else f"{kind} {index}"


def is_disabled(model: mujoco.MjModel, flag: mujoco.mjtDisableBit) -> bool:
    """Whether the model's options turn that feature off."""
    return bool(model.opt.disableflags & int(flag))


def fresh_sensors(model: mujoco.MjModel) -> Mask:
    """Which sensors describe the present instant, at every step."""
    is_late = (model.sensor_delay > 0) | (model.sensor_interval[:, 0] > model.opt.timestep)  # type: ignore[attr-defined, unused-ignore]
    fresh: Mask = ~is_late & (not is_disabled(model, mujoco.mjtDisableBit.mjDSBL_SENSOR))
    return fresh


def state_of(model: mujoco.MjModel, data: mujoco.MjData) -> Any:
    """A copy of the whole integration state of `data`."""
    state = np.empty(mujoco.mj_stateSize(model, INTEGRATION))
    mujoco.mj_getState(model, data, state, INTEGRATION)
    return state


def followed_point(data: mujoco.MjData, kind: str, index: int) -> Any:
    """Where a site, or a body's centre of mass, is at `data.qpos`."""
    mujoco.mj_kinematics(data.model, data)
    return (data.site_xpos if kind == "site" else data.xipos)[index].copy()


class Fields:
    """The layout of one model's MjData."""

    def __init__(
        self,
        model: mujoco.MjModel,
        members: list[mujoco.MjModel] | None = None,
        *,
        warns_of_late_sensors: bool = True,
    ) -> None:
        """A late reading misleads a barrier, while for a controller it is what the robot has."""
        self.model = model
        self._warns_of_late_sensors = warns_of_late_sensors
        self.members = members or [model]
        """The models that rollouts run on. With several, `x.member` says which gave each row."""
        self.robot: Any = None
        """For ready backups: the filter that these states belong to."""
        self.laws: dict[Any, Any] = {}
        """The ready backups and controllers that are fitted to it."""
        self.sensed: list[Callable[[], bool]] = []
        """Each takes up a barrier's newest sensed data, and says whether it has changed."""
        self._data = mujoco.MjData(model)
        self._templates: dict[str, Any] = {}
        self._places: dict[tuple[str, str | int, str], Place] = {}
        self.columns: dict[str, slice] = {}
        self.state_size = 0
        for name in _STATE_FIELDS.split():
            size = np.size(getattr(self._data, name))
            self.columns[name] = slice(self.state_size, self.state_size + size)
            self.state_size += size

    def template(self, name: str) -> Any:
        """An array with the shape and type of field `name`, if a rollout can give it."""
        if name not in self._templates:
            self._require(name)
            value = getattr(self._data, name)
            self._templates[name] = np.asarray(value, np.int32 if isinstance(value, int) else None)
        return self._templates[name]

    def from_rows(self, name: str, rows: Any) -> Any:
        """State field `name` of each integration state in `rows`."""
        return rows[:, self.columns[name]].reshape(len(rows), *self.template(name).shape)

    def depends_on_input(self, name: str) -> bool:
        """Whether derived field `name` can change with the input at a given state."""
        if name == "sensordata":
            return bool((self.model.sensor_needstage == int(mujoco.mjtStage.mjSTAGE_ACC)).any())
        return name not in _INPUT_FREE.split()

    def place(self, kind: str, key: str | int, attribute: str) -> Place:
        """The field that holds `attribute` of an object, and its index in a batch of rows."""
        try:
            return self._places[kind, key, attribute]
        except KeyError:
            place = self._places[kind, key, attribute] = self._locate(kind, key, attribute)
            return place

    def _locate(self, kind: str, key: str | int, attribute: str) -> Place:
        view = getattr(self._data, kind)(find(self.model, kind, key).id)
        prefix = _KINDS[kind][1]
        held = {
            name: field
            for name in dir(view)
            for field in (name, prefix + name)
            if field in batch.DATA_FIELDS and name not in ("moment", "J")
        }
        if attribute not in held:
            raise UnknownFieldError(unknown_name(f"{kind} field", attribute, held))
        whole, part = self.template(held[attribute]), getattr(view, attribute)
        is_late = kind == "sensor" and not fresh_sensors(self.model)[view.id]
        if is_late and self._warns_of_late_sensors:
            warn(
                f"sensor {key!r} has a delay or an interval, so a barrier on it bounds an old "
                "reading and not the present value. Read a copy of it that has neither."
            )
        first = (part.ctypes.data - whole.ctypes.data) // whole.strides[0] if part.size else 0
        rows = first if part.ndim < whole.ndim else slice(first, first + len(part))
        return held[attribute], (slice(None), rows)

    def _require(self, name: str) -> None:
        if name not in batch.DATA_FIELDS:
            if hasattr(mujoco.MjData, name):
                raise UnknownFieldError(
                    f"x.{name} has no fixed size, so a rollout cannot record it. Read a sensor "
                    "instead; <contact> and <distance> sensors cover contacts."
                )
            raise UnknownFieldError(unknown_name("MjData field", name, batch.DATA_FIELDS))
        if name == "sensordata" and is_disabled(self.model, mujoco.mjtDisableBit.mjDSBL_SENSOR):
            raise InputError(
                'every sensor reads 0 with <flag sensor="disable"/>. Remove that flag.'
            )
        if name in _ON_REQUEST and not self._is_computed(name):
            raise InputError(
                f"MuJoCo does not compute x.{name} for this model: {_ON_REQUEST[name]}."
            )

    def _is_computed(self, name: str) -> bool:
        if name == "energy":
            return bool(self.model.opt.enableflags & int(mujoco.mjtEnableBit.mjENBL_ENERGY))
        fresh = fresh_sensors(self.model)
        if not fresh.all():
            kinds = _FILLED_BY.get(_ON_REQUEST[name], ())
            fillers = [int(getattr(mujoco.mjtSensor, f"mjSENS_{kind}")) for kind in kinds]
            return bool(np.isin(self.model.sensor_type[fresh], fillers).any())
        scratch = mujoco.MjData(self.model)
        getattr(scratch, name)[:] = np.nan
        mujoco.mj_forward(self.model, scratch)
        return not np.isnan(getattr(scratch, name)).any()
