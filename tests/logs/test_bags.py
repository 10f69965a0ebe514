import sqlite3
import sys
from pathlib import Path

import numpy as np
import pytest
from logged import ARM, CART, DRONE, read, scenario
from numpy.testing import assert_allclose, assert_array_equal
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation
from support import read_json

from zocbf_mujoco import InputError

STORE = get_typestore(Stores.ROS2_HUMBLE)
EPOCH = 1_750_000_000
TIME = np.arange(21) / 20
TWIST_DRIVEN = {"filter__to_ctrl": "drive.py:same", "filter__limits": {"low": -9.0, "high": [9, 9]}}


def make(kind, *fields):
    package, name = kind.split("/")
    return STORE.types[f"{package}/msg/{name}"](*fields)


def header(time):
    stamp = make("builtin_interfaces/Time", *divmod(round(time * 1e9), 10**9))
    return make("std_msgs/Header", stamp, "")


def joints(time, names, position, velocity=(), effort=()):
    arrays = (np.array(each, float) for each in (position, velocity, effort))
    return make("sensor_msgs/JointState", header(time), names, *arrays)


def array(*values):
    layout = make("std_msgs/MultiArrayLayout", [], 0)
    return make("std_msgs/Float64MultiArray", layout, np.array(values, float))


def twist(linear, angular):
    return make(
        "geometry_msgs/Twist", *(make("geometry_msgs/Vector3", *v) for v in (linear, angular))
    )


def odometry(time, position, xyzw, linear, angular):
    parts = make("geometry_msgs/Point", *position), make("geometry_msgs/Quaternion", *xyzw)
    pose = make(
        "geometry_msgs/PoseWithCovariance", make("geometry_msgs/Pose", *parts), np.zeros(36)
    )
    speed = make("geometry_msgs/TwistWithCovariance", twist(linear, angular), np.zeros(36))
    return make("nav_msgs/Odometry", header(time), "base_link", pose, speed)


def write_bag(messages, plugin=StoragePlugin.SQLITE3):
    """`messages` are (seconds, topic, message). The recorder's clock is at EPOCH + seconds."""
    path, connections = Path(f"bag{len(list(Path().glob('bag*')))}"), {}
    with Writer(path, version=8, storage_plugin=plugin) as writer:
        for time, topic, message in sorted(messages, key=lambda each: each[0]):
            kind = message.__msgtype__
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=STORE)
            received = EPOCH * 10**9 + round(time * 1e9)
            writer.write(connections[topic], received, STORE.serialize_cdr(message, kind))
    return path


def cart(topic="/joint_states", clock=EPOCH):
    return [(t, topic, joints(clock + t, ["slide"], [t + t * t], [1 + 2 * t])) for t in TIME]


PUSH = [(-0.3, "/controller/commands", array(2.0))]


@pytest.mark.parametrize("plugin", [StoragePlugin.SQLITE3, StoragePlugin.MCAP])
def test_a_bag_replays_from_its_folder_or_its_file(plugin, zocbf_cli):
    bag = write_bag(cart() + PUSH, plugin)
    scenario()
    assert zocbf_cli("replay", "robot.toml", bag, "--out", "out")[::2] == (0, "")
    summary = read_json("out/summary.json")
    assert (summary["periods"], summary["min_h"]) == (11, pytest.approx(8))
    assert abs(summary["prediction_error"]["wall"]) < 1e-5
    (bag / "metadata.yaml").unlink()
    for path in (bag, *bag.iterdir()):
        assert_allclose(read(path).qvel[:, 0], 1 + 2 * TIME[::2], atol=1e-5)


def test_a_bag_without_message_definitions_is_read():
    bag = write_bag(cart() + PUSH)
    database = sqlite3.connect(next(bag.glob("*.db3")))
    database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;")
    database.close()
    assert len(read(next(bag.glob("*.db3"))).time) == 11


def test_joints_come_in_any_order_from_several_publishers_with_their_efforts():
    messages = []
    for i, t in enumerate(TIME):
        names, values = ["finger", "slide"], np.array([[9, t], [9, 1], [9, 3]])
        order = slice(None, None, 1 if i % 2 else -1)
        messages.append((t, "/joint_states", joints(EPOCH + t, names[order], *values[:, order])))
        late, wrapped = t + 0.02, (8 * (t + 0.02)) % (2 * np.pi)
        messages.append(
            (late, "/joint_states", joints(EPOCH + late, ["turret"], [wrapped], (), [6]))
        )
    log = read(write_bag(messages), ARM)
    assert_allclose(log.time, 0.02 + np.arange(10) / 10, atol=1e-6)
    assert_allclose(log.qpos, np.outer(log.time, [8, 1]), atol=1e-4)
    assert_allclose(log.qvel - [8, 1], 0, atol=1e-3)
    assert_array_equal(log.sent - [1.5, 3], 0)


