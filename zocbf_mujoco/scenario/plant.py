"""The simulated robot that a scenario judges: plain `mj_step`, apart from the filter's pool."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inner import InnerController, InnerLoop
from zocbf_mujoco.controllers.inputs import Commands, Controls, ToCtrl
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.model import validation
from zocbf_mujoco.model.actuators import control_range
from zocbf_mujoco.model.fields import INTEGRATION, Fields, find, state_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.model.states import States
from zocbf_mujoco.scenario import schema
from zocbf_mujoco.uncertainty.ensemble import scaled
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_SETTABLE = ("qfrc_applied", "xfrc_applied", "mocap_pos", "mocap_quat", "eq_active", "userdata")
_READ_ONLY = ("time", "qpos", "qvel", "act")


class Diverged(Exception):
    """The plant's simulation broke down."""


class MujocoPlant:
    """The simulated robot, with the scenario's noise, pushes, motions and model error."""

    def __init__(
        self,
        known: mujoco.MjModel,
        settings: schema.Settings,
        to_ctrl: ToCtrl | None,
        inputs: int,
        inner: InnerController | None = None,
    ) -> None:
        """`known` is the model that filter and controller have; the plant may differ from it."""
        self.model = model = scaled(known, **settings.plant.factors)
        self.data = mujoco.MjData(model)
        self.substeps = validation.substeps(model, settings.filter.period)
        self.controls = Commands(inputs, model) if inner else Controls(to_ctrl, inputs, model)
        self.first_ctrl = np.zeros(model.nu)
        """The controls with which the last period began."""
        self._loop = None if inner is None else InnerLoop(inner, known, settings.filter.period)
        self._is_rate_limited = settings.filter.rate_limits is not None
        self._known = known
        self._sensed = mujoco.MjData(known)
        self._scratch = mujoco.MjData(model)
        self._fields = Fields(model)
        self._derived: set[str] = set()
        self._random = np.random.default_rng(settings.seed)
        noise = settings.plant.noise
        self._noise = [
            checks.vector(f"plant.noise.{name}", size, model.nv, broadcast=True)
            for name, size in (("qpos", noise.qpos), ("qvel", noise.qvel))
        ]
        self._noisy = any(size.any() for size in self._noise)
        self._pushes = [(find(model, "body", p.body).id, p) for p in settings.plant.pushes.values()]
        self._motions = [
            (_mocap_body(model, name), m) for name, m in settings.plant.motions.items()
        ]
        self._measurement = self._shown = np.empty(0)
        self._is_measured = False
        """Whether `_measurement` is of the present instant."""
        self._own_wrenches = np.zeros_like(self.data.xfrc_applied)

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return float(self.data.time)

    @property
    def memory(self) -> Array | None:
        """The inner controller's memory, (size,); None without one."""
        return None if self._loop is None else self._loop.memory_at(self._measured())

    def initial_input(self) -> Array:
        """The input that counts as applied before the first period."""
        return self.controls.initial_input(
            self.data, is_rate_limited=self._is_rate_limited, is_in_flight=False
        )

    def snapshot(self) -> dict[str, Array]:
        """What a recording keeps of the present state."""
        self._disturb()
        names = ("qpos", "qvel", "act", "mocap_pos", "mocap_quat")
        return {name: getattr(self.data, name).copy() for name in names}

    def measure(self) -> mujoco.MjData:
        """The state as the robot would know it: with noise, and without the pushes."""
        sensed = self._sense()
        with quiet_mujoco:
            mujoco.mj_forward(self._known, sensed)
        self._shown = state_of(self._known, sensed)
        return sensed

    def _measured(self) -> Array:
        """This instant's measurement, which filter and inner controller share."""
        if not self._is_measured:
            self._sense()
        return self._measurement

    def _sense(self) -> mujoco.MjData:
        sensed = self._sensed
        self._disturb()
        mujoco.mj_setState(self._known, sensed, state_of(self.model, self.data), INTEGRATION)
        if self._pushes:
            sensed.xfrc_applied[:] = self._own_wrenches
        if self._noisy:
            position, velocity = (
                size * self._random.normal(size=len(size)) for size in self._noise
            )
            mujoco.mj_integratePos(self._known, sensed.qpos, position, 1.0)
            sensed.qvel += velocity
        self._measurement, self._is_measured = state_of(self._known, sensed), True
        return sensed

    def take_writes(self, data: mujoco.MjData, nominal: Array) -> list[str]:
        """Apply what a controller set in the measured `data`. Returns the fields that cannot be.

        As in a plain MuJoCo loop, a force or a mocap pose stays until it is set again.
        """
        state, columns = state_of(self._known, data), self._fields.columns
        changed = state != self._shown
        if not changed.any():
            return []
        lost = [name for name in _READ_ONLY if changed[columns[name]].any()]
        if changed[columns["ctrl"]].any() and not np.array_equal(data.ctrl, nominal):
            lost.append("ctrl")
        for body, _ in self._motions:
            first = columns["mocap_pos"].start + 3 * self.model.body_mocapid[body]
            scripted = slice(first, first + 3)
            if changed[scripted].any():
                lost.append(f"mocap_pos of {self.model.body(body).name!r}, which has a motion")
                state[scripted] = self._shown[scripted]
        for name in _SETTABLE:
            if changed[columns[name]].any():
                values = state[columns[name]]
                checks.vector(f"the controller's data.{name}", values, len(values))
                self._measurement[columns[name]] = values
                field = getattr(self.data, name)
                field[:] = values.reshape(field.shape)
                if name == "xfrc_applied":
                    self._own_wrenches[:] = field
        return lost

    def last_measurement(self) -> mujoco.MjData:
        """The same state again, with only those of the controller's writes that were taken."""
        mujoco.mj_setState(self._known, self._sensed, self._measurement, INTEGRATION)
        return self._sensed

    def editable_start(self) -> tuple[Any, dict[str, Array]]:
        """A state to give the filter, and writable views of its coordinates."""
        sensed = self._sensed
        mujoco.mj_setState(self._known, sensed, state_of(self.model, self.data), INTEGRATION)
        return sensed, {"qpos": sensed.qpos, "qvel": sensed.qvel}

    def truth(self) -> mujoco.MjData:
        """A copy of the true state, with its contacts and derived fields."""
        return self._forward(state_of(self.model, self.data))

    def apply(self, u: Array) -> States:
        """Hold the input `u` for a period. Returns the state at each instant, both ends too."""
        model, data, loop = self.model, self.data, self._loop
        if loop is None:
            data.ctrl[:] = self.first_ctrl = self.controls.of(u)
        rows = np.empty((self.substeps + 1, self._fields.state_size))
        disturbed = self._pushes or self._motions
        with quiet_mujoco:
            for step, row in enumerate(rows):
                if disturbed:
                    self._disturb()
                if loop is not None and step < self.substeps and not step % loop.steps:
                    self._update(loop, u, is_first=not step)
                self._is_measured = False
                mujoco.mj_getState(model, data, row, INTEGRATION)
                try:
                    if step < self.substeps:
                        mujoco.mj_step(model, data)
                except mujoco.FatalError as error:
                    raise Diverged(str(error)) from None
        self._require_sound()
        return self._states(rows)

    def _update(self, loop: InnerLoop, u: Array, is_first: bool) -> None:
        # A controller that fails on a diverged state is not the one to blame.
        self._require_sound()
        self.data.ctrl[:] = ctrl = loop.update(self._measured(), u, self.model)
        if is_first:
            self.first_ctrl = np.clip(ctrl, *control_range(self.model))

    def _require_sound(self) -> None:
        data = self.data
        for warning in np.flatnonzero(data.warning.number):
            raise Diverged(mujoco.mju_warningText(int(warning), data.warning.lastinfo[warning]))
        if not (abs(data.qvel) < mujoco.mjMAXVAL).all():
            raise Diverged("a velocity is NaN or huge.")

    @contextlib.contextmanager
    def branch(self) -> Iterator[None]:
        """Whatever the plant does inside it is undone, its noise, memory and divergence too."""
        state, random = state_of(self.model, self.data), self._random.bit_generator.state
        measured = self._measurement, self._is_measured
        memory = None if self._loop is None else self._loop.memory
        try:
            yield
        finally:
            mujoco.mj_setState(self.model, self.data, state, INTEGRATION)
            self.data.warning.number[:] = 0
            self._random.bit_generator.state = random
            self._measurement, self._is_measured = measured
            if self._loop is not None:
                self._loop.memory = memory

    def any_state(self) -> States:
        """A valid state, at which to learn the shape of h when the plant has none to offer."""
        return self._states(state_of(self.model, mujoco.MjData(self.model))[None])

    def _states(self, rows: Array) -> States:
        derived: dict[str, Any] = {}

        def fetch(name: str) -> Any:
            if name == "elapsed":
                return np.zeros(len(rows))
            if name in self._fields.columns:
                return self._fields.from_rows(name, rows)
            if name not in derived:
                self._fields.template(name)
                self._derived.add(name)
                values: dict[str, list[Any]] = {field: [] for field in self._derived}
                for row in rows:
                    data = self._forward(row)
                    for field, column in values.items():
                        column.append(np.array(getattr(data, field)))
                derived.update({field: np.array(column) for field, column in values.items()})
            return derived[name]

        return States(self._fields, len(rows), fetch)

    def _forward(self, state: Array) -> mujoco.MjData:
        mujoco.mj_setState(self.model, self._scratch, state, INTEGRATION)
        with quiet_mujoco:
            mujoco.mj_forward(self.model, self._scratch)
        return self._scratch

    def _disturb(self) -> None:
        now = self.data.time
        if self._pushes:
            self.data.xfrc_applied[:] = self._own_wrenches
        for body, push in self._pushes:
            if push.time <= now + 1e-9 < push.time + push.duration:
                self.data.xfrc_applied[body, :3] += push.force
        for body, motion in self._motions:
            swing = math.sin(2 * math.pi * now / motion.period + motion.phase)
            position = self.model.body_pos[body] + swing * np.array(motion.amplitude)
            self.data.mocap_pos[self.model.body_mocapid[body]] = position


def _mocap_body(model: mujoco.MjModel, name: str) -> int:
    body = find(model, "body", name)
    if body.mocapid[0] < 0:
        raise InputError(f'plant.motions: body {name!r} must have mocap="true" in the model.')
    return int(body.id)
