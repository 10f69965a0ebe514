"""The latest of all that the node hears, and what is wrong with it."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import mujoco
import numpy as np

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.ros import messages
from zocbf_mujoco.ros.wiring import JOINTS, ODOMETRY, Wiring
from zocbf_mujoco.utils.checks import Array

_MOST_NAMES = 8
_log = logging.getLogger(__name__)


class Reading(NamedTuple):
    """What one message said of one joint, the command or the scan."""

    time: float
    value: Array
    rate: Array | None = None
    """A joint's velocity."""


class Inbox:
    """A bad message voids the last good one of its kind, until the next good one."""

    def __init__(self, wiring: Wiring, model: mujoco.MjModel, needed: list[int], size: int) -> None:
        """`needed` are the joints without which there is no whole state; `size` counts inputs."""
        self._wiring, self._model, self._needed, self._size = wiring, model, needed, size
        self._has_warned = False
        self.clear()

    def clear(self) -> None:
        """Forget all that was heard."""
        self.joints: dict[int, Reading] = {}
        """By id, the base too."""
        self.command: Reading | None = None
        self.scan: Reading | None = None
        self._faults: dict[int | str, str] = {}

    def hear_joints(self, message: Any, now: float) -> None:
        """Take in a `JointState`, which may name any of the joints in any order."""
        time, known = messages.seconds_of(message, now), self._wiring.joints
        try:
            values = messages.joints_of(message)
        except InputError as error:
            for name in known.keys() & set(message.name):
                self._faults[known[name]] = f"{JOINTS}: {error}"
            return
        for name in known.keys() & values.keys():
            with self._judged(joint := known[name], JOINTS):
                position, velocity = values[name]
                value = messages.sound(name, [position])
                last = self.joints.get(joint)
                if velocity is not None:
                    rate = messages.sound(name, [velocity])
                    self._keep(joint, Reading(time, value, rate), now)
                elif last is None or time > last.time:
                    self._keep(joint, Reading(time, value, self._rate(joint, time, value)), now)

    def hear_odometry(self, message: Any, now: float) -> None:
        """Take in an `Odometry`."""
        base = self._wiring.base
        assert base is not None
        with self._judged(base, ODOMETRY):
            qpos, qvel = messages.base_of(message, self._wiring.table.odom_twist)
            height = self._model.qpos0[self._model.jnt_qposadr[base] + 2]
            if height and not qpos[[2, 4, 5]].any():
                qpos[2] = height
                if not self._has_warned:
                    self._has_warned = True
                    _log.warning(
                        "%s has no height, roll or pitch, so the base is taken to be level, at the "
                        "model's %.3g m. Barriers cannot see it tilt.",
                        *(ODOMETRY, height),
                    )
            self._keep(base, Reading(messages.seconds_of(message, now), qpos, qvel), now)

    def hear_command(self, message: Any, now: float) -> None:
        """Take in the nominal input."""
        with self._judged("command", self._wiring.input):
            u = messages.command_of(message, self._wiring.components, self._size)
            self.command = Reading(messages.seconds_of(message, now), u)

    def hear_scan(self, message: Any, now: float) -> None:
        """Take in a `LaserScan` or a `PointCloud2`."""
        with self._judged("scan", self._wiring.scan):
            self.scan = Reading(messages.seconds_of(message, now), messages.points_of(message))

    def usable_joints(self, now: float) -> dict[int, Reading]:
        """Those that are fresh and sound."""
        return {joint: each for joint, each in self.joints.items() if not self._lack(joint, now)}

    def state_faults(self, now: float) -> list[str]:
        """What keeps the state from being whole."""
        by_fault: dict[str, list[str]] = {}
        for joint in self._needed:
            if fault := self._lack(joint, now):
                name = "the base" if joint == self._wiring.base else self._model.joint(joint).name
                by_fault.setdefault(fault, []).append(name)
        return [
            f"{fault} ({', '.join(names[:_MOST_NAMES])}{', ...' * (len(names) > _MOST_NAMES)})"
            for fault, names in by_fault.items()
        ]

    def command_fault(self, now: float) -> str:
        """Why there is no command to filter; empty if there is one."""
        timeout = self._wiring.table.command_timeout
        return self._faults.get("command") or _age(self._wiring.input, self.command, now, timeout)

    def scan_fault(self, now: float) -> str:
        """Why the sensed points cannot be trusted; empty if they can."""
        table = self._wiring.table.scan
        assert table is not None
        return self._faults.get("scan") or _age(self._wiring.scan, self.scan, now, table.timeout)

    def _lack(self, joint: int, now: float) -> str:
        topic, reading = ODOMETRY if joint == self._wiring.base else JOINTS, self.joints.get(joint)
        fault = self._faults.get(joint) or _age(
            topic, reading, now, self._wiring.table.state_timeout
        )
        if not fault and reading is not None and reading.rate is None:
            return f"{topic}: no velocity yet"
        return fault

    def _keep(self, joint: int, reading: Reading, now: float) -> None:
        last = self.joints.get(joint)
        # One wild stamp must not make every later message seem late.
        if last is None or reading.time >= last.time or last.time > now:
            self.joints[joint] = reading

    def _rate(self, joint: int, time: float, value: Array) -> Array | None:
        last = self.joints.get(joint)
        if last is None or time - last.time > self._wiring.table.state_timeout:
            return None
        step = float(value[0] - last.value[0])
        if self._model.jnt_type[joint] == int(mujoco.mjtJoint.mjJNT_HINGE):
            step = math.remainder(step, math.tau)
        return np.array([step / (time - last.time)])

    @contextmanager
    def _judged(self, key: int | str, topic: str) -> Iterator[None]:
        self._faults.pop(key, None)
        try:
            yield
        except InputError as error:
            self._faults[key] = f"{topic}: {error}"


def _age(topic: str, reading: Reading | None, now: float, timeout: float) -> str:
    if reading is None:
        return f"{topic}: nothing heard"
    if reading.time - now > timeout:
        return f"{topic}: stamped in the future. Give all nodes the same use_sim_time"
    return f"{topic}: older than {timeout:g} s" if now - reading.time > timeout else ""
