"""`brake_velocity` where an inner controller does the braking, or some joint never rests."""

import mujoco
import numpy as np
import pytest
from inner_loops import WALL, cart, cart_filter, drive

import zocbf_mujoco as zocbf
from zocbf_mujoco import InnerController, Status

FAN = """
<mujoco><option timestep="0.02"/>
  <worldbody><body name="cart">
    <joint name="slide" type="slide" axis="1 0 0"/><geom size="0.1" mass="0.9"/>
    <body name="fan"><joint axis="1 0 0"/><geom size="0.1" mass="0.1"/></body>
  </body></worldbody>
  <actuator><motor joint="slide" ctrlrange="-9 9"/></actuator>
</mujoco>
"""


def approach(law, backup, memory=(), start=1.0, fan=0.0, periods=15):
    """The furthest place and the statuses of a cart at full speed; unfiltered with no backup."""
    model = mujoco.MjModel.from_xml_string(FAN)
    data, statuses, furthest = mujoco.MjData(model), set(), -np.inf
    data.qpos[0], data.qvel[1], inner = start, fan, InnerController(law, 0.1, memory)
    safety = backup and cart_filter(
        model, lambda x, u: WALL - x.qpos[:, 0], inner=inner, backup=backup, gamma=1.0
    )
    memory, u = np.array([memory], float), np.array([2.0])
    for _ in range(periods):
        if safety:
            decision = safety.filter(data, [2.0], memory[0])
            u = decision.u
            statuses.add(decision.status)
        seen = type("Seen", (), {"qvel": data.qvel[None]})
        ctrl, memory = law(seen, u[None], memory)
        data.ctrl[:] = ctrl[0]
        for _ in range(5):
            mujoco.mj_step(model, data)
            furthest = max(furthest, data.qpos[0])
    return furthest, statuses


def brisk(x, u, memory):
    return 8 * (u - x.qvel[:, :1]), memory


def sluggish(x, u, memory):
    return 0.5 * (u - x.qvel[:, :1]), memory


def late(x, u, waiting):
    return 8 * (waiting[:, :1] - x.qvel[:, :1]), np.hstack([waiting[:, 1:], u])


def test_a_speed_loop_on_a_plain_motor_stops_at_the_wall():
    safety = cart_filter(gamma=0.9, backup=zocbf.brake_velocity(3.0, max_checks=4))
    plant, decisions = drive(safety, cart(), 14)
    assert WALL - 0.2 < max(plant.noses) <= WALL < max(drive(None, cart(), 14)[0].noses)
    assert Status.INFEASIBLE not in {each.status for each in decisions}


def test_a_slow_loop_is_not_at_rest_while_it_creeps_into_the_wall():
    # It can hardly brake either, so a plan that ends too soon cannot be made good.
    def weak(x, u, memory):
        return sluggish(x, np.maximum(u, 0), memory)

    options = {"start": 1.5, "periods": 40}
    furthest, statuses = approach(weak, zocbf.brake_velocity(1.0, 0.5, max_checks=4), **options)
    assert 1.6 < furthest <= WALL < approach(weak, None, **options)[0]
    assert Status.INFEASIBLE not in statuses


@pytest.mark.filterwarnings("ignore:the input does not move")
@pytest.mark.parametrize(("lag", "dwell"), [(2, 0.0), (5, 0.4)])
def test_a_command_that_waits_in_the_memory_is_no_rest(lag, dwell):
    options = {"memory": [0.0] * lag, "start": 1.95, "periods": 10}
    furthest, statuses = approach(late, zocbf.brake_velocity(2.0, dwell=dwell), **options)
    assert 1.96 < furthest <= WALL < approach(late, None, **options)[0]
    assert Status.INFEASIBLE not in statuses


@pytest.mark.parametrize("joints", ["slide", ["cart"]])
def test_a_joint_that_never_rests_can_be_left_out(joints):
    furthest, statuses = approach(brisk, zocbf.brake_velocity(1.0, joints=joints), fan=30.0)
    assert WALL - 0.05 < furthest <= WALL < approach(brisk, None, fan=30.0)[0]
    assert Status.INFEASIBLE not in statuses
    _, statuses = approach(brisk, zocbf.brake_velocity(1.0), fan=30.0, periods=1)
    assert statuses == {Status.INFEASIBLE}


def test_a_joint_that_is_left_out_counts_while_it_lowers_h():
    def coasting(x, u, memory):
        return 8 * np.maximum(u, 0), memory

    backup = zocbf.brake_velocity(0.5, joints="fan")
    assert approach(coasting, backup)[0] <= WALL < approach(coasting, None)[0]


@pytest.mark.parametrize(
    ("backup", "words"),
    [
        (zocbf.brake_velocity(1.0, joints="slid"), "Did you mean 'slide'"),
        (zocbf.brake_velocity(1.0, joints=[]), "joints is empty"),
        (zocbf.brake_force(1.0, 0.1), "an inner controller takes commands"),
    ],
)
def test_a_backup_that_does_not_fit_is_refused(backup, words):
    with pytest.raises(zocbf.InputError, match=words):
        cart_filter(backup=backup)