def test_unstamped_commands_join_the_clock_of_a_simulation():
    slowed = [(2 * time, *rest) for time, *rest in cart(clock=5.0)]
    log = read(write_bag([*slowed, *PUSH, (1.0 + 1e-8, "/controller/commands", array(-1.0))]))
    assert_array_equal(log.sent[:, 0], [2] * 5 + [-1] * 6)


def circling(attitude, height=1.0):
    for t in TIME:
        turned = attitude * Rotation.from_rotvec([0, 0, t])
        position = attitude.apply([np.sin(t), 1 - np.cos(t), 0]) + np.array([0, 0, height])
        yield t, "/odom", odometry(EPOCH + t, position, turned.as_quat(), [1, 0, 0], [0, 0, 1])


@pytest.mark.parametrize("is_stamped", [False, True])
def test_odometry_is_put_in_mujocos_frames_and_a_twist_times_out(is_stamped, caplog):
    Path("drive.py").write_text("def same(u):\n    return u\n")
    attitude, command = Rotation.from_euler("xz", [0.4, 2.0]), twist([1, 0, 0], [0, 0, 0.5])
    if is_stamped:
        command = make("geometry_msgs/TwistStamped", header(EPOCH), command)
    commands = [(0.0, "/cmd_vel", command), (0.0, "/cmd_vel_in", twist([7, 0, 0], [0, 0, 7]))]
    log = read(write_bag([*circling(attitude), *cart(), *commands]), DRONE, **TWIST_DRIVEN)
    turned = attitude * Rotation.from_rotvec(np.outer(log.time, [0, 0, 1]))
    assert_allclose(log.qpos[:, 3:7], turned.as_quat(scalar_first=True), atol=1e-6)
    assert_allclose(log.qvel[:, :3], turned.apply([1, 0, 0]), atol=1e-6)
    assert_allclose(log.qvel[:, 3:6] - [0, 0, 1], 0, atol=1e-6)
    assert_array_equal(log.sent, [[1, 0.5]] * 6)
    assert "only from 0 to 0.5 s" in caplog.text


def test_planar_odometry_keeps_the_models_height(caplog):
    messages = [*circling(Rotation.identity(), height=0.0), *cart(), (0, "/commands", array(0, 0))]
    assert_allclose(read(write_bag(messages), DRONE).qpos[:, 2], 0.3)
    assert "/odom has no height" in caplog.text


def test_the_log_table_chooses_among_topics():
    bag = write_bag(cart() + PUSH + [(0.0, "/other/commands", array(5.0))])
    with pytest.raises(InputError, match=r"could both hold the input.*topics = "):
        read(bag)
    assert_array_equal(read(bag, log__topics=["joint_states", "/other/commands"]).sent, 5)
    with pytest.raises(InputError, match="Did you mean '/joint_states'"):
        read(bag, log__topics=["/joint_state"])


@pytest.mark.parametrize(
    ("messages", "robot", "message"),
    [
        (cart(), CART, r"no topic holds the input force.*/joint_states \(JointState\)"),
        (PUSH, CART, "no topic holds the position of slide"),
        (cart() + PUSH, DRONE, "Odometry on odom"),
        (cart() + PUSH, ARM, "message 1 of /controller/commands gives 1 value"),
        (cart() + cart("/b/joint_states") + PUSH, CART, "both hold slide"),
        ([(0, "/joint_states", joints(1, ["rail"], [0])), *PUSH], CART, "none of rail"),
        ([(0, "/joint_states", joints(1, ["slide"], [0, 1]))], CART, "message 1 .*2 value"),
        ([*cart(), (2, "/joint_states", joints(1, ["slide"], [0]))], CART, "message 22 .*back"),
    ],
)
def test_what_a_bag_lacks_is_named(messages, robot, message):
    with pytest.raises(InputError, match=f"^bag0.*{message}"):
        read(write_bag(messages), robot)


@pytest.mark.parametrize("plugin", [StoragePlugin.SQLITE3, StoragePlugin.MCAP])
def test_a_damaged_bag_is_bad_input(plugin):
    bag = write_bag(cart() + PUSH, plugin)
    storage = next(path for path in bag.iterdir() if path.suffix != ".yaml")
    storage.write_bytes(storage.read_bytes()[:700])
    with pytest.raises(InputError, match="cannot read bag0 as a ROS 2 bag"):
        read(bag)


def test_the_missing_extra_is_named(zocbf_cli, monkeypatch):
    bag = write_bag(cart() + PUSH)
    scenario()
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    status, _, error = zocbf_cli("replay", "robot.toml", bag)
    assert status == 3
    assert 'pip install ".[bags]"' in error
