"""`hold_position`, and `brake_force` through tendons and beside servos."""

import mujoco
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import closed_loop, data_at, from_xml, ur5e

import zocbf_mujoco as zocbf
from zocbf_mujoco import barriers
from zocbf_mujoco.backup.ready.allocation import shared_out
from zocbf_mujoco.filter.safety_filter import parts_of

pytestmark = pytest.mark.filterwarnings("ignore:the input does not move")

# Two links that hang at q = 0, and a finger.
ARM = """
<mujoco><option timestep="0.005" integrator="implicitfast"/><compiler angle="radian"/>
  <default><joint axis="0 1 0" damping="0.05"/><geom contype="0" size="0.03" mass="0.5"/></default>
  <worldbody><site name="left" pos="0.3 0 0"/><site name="right" pos="-0.3 0 0"/>
  <body><joint name="a"/><geom pos="0 0 -0.2"/><site name="strap" pos="0 0 -0.2"/>
    <body pos="0 0 -0.3"><joint name="b" {b}/><geom pos="0 0 -0.2"/>
      <body pos="0 0 -0.3"><joint name="finger" type="slide" damping="5"/><geom mass="0.1"/>
  </body></body></body></worldbody>
  <tendon><fixed name="sum"><joint joint="a" coef="1"/><joint joint="b" coef="1"/></fixed>
    <fixed name="gap"><joint joint="a" coef="1"/><joint joint="b" coef="-1"/></fixed>
    <spatial name="left"><site site="left"/><site site="strap"/></spatial>
    <spatial name="right"><site site="right"/><site site="strap"/></spatial></tendon>
  <actuator>{drives}<position joint="finger" kp="100" ctrlrange="-0.04 0.04"/></actuator>
</mujoco>"""
ELBOW = '<motor joint="b" ctrlrange="-3 3"/>'
DRIVES = {
    "a gripper": ('<motor joint="a" ctrlrange="-8 8"/>' + ELBOW, [5, 0], ""),
    "coupled tendons": (
        '<motor tendon="sum" ctrlrange="-5 5"/><motor tendon="gap" ctrlrange="-5 5"/>',
        [2.5, 2.5],
        "",
    ),
    "cables that only pull": (
        '<motor tendon="left" ctrlrange="-60 0"/><motor tendon="right" ctrlrange="-60 0"/>' + ELBOW,
        [0, -40, 0],
        "",
    ),
    "a servo beside a motor": (
        '<position joint="a" kp="30" ctrlrange="-2 2"/>' + ELBOW,
        [1.5, 0],
        "",
    ),
    "a passive joint": ('<motor joint="a" ctrlrange="-8 8"/>', [5], 'frictionloss="0.3"'),
}
LEVER = """
<mujoco><option timestep="0.005" integrator="implicitfast"/><worldbody><body>
  <joint name="x" axis="0 1 0" damping="0.1"/><geom pos="0 0 0.5" size="0.05" mass="2"/>
  </body></worldbody><actuator>{actuator}</actuator></mujoco>"""
GRIPPER = """
<mujoco><option timestep="0.002" integrator="implicitfast"/><worldbody>
  <geom type="box" pos="0.1 0 0" size="0.05 0.1 0.1"/>
  <body><joint name="x" type="slide" axis="1 0 0" damping="20"/><geom size="0.02" mass="0.2"/>
  </body></worldbody>
  <actuator><position joint="x" kp="200" ctrlrange="-0.1 0.1"/></actuator></mujoco>"""


def reach(model, backup, nominal, joint="a", wall=0.5, periods=50):
    """How far a run gets. It must always have a plan, and be unsafe without the filter."""
    barrier = barriers.joint_position(joint, high=wall)
    safety = zocbf.SafetyFilter(model, barrier, period=0.04, gamma=1.0, backup=backup, threads=1)
    run, free = (
        closed_loop(model, data_at(model), nominal, periods, 8, each) for each in (safety, None)
    )
    assert "infeasible" not in run.statuses
    assert run.watched.max() <= wall < free.watched.max()
    return run.watched.max()


@pytest.mark.parametrize("kind", DRIVES)
def test_brake_force_stops_an_arm_at_its_limit(kind):
    drives, nominal, elbow = DRIVES[kind]
    model = from_xml(ARM, drives=drives, b=elbow)
    backup = zocbf.brake_force(1.5, time_constant=0.04, rest_speed=0.05, max_checks=4)
    assert reach(model, backup, [*nominal, 0.02], periods=30) > 0.4


