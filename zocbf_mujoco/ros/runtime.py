"""Starts and stops ROS, and finds its message types."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.utils.extras import require


def module(name: str) -> Any:
    """One of ROS's, from a sourced installation or from the extra."""
    return require(name, "ros", "zocbf ros, with no ROS 2 sourced,")


def type_of(name: str) -> Any:
    """The class of a message or service, such as "sensor_msgs/msg/JointState"."""
    package, kind, own = name.split("/")
    return getattr(module(f"{package}.{kind}"), own)


def listening(depth: int) -> Any:
    """Best effort, which hears reliable publishers too."""
    qos = module("rclpy.qos")
    return qos.QoSProfile(depth=depth, reliability=qos.ReliabilityPolicy.BEST_EFFORT)


@contextlib.contextmanager
def running(name: str, arguments: Sequence[str]) -> Iterator[tuple[Any, Any]]:
    """A node and its executor. `arguments` are those that follow --ros-args."""
    rclpy, context = module("rclpy"), module("rclpy.context").Context()
    # Its own handlers would shut ROS down before the robot has been stopped.
    no_handlers = module("rclpy.signals").SignalHandlerOptions.NO
    try:
        given = ["zocbf", "--ros-args", *arguments]
        rclpy.init(args=given, context=context, signal_handler_options=no_handlers)
    except RuntimeError as error:
        raise InputError(f"ROS refused --ros-args: {' '.join(str(error).split())}") from None
    try:
        node = rclpy.create_node(name, context=context)
        executor = module("rclpy.executors").SingleThreadedExecutor(context=context)
        executor.add_node(node)
        try:
            yield node, executor
        finally:
            executor.shutdown()
            node.destroy_node()
    finally:
        rclpy.try_shutdown(context=context)
