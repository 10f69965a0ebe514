"""Stand-ins for ROS messages, scenarios to guard, and a network that has nothing but loopback."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace as Message

from support import need

HANGING_ARM = """<mujoco><option timestep="0.005"/><compiler angle="radian"/><worldbody>
  <body><joint name="lift" axis="0 1 0" damping="0.02"/>
    <geom type="capsule" fromto="0 0 0 0.3 0 0" size="0.02" mass="1"/>
    <body pos="0.3 0 0"><joint name="swing" axis="0 0 1" range="-2.5 2.5" damping="0.02"/>
      <geom type="capsule" fromto="0 0 0 0.2 0 0" size="0.02" mass="0.5"/></body></body>
  </worldbody><actuator><motor joint="lift" ctrlrange="-8 8"/>
  <motor joint="swing" ctrlrange="-1 1"/></actuator></mujoco>"""
ARM = """model = "arm.xml"
duration = 5.0
controller = { use = "constant", input = [0.0, 0.0] }
barriers.floor = { use = "joint_position", joints = "lift", high = 0.5, delta = 0.01 }
barriers.speed = { use = "joint_speed", limit = 1.0, delta = 0.02 }
barriers."my own".use = "mine.py:fragile"
ros = { command_timeout = 0.2, state_timeout = 0.12 }

[filter]
period = 0.05
gamma = 0.3
deadline = 10.0
threads = 1
max_rollouts = 24
backup = { use = "brake_force", horizon = 1.0, time_constant = 0.05, max_checks = 3 }
"""
MINE = """from pathlib import Path

def fragile(x, u):
    if Path("broken").exists():
        raise OSError("the map is gone")
    return 9 - x.qpos[:, 1]
"""


def write_arm():
    """Zero torque drops this arm through its floor, and so does any command that is held."""
    for name, text in (("arm.xml", HANGING_ARM), ("arm.toml", ARM), ("mine.py", MINE)):
        Path(name).write_text(text)
    return "arm.toml"


def header(seconds):
    return Message(stamp=Message(sec=int(seconds), nanosec=round(seconds % 1 * 1e9)))


def vector(*values):
    return Message(**dict(zip("xyzw", values, strict=False)))


def odometry(position=(0, 0, 0), xyzw=(0, 0, 0, 1), linear=(0, 0, 0), angular=(0, 0, 0), time=0):
    pose = Message(position=vector(*position), orientation=vector(*xyzw))
    twist = Message(linear=vector(*linear), angular=vector(*angular))
    return Message(header=header(time), pose=Message(pose=pose), twist=Message(twist=twist))


def isolated(*command, timeout=240):
    """Run `command` in a network namespace of its own, since DDS discovery multicasts."""
    need(importlib.util.find_spec("rclpy"), 'needs ROS 2, or pip install ".[ros]"')
    inside = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    works = shutil.which("unshare") and not subprocess.run([*inside, "true"]).returncode
    need(works, "needs unshare and ip, to make a network with only loopback")
    # Shared memory would reach other tests, so each has its own domain and uses UDP.
    environment = os.environ | {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": str(1 + os.getpid() % 100),
        "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4",
        "ROS_LOG_DIR": str(Path("ros-log").resolve()),
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]),
    }
    done = subprocess.run(
        [*inside, *map(str, command)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not done.returncode, done.stderr
    return done
