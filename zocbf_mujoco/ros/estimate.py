"""The robot's state at the instant that the next command takes effect."""

import bisect
import contextlib
import math
from typing import Any

import mujoco
import numpy as np

from zocbf_mujoco.controllers.inner import InnerLoop
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.filter.build import Parts
from zocbf_mujoco.model.fields import INTEGRATION, state_of
from zocbf_mujoco.model.quiet import quiet_mujoco
from zocbf_mujoco.ros.inbox import Reading
from zocbf_mujoco.utils.checks import Array

_HINGE = int(mujoco.mjtJoint.mjJNT_HINGE)
_MOST_SECONDS = 2.0
"""The most that is simulated at once. After a longer pause, catching up would only stall again."""


class Estimate:
    """Runs the model under the commands that were sent, and writes each reading over it.

    So it fills in activations, unmeasured joints and an inner controller's memory. Once readings
    stop, it carries on by the model alone.
    """

    def __init__(self, parts: Parts, start: mujoco.MjData, patience: float) -> None:
        """`start` is the scenario's. A reading may be up to `patience` seconds late."""
        self._parts, self._model, self._patience = parts, start.model, patience
        self._start, self._data = state_of(start.model, start), mujoco.MjData(start.model)
        self._posed = mujoco.MjData(start.model)
        inner = parts.settings.inner
        self._loop = None if inner is None else InnerLoop(inner, self._model, parts.period)
        self.memory: Array | None = None
        """The inner controller's, at the state that `at` last gave."""

    def begin(self, readings: dict[int, Reading], now: float) -> Array:
        """Start afresh. Returns the input that is taken to be in force."""
        self._origin = now
        self._taken: dict[int, Reading] = {}
        self._load(self._start, None)
        self._write(readings)
        self._state = state_of(self._model, self._data)
        self._remembered: Array | None = None
        u = self._parts.controls.initial_input(self._data, is_rate_limited=True, is_in_flight=False)
        self._times, self._inputs = [-math.inf], [u]
        return u

    def note_input(self, acts_from: float, u: Array) -> None:
        """The robot follows `u` from that time on."""
        self._times.append(max(acts_from - self._origin, self._times[-1]))
        self._inputs.append(u)

    def at(self, time: float, readings: dict[int, Reading]) -> mujoco.MjData:
        """The state at `time`, given the newest readings. It is valid until the next call."""
        newest = max((each.time for each in readings.values()), default=-math.inf)
        self._load(self._state, self._remembered)
        self._advance(min(max(newest, time - self._patience), time))
        self._write(readings)
        self._state, self._remembered = state_of(self._model, self._data), self._loop_memory()
        past = bisect.bisect(self._times, self._data.time) - 1
        del self._times[:past], self._inputs[:past]
        self._advance(time)
        self.memory = self._loop_memory()
        return self._data

    def posed_at(self, time: float) -> mujoco.MjData:
        """The kinematics at a recent `time`, from the last readings."""
        data = self._posed
        mujoco.mj_setState(self._model, data, self._state, INTEGRATION)
        mujoco.mj_integratePos(self._model, data.qpos, data.qvel, time - self._origin - data.time)
        mujoco.mj_kinematics(self._model, data)
        return data

    def _load(self, state: Array, memory: Array | None) -> None:
        mujoco.mj_setState(self._model, self._data, state, INTEGRATION)
        if self._loop is not None:
            self._loop.memory = memory

    def _loop_memory(self) -> Array | None:
        if self._loop is None:
            return None
        return self._loop.memory_at(state_of(self._model, self._data))

    def _write(self, readings: dict[int, Reading]) -> None:
        model, data = self._model, self._data
        for joint, reading in readings.items():
            if self._taken.get(joint) is reading:
                continue
            self._taken[joint] = reading
            own: Any = data.joint(joint)
            value, before = reading.value, own.qpos[0]
            if model.jnt_type[joint] == _HINGE:
                (low, high), is_limited = model.jnt_range[joint], model.jnt_limited[joint]
                # A driver may wrap angles. A range of under a turn says which turn is meant.
                near = (low + high) / 2 if is_limited and high - low < math.tau else before
                is_first_of_many_turns = is_limited and high - low >= math.tau and not data.time
                if abs(value[0]) <= math.tau and not is_first_of_many_turns:
                    value = value - math.tau * np.round((value - near) / math.tau)
            own.qpos, own.qvel = value, reading.rate
            # Readings of different ages are brought to one instant.
            alone = np.zeros(model.nv)
            alone[model.jnt_dofadr[joint] :][: len(own.qvel)] = own.qvel
            mujoco.mj_integratePos(model, data.qpos, alone, self._origin + data.time - reading.time)

    def _advance(self, until: float) -> None:
        model, data, step = self._model, self._data, self._model.opt.timestep
        data.time = max(data.time, until - self._origin - _MOST_SECONDS)
        before, memory, acting = state_of(model, data), self._loop_memory(), None
        steps = max(0, round((until - self._origin - data.time) / step))
        end = data.time + steps * step
        with quiet_mujoco, contextlib.suppress(mujoco.FatalError):
            for _ in range(steps):
                u = self._inputs[max(0, bisect.bisect(self._times, data.time + step / 2) - 1)]
                # The filter meets the same failure in the user's code, and reports it.
                with contextlib.suppress(InputError):
                    if self._loop is None:
                        data.ctrl[:] = data.ctrl if u is acting else self._parts.controls.of(u)
                    elif not round(data.time / step) % self._loop.steps:
                        data.ctrl[:] = self._loop.update(state_of(model, data), u, model)
                acting = u
                mujoco.mj_step(model, data)
        if data.warning.number.any() or abs(data.time - end) > step / 2:
            # MuJoCo has reset the simulation, to a pose that the robot is not in.
            mujoco.mj_resetData(model, data)
            self._load(before, memory)
            data.time = end
