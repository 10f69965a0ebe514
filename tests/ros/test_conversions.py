"""Conversions, against values worked out by hand and against SciPy. None of it needs ROS."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ros_support import Message, header, odometry, vector
from scipy.spatial.transform import Rotation

from zocbf_mujoco.errors import InputError
from zocbf_mujoco.ros import messages

HALF = math.sqrt(0.5)


def test_a_robot_that_faces_north_and_drives_forwards_moves_north():
    heard = odometry((1, 2, 3), (0, 0, HALF, HALF), linear=(2, 0, 0), angular=(0.1, 0, 0.5))
    qpos, qvel = messages.base_of(heard, "child")
    assert qpos == pytest.approx([1, 2, 3, HALF, 0, 0, HALF])
    assert qvel == pytest.approx([0, 2, 0, 0.1, 0, 0.5])
    # The world's x is then its right.
    assert messages.base_of(heard, "world")[1] == pytest.approx([2, 0, 0, 0, -0.1, 0.5])


@given(seed=st.integers(0, 2**32), frame=st.sampled_from(["child", "world"]))
def test_odometry_goes_both_ways_with_its_quaternion_in_scipys_order(seed, frame):
    rng = np.random.default_rng(seed)
    turn, qvel = Rotation.random(rng=rng), rng.normal(size=6)
    qpos = np.append(rng.normal(size=3), turn.as_quat(scalar_first=True))
    sent = messages.fill_odometry(odometry(), qpos, qvel, frame)
    assert [*vars(sent.pose.pose.orientation).values()] == pytest.approx(turn.as_quat())
    linear = turn.inv().apply(qvel[:3]) if frame == "child" else qvel[:3]
    assert [*vars(sent.twist.twist.linear).values()] == pytest.approx(linear)
    assert np.concatenate(messages.base_of(sent, frame)) == pytest.approx([*qpos, *qvel])


@pytest.mark.parametrize(
    "fault", [{"xyzw": (0, 0, 0, 0)}, {"position": (math.nan, 0, 0)}, {"linear": (0, math.inf, 0)}]
)
def test_unsound_odometry_is_refused(fault):
    with pytest.raises(InputError):
        messages.base_of(odometry(**fault), "child")


def test_each_command_type_goes_both_ways():
    def twist():
        return Message(linear=vector(0, 0, 0), angular=vector(0, 0, 0))

    fields, u = ["linear.x", "angular.z"], np.array([1.5, -0.5])
    stamped = Message(header=header(0), twist=twist())
    for blank in (twist(), stamped, Message(data=[])):
        filled = messages.fill_command(blank, fields, u, 12.25)
        assert messages.command_of(filled, fields, 2).tolist() == [1.5, -0.5]
    assert (stamped.twist.linear.x, stamped.twist.angular.z) == (1.5, -0.5)
    assert messages.seconds_of(stamped, 99) == 12.25
    assert messages.seconds_of(Message(header=header(0)), 99) == 99


def laser(ranges, last=math.pi):
    limits = {"range_min": 0.1, "range_max": 5.0}
    angles = {"angle_min": 0.0, "angle_max": last, "angle_increment": math.pi / 4}
    return Message(ranges=ranges, **angles, **limits)


def test_a_lasers_special_values():
    found = messages.points_of(laser([2.0, math.nan, -math.inf, math.inf, 0.0]))
    assert found == pytest.approx(np.array([[2, 0, 0], [0, 0.1, 0]]))
    assert messages.points_of(laser([math.inf] * 5)).shape == (0, 3)
    for blind in (laser([math.nan] * 5), laser([0.0] * 5), laser([1.0] * 2), laser([])):
        with pytest.raises(InputError):
            messages.points_of(blind)


def cloud(points, order="<", cut=0):
    """Two rows with padding, whose fields come as intensity, z, x, y."""
    kind = np.dtype([("i", "u2"), ("z", f"{order}f8"), ("x", f"{order}f4"), ("y", f"{order}f4")])
    rows = np.zeros((2, len(points) // 2 + 1), kind)
    for name, values in zip("xyz", np.transpose(points), strict=True):
        rows[name][:, :-1] = values.reshape(2, -1)
    types = {"i": 4, "z": 8, "x": 7, "y": 7}
    return Message(
        fields=[Message(name=n, offset=kind.fields[n][1], datatype=t) for n, t in types.items()],
        data=rows.tobytes()[cut:],
        is_bigendian=order == ">",
        height=2,
        width=len(points) // 2,
        point_step=kind.itemsize,
        row_step=rows.strides[0],
    )


@pytest.mark.parametrize("order", "<>")
def test_a_cloud_of_any_layout(order):
    points = [[1, 2, 3], [4, 5, 6], [math.nan] * 3, [7, 8, 9]]
    assert messages.points_of(cloud(points, order)).tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    for broken in (cloud(points, order, cut=3), cloud([[math.nan] * 3] * 2, order)):
        with pytest.raises(InputError):
            messages.points_of(broken)