@pytest.mark.parametrize(
    "servo", ['kp="60"', 'kp="500" kv="40"', 'kp="60" kv="3" timeconst="0.03"']
)
def test_hold_position_stops_a_servo_under_gravity(servo):
    model = from_xml(LEVER, actuator=f'<position joint="x" {servo} ctrlrange="-2 2"/>')
    backup = zocbf.hold_position(2.0, rest_speed=0.05, max_checks=4)
    assert reach(model, backup, [1.5], "x", periods=40) > 0.4


def test_a_weak_servo_is_kept_where_it_can_hold_its_load():
    actuator = '<position joint="x" kp="200" kv="20" ctrlrange="-2 2" forcerange="-7 7"/>'
    backup = zocbf.hold_position(2.0, rest_speed=0.05, max_checks=4)
    farthest = reach(from_xml(LEVER, actuator=actuator), backup, [1.1], "x", wall=1.2, periods=80)
    assert 0.5 < farthest < np.arcsin(7 / 9.81)


def test_hold_position_holds_a_ur5e_above_a_floor():
    model = ur5e()
    start = mujoco.MjData(model)
    mujoco.mj_resetDataKeyframe(model, start, 0)
    floor = barriers.height(low=0.2, site="attachment_site")
    backup = zocbf.hold_position(1.0, rest_speed=0.05, max_checks=4)
    safety = zocbf.SafetyFilter(model, floor, period=0.04, gamma=1.0, backup=backup)
    down, height = np.add(start.ctrl, [0, 0.9, 0.3, 0, 0, 0]), model.site("attachment_site").id
    run, free = (
        closed_loop(model, start, down, 40, 20, each, lambda data: data.site_xpos[height, 2])
        for each in (safety, None)
    )
    assert "infeasible" not in run.statuses
    assert free.watched.min() < 0.2 <= run.watched.min() <= run.watched[-1] < 0.23


def test_a_gripper_keeps_its_grip():
    model = from_xml(GRIPPER)
    backup = zocbf.hold_position(1.0)
    safety = zocbf.SafetyFilter(model, barriers.joint_speed(5.0), period=0.02, backup=backup)
    closed_loop(model, data_at(model), [0.1], 40, 10, safety)
    plan = parts_of(safety).supervisor.stored.inputs
    assert len(plan) and (plan == 0.1).all()


def test_a_muscle_is_refused_by_name():
    muscle = '<muscle name="biceps" joint="x" lengthrange="-1 1" ctrlrange="0 1"/>'
    model = from_xml(LEVER, actuator=muscle)
    with pytest.raises(zocbf.InputError, match=r"'biceps' is neither\. Use stabilize"):
        zocbf.SafetyFilter(
            model, barriers.joint_speed(1.0), period=0.04, backup=zocbf.hold_position(1.0)
        )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_shared_forces_keep_their_bounds_and_are_exact_within_them(seed):
    random = np.random.default_rng(seed)
    moment, force = random.normal(size=(1, 3, 4)), random.uniform(-2, 2, (1, 3))
    coupling = moment @ moment.swapaxes(1, 2)
    found = shared_out(coupling, (coupling @ force[0]), -np.ones(3), np.ones(3))
    assert abs(found).max() <= 1
    assert abs(force).max() > 1 or np.allclose(found, force, atol=1e-5)


def test_a_weak_joint_is_not_dragged_into_its_limit_by_a_strong_ones_brake():
    model = from_xml(
        """<mujoco><option timestep="0.002" gravity="0 0 0"/><worldbody><body><joint name="a"/>
        <geom type="capsule" fromto="0 0 0 .5 0 0" size=".03" mass="2"/><body pos=".5 0 0">
        <joint name="b"/><geom type="capsule" fromto="0 0 0 .5 0 0" size=".03" mass="2"/></body>
        </body></worldbody><actuator><motor joint="a" ctrlrange="-100 100"/>
        <motor joint="b" ctrlrange="-4 4"/></actuator></mujoco>"""
    )
    limit = zocbf.barriers.joint_position("b", high=0.02)
    safety = zocbf.SafetyFilter(
        model, limit, period=0.02, gamma=1, backup=zocbf.brake_force(2.0, 0.04, rest_speed=0.05)
    )
    start = data_at(model, [0, 0], [2, 0])
    # Coasting is safe. Only a brake that drags the elbow would make it seem otherwise.
    assert safety.filter(start, [0, 0]).status == "nominal"
    safety.reset()
    run, free = (
        closed_loop(model, start, [-100, 0], 25, 10, each, watch=lambda data: data.qpos[1])
        for each in (safety, None)
    )
    assert run.watched.max() <= 0.02 < free.watched.max()
