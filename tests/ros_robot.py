"""A robot on real DDS, which starts `zocbf ros`, keeps its clock, and breaks things in turn.

Usage, in a network of its own: python ros_robot.py SIGINT|SIGTERM. It prints what it saw as JSON.
"""

import json
import math
import signal
import subprocess
import sys
import time
from pathlib import Path

import mujoco
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool

from zocbf_mujoco.ros.messages import set_time

PATIENCE = 60


class Robot:
    """Its state goes out best effort, in shuffled order, under a namespace and a remapped name."""

    def __init__(self, *flags):
        self.node = node = rclpy.create_node("robot")
        self.data = mujoco.MjData(mujoco.MjModel.from_xml_path("arm.xml"))
        self.clock = node.create_publisher(Clock, "/clock", 1)
        self.states = node.create_publisher(JointState, "/arm/encoders", qos_profile_sensor_data)
        self.commands = node.create_publisher(Float64MultiArray, "/arm/commands_in", 1)
        self.heard, self.reports, self.lowest = [], [], 0.0
        node.create_subscription(Float64MultiArray, "/arm/commands", self.heard.append, 10)
        node.create_subscription(DiagnosticArray, "/diagnostics", self.reports.append, 10)
        ros = "--ros-args -p use_sim_time:=true -r __ns:=/arm -r joint_states:=encoders"
        command = [sys.executable, "-m", "zocbf_mujoco", "ros", "arm.toml", *flags, *ros.split()]
        self.guard = subprocess.Popen(command, stdout=sys.stderr)
        self.until(
            lambda: self.states.get_subscription_count() and node.count_subscribers("/clock")
        )

    def until(self, condition, seconds=PATIENCE):
        give_up = time.monotonic() + seconds
        while not condition() and time.monotonic() < give_up:
            rclpy.spin_once(self.node, timeout_sec=0.01)
        assert condition() or seconds < PATIENCE

    def period(self, command=(3.0, 0.5), state=None, moves=True):
        """`state` edits the message, or drops it by returning False."""
        message = JointState(name=["swing", "lift"])
        message.position, message.velocity = self.data.qpos[::-1], self.data.qvel[::-1]
        set_time(message.header.stamp, 100 + self.data.time)
        if state is None or state(message) is not False:
            self.states.publish(message)
        if command is not None:
            self.commands.publish(Float64MultiArray(data=command))
        now, reports, heard = Clock(), len(self.reports), len(self.heard)
        now.clock = message.header.stamp
        self.clock.publish(now)
        self.until(lambda: len(self.reports) > reports, 1 if not reports else 5)
        self.until(
            lambda: len(self.heard) > heard or self.guard.poll() is not None, 5 * bool(heard)
        )
        if self.heard:
            self.data.ctrl[:] = self.heard[-1].data
        for _ in range(10 * moves):
            mujoco.mj_step(self.data.model, self.data)
            self.lowest = max(self.lowest, self.data.qpos[0])
        self.data.time += 0.05 * (not moves)

    def run(self, periods, **options):
        for _ in range(periods):
            self.period(**options)
        return self.seen()

    def seen(self):
        status = self.reports[-1].status[0]
        return {each.key: each.value for each in status.values} | {
            "message": status.message,
            "angle": self.data.qpos[0],
            "speed": abs(self.data.qvel).max(),
            "lowest": self.lowest,
            "sent": len(self.heard),
        }

    def hold_until(self, condition, **options):
        """The brakes are on, as before a robot is enabled."""
        give_up = time.monotonic() + PATIENCE
        while not condition():
            assert time.monotonic() < give_up
            self.period(moves=False, **options)
            self.until(lambda: False, 0.02)
        return self.seen()

    def switch(self, name, on):
        client = self.node.create_client(SetBool, f"/arm/zocbf/enable/{name}")
        assert client.wait_for_service(PATIENCE)
        self.until((answer := client.call_async(SetBool.Request(data=on))).done)
        assert answer.result().success

    def end(self, name):
        self.guard.send_signal(getattr(signal, name))
        self.guard.send_signal(getattr(signal, name))
        for _ in range(60):
            reports = len(self.reports)
            self.period()
            if len(self.reports) == reports:
                break
            seen = self.seen()
        return seen | {"exit": self.guard.wait(PATIENCE)}


def half(message):
    message.name, message.position, message.velocity = ["swing"], [0.0], [0.0]


def spoil(message):
    message.position[1] = math.nan


def shorten(message):
    message.position = [0.0]


def failures(robot):
    ways = {
        "stale command": {"command": None},
        "NaN command": {"command": (math.nan, 0.0)},
        "short command": {"command": (1.0,)},
        "stale state": {"state": lambda message: False},
        "NaN state": {"state": spoil},
        "short state": {"state": shorten},
        "exception": {},
    }
    for name, way in ways.items():
        robot.run(8, command=(-6.0, -0.3))
        before = robot.run(5)
        if name == "exception":
            Path("broken").touch()
        during = robot.run(18, **way)
        Path("broken").unlink(missing_ok=True)
        yield name, {"before": before, "during": during, "after": robot.run(3)}


def whole_story(robot, seen):
    seen["waiting"] = robot.hold_until(lambda: len(robot.reports) > 3, state=half)
    robot.hold_until(lambda: robot.heard)
    seen |= dict(failures(robot))
    seen["kept"] = robot.run(25)
    robot.switch("floor", False)
    seen["off"] = robot.run(8)
    robot.switch("floor", True)
    seen["on"] = robot.run(25)
    robot.switch("my_own", True)
    # A process of its own, since one participant cannot give a topic two types.
    clash = "import rclpy, geometry_msgs.msg as m; rclpy.init(); n = rclpy.create_node('x'); "
    clash += "n.create_publisher(m.Twist, '/arm/commands_in', 1); rclpy.spin(n)"
    with subprocess.Popen([sys.executable, "-c", clash]) as other:
        try:
            give_up = time.monotonic() + PATIENCE
            while "Twist" not in robot.run(1)["message"] and time.monotonic() < give_up:
                robot.until(lambda: False, 0.1)
        finally:
            other.kill()
    seen["clash"] = robot.seen()


if __name__ == "__main__":
    rclpy.init()
    ending, *flags = sys.argv[1:]
    robot, seen = Robot(*flags), {}
    try:
        if "--shadow" in flags:
            robot.hold_until(lambda: robot.reports and robot.seen()["status"] == "corrected")
            seen["shadow"] = robot.run(3, moves=False)
            robot.guard.send_signal(getattr(signal, ending))
            seen["exit"] = robot.guard.wait(PATIENCE)
        else:
            if "--out" in flags:
                whole_story(robot, seen)
            robot.hold_until(lambda: robot.heard)
            seen["moving"] = robot.run(4, command=(-6.0, -0.3))
            seen["end"] = robot.end(ending)
    finally:
        robot.guard.kill()
    print(json.dumps(seen))
