"""Plays a scenario's plant over the node's topics, and judges it as `zocbf run` does."""

import collections
import contextlib
import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from zocbf_mujoco.episodes.episode import Episode, run_episode
from zocbf_mujoco.episodes.logs import bag_topics
from zocbf_mujoco.errors import InputError
from zocbf_mujoco.ros import messages, runtime
from zocbf_mujoco.ros.scanner import Scanner
from zocbf_mujoco.ros.wiring import JOINTS, ODOMETRY, Wiring
from zocbf_mujoco.scenario.loader import Scenario
from zocbf_mujoco.scenario.registry import guarded
from zocbf_mujoco.scenario.world import World
from zocbf_mujoco.utils import checks
from zocbf_mujoco.utils.checks import Array

_TICK_SECONDS, _SCAN_SECONDS = 0.01, 0.1
_TELEOP_SECONDS = 600.0
_LOCKSTEP_SECONDS = 2.0
"""On the wall: how long a simulated clock waits for a command that is due."""
_UNLIMITED = 1e12
_ROUNDING = 1e-9
_log = logging.getLogger(__name__)


def run_plant(scenario: Scenario, arguments: Sequence[str], *, drives: bool) -> Episode:
    """The run, from the first command on. If it `drives`, its controller sends nominal inputs."""
    world = World(scenario)
    wiring, steps = Wiring(world), world.plant.substeps
    # Commands arrive at any time, so the plant looks for them several times in a period.
    shares = [n for n in range(1, steps + 1) if not steps % n and world.period / n >= _TICK_SECONDS]
    tick = world.period / (1 if world.settings.filter.inner else max(shares, default=1))
    changes = {"filter.period": tick, "filter.rate_limits": _UNLIMITED, "plant.delay": 0}
    if not drives:
        changes["duration"] = max(world.settings.duration, _TELEOP_SECONDS)
    with runtime.running("zocbf_plant", arguments) as (node, executor):
        own = _PlantNode(node, executor, world, wiring, tick, drives)
        own.wait_for_a_command()
        return run_episode(
            scenario.with_overrides(changes),
            filtered=False,
            operator=lambda inputs: own.command(),
            observer=own.after_tick,
        )


class _PlantNode:
    def __init__(
        self, node: Any, executor: Any, world: World, wiring: Wiring, tick: float, drives: bool
    ) -> None:
        self._node, self._executor, self._world, self._wiring = node, executor, world, wiring
        self._tick, self._ticks, self._started = tick, 0, time.monotonic()
        kinds = {JOINTS: bag_topics.JOINT_STATE}
        kinds |= {} if wiring.base is None else {ODOMETRY: bag_topics.ODOMETRY}
        kinds |= {wiring.scan: wiring.scan_type} if wiring.scan else {}
        kinds |= {wiring.input: wiring.command_type} if drives else {}
        self._is_simulated = node.get_parameter("use_sim_time").value
        kinds |= {"/clock": "rosgraph_msgs/msg/Clock"} if self._is_simulated else {}
        self._types = {topic: runtime.type_of(kind) for topic, kind in kinds.items()}
        self._outputs = {t: node.create_publisher(kind, t, 1) for t, kind in self._types.items()}
        kind = runtime.type_of(wiring.command_type)
        node.create_subscription(kind, wiring.output, self._hear, runtime.listening(1))
        plant: Any = world.plant
        self._scanner = Scanner(plant.model, wiring) if wiring.scan else None
        self._commands = collections.deque([(-math.inf, world.plant.initial_input())])
        """Each with the time from which it acts."""
        self._heard_at: float | None = None

    def wait_for_a_command(self) -> None:
        """Stand at the start until then."""
        _log.info("waiting for a command on %s.", self._wiring.output)
        while self._heard_at is None:
            self._exchange(self._world.plant)

    def command(self) -> Array:
        """The input that acts now. The last one holds for ever, as on many robots."""
        while len(self._commands) > 1 and self._commands[1][0] <= self._time + _ROUNDING:
            self._commands.popleft()
        return self._commands[0][1]

    def after_tick(self, episode: Episode) -> bool:
        """Publish, and wait for the next tick. Ctrl-C ends the run."""
        if episode.steps == 1:
            # Building the episode took time, which must not be caught up on.
            self._started = time.monotonic() - self._time
        try:
            self._exchange(episode.world.plant)
        except KeyboardInterrupt:
            return True
        return False

    @property
    def _time(self) -> float:
        return self._ticks * self._tick

    def _exchange(self, plant: Any) -> None:
        self._ticks += 1
        self._spin_until(self._started + self._time)
        self._publish(plant)
        period, heard_at = self._world.period, self._heard_at
        is_due = heard_at is not None and self._time - heard_at > period - _ROUNDING
        if self._is_simulated and is_due and self._node.count_publishers(self._output_name):
            give_up = time.monotonic() + _LOCKSTEP_SECONDS
            while self._heard_at == heard_at and time.monotonic() < give_up:
                self._executor.spin_once(timeout_sec=0.05)
            self._heard_at = self._time
        if self._is_simulated:
            self._started = max(self._started, time.monotonic() - self._time - period)

    @property
    def _output_name(self) -> str:
        return str(self._node.resolve_topic_name(self._wiring.output))

    def _spin_until(self, wall: float) -> None:
        self._executor.spin_once(timeout_sec=0)
        while (left := wall - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def _hear(self, message: Any) -> None:
        world = self._world
        with contextlib.suppress(InputError):
            u = messages.command_of(message, self._wiring.components, world.inputs.size)
            self._commands.append((self._time + world.settings.plant.delay * world.period, u))
            self._heard_at = self._time

    def _is_due(self, seconds: float) -> bool:
        return not self._ticks % max(1, round(seconds / self._tick))

    def _publish(self, plant: Any) -> None:
        wiring, world, data = self._wiring, self._world, plant.measure()
        now = self._time if self._is_simulated else self._node.get_clock().now().nanoseconds / 1e9
        made = {JOINTS: self._types[JOINTS](name=list(wiring.joints))}
        joints = list(wiring.joints.values())
        made[JOINTS].position = data.qpos[world.model.jnt_qposadr[joints]].tolist()
        made[JOINTS].velocity = data.qvel[world.model.jnt_dofadr[joints]].tolist()
        if wiring.base is not None:
            base, frame = data.joint(wiring.base), wiring.table.odom_twist
            made[ODOMETRY] = messages.fill_odometry(
                self._types[ODOMETRY](), np.array(base.qpos), np.array(base.qvel), frame
            )
        if self._scanner is not None and self._is_due(_SCAN_SECONDS):
            field = runtime.type_of("sensor_msgs/msg/PointField")
            made[wiring.scan] = self._scanner.fill(self._types[wiring.scan](), plant.truth(), field)
        for message in made.values():
            messages.set_time(message.header.stamp, now)
        if wiring.input in self._types and self._is_due(world.period):
            wanted = guarded("the controller", world.controller, world.model, data)
            u = checks.vector("the controller's input", wanted, world.inputs.size)
            blank = self._types[wiring.input]()
            made[wiring.input] = messages.fill_command(blank, wiring.components, u, now)
        if self._is_simulated:
            made["/clock"] = self._types["/clock"]()
            messages.set_time(made["/clock"].clock, now)
        for topic, message in made.items():
            self._outputs[topic].publish(message)
