"""A `Guard` on ROS 2: its topics, its timer and its services."""

import contextlib
import functools
import logging
import re
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from zocbf_mujoco.episodes.logs import bag_topics
from zocbf_mujoco.ros import messages, runtime
from zocbf_mujoco.ros.diagnostics import diagnosis_of
from zocbf_mujoco.ros.guard import Guard, Report
from zocbf_mujoco.ros.wiring import JOINTS, ODOMETRY

_JOINT_QUEUE = 32
"""Several publishers may share `joint_states`. Of any other topic, only the newest counts."""
_GRAPH_SECONDS = 1.0
_FROZEN_CLOCK_SECONDS = 5.0
"""On the wall. A simulator that has gone cannot be waited for."""
_log = logging.getLogger(__name__)


def run_node(guard: Guard, arguments: Sequence[str], observer: Callable[[Report], None]) -> None:
    """Guard the robot until SIGINT or SIGTERM, and then until it has stopped."""
    with _signals_caught() as caught, runtime.running("zocbf", arguments) as (node, executor):
        own = _GuardNode(node, guard, observer)
        while not guard.has_stopped:
            executor.spin_once(timeout_sec=0.1)
            own.check_types()
            if caught:
                guard.stop()
                if time.monotonic() - max(own.last_tick, caught[0]) > _FROZEN_CLOCK_SECONDS:
                    _log.warning("the clock stands still, so the robot could not be stopped.")
                    break
        own.flush()


@contextlib.contextmanager
def _signals_caught() -> Iterator[list[float]]:
    """When each came. A second one changes nothing, since launchers often send two."""
    caught: list[float] = []
    before = {
        number: signal.signal(number, lambda *_: caught.append(time.monotonic()))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _GuardNode:
    def __init__(self, node: Any, guard: Guard, observer: Callable[[Report], None]) -> None:
        self._node, self._guard, self._observer = node, guard, observer
        wiring, inbox = guard.wiring, guard.inbox
        self._types: dict[str, str] = {}
        self._listen(JOINTS, bag_topics.JOINT_STATE, inbox.hear_joints, _JOINT_QUEUE)
        self._listen(wiring.input, wiring.command_type, inbox.hear_command)
        if wiring.base is not None:
            self._listen(ODOMETRY, bag_topics.ODOMETRY, inbox.hear_odometry)
        if wiring.scan:
            self._listen(wiring.scan, wiring.scan_type, inbox.hear_scan)
        self._command, self._output = runtime.type_of(wiring.command_type), None
        if not guard.is_shadow:
            self._types[wiring.output] = wiring.command_type
            self._output = node.create_publisher(self._command, wiring.output, 1)
        self._diagnostic = runtime.module("diagnostic_msgs.msg")
        self._reports = node.create_publisher(self._diagnostic.DiagnosticArray, "/diagnostics", 10)
        self._offer_switches()
        self._clashes: list[str] = []
        self._said: list[str] | None = None
        self.last_tick = self._graph_read = time.monotonic()
        node.create_timer(guard.world.period, self._tick)
        if node.get_parameter("use_sim_time").value:
            _log.info("use_sim_time is set, so nothing happens until /clock runs.")

    def check_types(self) -> None:
        """Name any node that uses one of our topics with another type, which DDS passes over."""
        if time.monotonic() - self._graph_read < _GRAPH_SECONDS:
            return
        self._graph_read, node, clashes = time.monotonic(), self._node, []
        for topic, own in self._types.items():
            name = node.resolve_topic_name(topic)
            ends = node.get_publishers_info_by_topic(name, no_mangle=False)
            for other in {
                end.topic_type for end in ends + node.get_subscriptions_info_by_topic(name)
            }:
                if other != own:
                    key = "ros.scan.type" if topic == self._guard.wiring.scan else "ros.command"
                    advice = "" if topic in (JOINTS, ODOMETRY) else f" Check {key}."
                    clashes.append(f"another node uses {name} as {other}, not {own}.{advice}")
        for clash in set(clashes) - set(self._clashes):
            _log.warning("%s", clash)
        self._clashes = clashes

    def flush(self) -> None:
        """Wait until the last command has arrived."""
        if self._output is not None:
            self._output.wait_for_all_acked(runtime.module("rclpy.duration").Duration(seconds=1))

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds / 1e9)

    def _listen(self, topic: str, kind: str, hear: Any, depth: int = 1) -> None:
        self._types[topic] = kind
        self._node.create_subscription(
            runtime.type_of(kind), topic, lambda m: hear(m, self._now()), runtime.listening(depth)
        )

    def _offer_switches(self) -> None:
        taken = set()
        for name in self._guard.world.barriers:
            token = re.sub(r"^(?=\d)|^$", "barrier_", re.sub(r"[^A-Za-z0-9]+", "_", name))
            while token in taken:
                token += "2"
            taken.add(token)
            switch = functools.partial(self._switch, name)
            self._node.create_service(
                runtime.type_of("std_srvs/srv/SetBool"), f"~/enable/{token}", switch
            )

    def _switch(self, name: str, request: Any, response: Any) -> Any:
        safety = self._guard.safety
        (safety.enable if request.data else safety.disable)(name)
        response.success, response.message = True, f"{name} is {'on' if request.data else 'off'}"
        _log.info("%s.", response.message)
        return response

    def _tick(self) -> None:
        self.last_tick = time.monotonic()
        report = self._guard.tick(self._now)
        if report.u is not None and self._output is not None:
            components = self._guard.wiring.components
            message = messages.fill_command(self._command(), components, report.u, self._now())
            self._output.publish(message)
        self._publish_diagnosis(report)
        self._observer(report)

    def _publish_diagnosis(self, report: Report) -> None:
        level, text, values = diagnosis_of(self._guard, report)
        if report.faults != self._said:
            self._said = report.faults
            _log.log(*((logging.WARNING, text) if report.faults else (logging.INFO, "filtering.")))
        kinds = self._diagnostic
        status = kinds.DiagnosticStatus(
            level=bytes([max(level, bool(self._clashes))]),
            name=self._node.get_fully_qualified_name(),
            hardware_id=self._guard.world.scenario.name,
            message="; ".join([text, *self._clashes]),
            values=[kinds.KeyValue(key=key, value=value) for key, value in values.items()],
        )
        array = kinds.DiagnosticArray(status=[status])
        messages.set_time(array.header.stamp, self._now())
        self._reports.publish(array)
