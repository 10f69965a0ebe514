"""The filter does not move a robot that is told to stay put, for no gain."""

import mujoco
import numpy as np
import pytest
from support import closed_loop, data_at, from_xml

import zocbf_mujoco as zocbf

# A spring presses the finger a hair past its lower limit.
HAND = """
<mujoco><compiler angle="radian"/><option gravity="0 0 0" integrator="implicitfast"/><worldbody>
  <body><joint name="arm" axis="0 0 1" range="-6 6" armature="0.1"/>
    <geom type="capsule" fromto="0 0 0 0.5 0 0" size="0.03" mass="2"/>
    <body pos="0.5 0 0"><geom type="capsule" fromto="0 0 0 0.05 0 0" size="0.005" mass="0.02"/>
      <joint name="finger" axis="0 0 1" range="0 0.8" stiffness="0.05" springref="-2"
        armature="0.001" damping="0.01"/></body></body></worldbody>
  <actuator><position joint="arm" kp="2000" kv="100" ctrlrange="-6 6"/>{finger}</actuator>
</mujoco>"""
SERVO = """
<mujoco><option integrator="implicitfast"/><worldbody><body>
  <joint name="elbow" axis="0 1 0" range="-170 170"/>
  <geom type="capsule" fromto="0 0 0 0.4 0 0" size="0.04" mass="2"/></body></worldbody>
  <actuator><position joint="elbow" kp="200" kv="10" ctrlrange="-2.9 2.9" {extra}/></actuator>
</mujoco>"""
RANGES = zocbf.barriers.joint_position()


def settled(model, ctrl=0.0):
    data = data_at(model)
    data.ctrl[:] = ctrl
    mujoco.mj_step(model, data, 1000)
    return data


def hand(finger="", barriers=RANGES, **options):
    model = from_xml(HAND, finger=finger)
    return model, settled(model), zocbf.SafetyFilter(model, barriers, period=0.02, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"barriers": zocbf.barriers.joint_position(inset=0.05)},
        {"barriers": lambda x, u: np.minimum(x.qpos[:, 1], 6 - abs(x.qpos[:, 0]))},
        {"finger": '<position joint="finger" kp="0.01" ctrlrange="0 0.8"/>'},
        {"finger": '<motor joint="finger" ctrlrange="-1 0"/>'},
        {"delta": 0.001},
        {"delay": 1},
        {"ensemble": zocbf.Ensemble(mass=(0.8, 1.2))},
        {"backup": zocbf.brake_velocity(1.0)},
        {"method": "rk4"},
        {"method": "linear"},
    ],
)
def test_an_idle_arm_is_not_flung_for_a_finger_on_its_limit(options, caplog):
    model, data, safety = hand(**options)
    run = closed_loop(model, data, np.zeros(model.nu), 10, 10, safety)
    assert not run.u.any() and np.ptp(run.watched) < 1e-6
    assert set(run.statuses) == {"infeasible"}
    assert run.decisions[-1].h.min() < 0
    assert caplog.text.count("set aside") == 1


def test_a_finger_that_its_motor_can_lift_is_lifted():
    finger = '<position joint="finger" kp="1" ctrlrange="0 0.8"/>'
    model, data, safety = hand(finger, delta=0.001, weights=[1e6, 1])
    plain, run = (closed_loop(model, data, [0, 0], 20, 10, each) for each in (None, safety))
    assert plain.states[-1, 1] < 0 < run.states[-1, 1]
    assert "infeasible" not in run.statuses


def test_the_other_constraints_are_kept_meanwhile():
    model, data, safety = hand(barriers=zocbf.barriers.joint_position(None, [-1, 0], [0.3, 0.8]))
    plain, run = (
        closed_loop(model, data, lambda period, _: [0.01 * period], 70, 10, each)
        for each in (None, safety)
    )
    assert 0.29 < run.watched.max() <= 0.3 < plain.watched.max()


def test_a_constraint_is_taken_up_again_once_it_has_held():
    model, data, safety = hand()
    assert safety.filter(data, [0.0]).status == "infeasible"
    data.qpos[1], data.qfrc_applied[1] = 0.4, 0.05 * 2.4
    run = closed_loop(model, data, [0.0], 17, 10, safety)
    assert run.statuses == 15 * ["infeasible"] + 2 * ["nominal"]


def hand_inside_its_limit(barriers=RANGES, **options):
    model = from_xml(HAND.replace('springref="-2"', 'springref=".002"'), finger="")
    data = settled(model)
    return model, data, zocbf.SafetyFilter(model, barriers, period=0.02, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 0.001},
        {"margin": 0.005},
        {"margin": lambda u: np.full(len(u), 0.005)},
        {"margin": zocbf.Margin(0.005)},
        {"margin": zocbf.Margin(0, 0.05), "lookahead": 4},
        {"margin": 0.005, "backup": zocbf.brake_velocity(1.0)},
        {"margin": zocbf.Margin(0.005, 0.01), "backup": zocbf.brake_velocity(1.0)},
        {"delta": 0.001, "delay": 1},
        {"delta": 0.001, "rate_limits": 1.0},
        {"delta": 0.001, "ensemble": zocbf.Ensemble(mass=(0.8, 1.2))},
        {"delta": 0.001, "method": "rk4"},
        {"delta": 0.001, "method": "linear"},
    ],
)
def test_an_idle_arm_is_not_flung_for_a_finger_just_inside_its_limit(options, caplog):
    model, data, safety = hand_inside_its_limit(**options)
    run = closed_loop(model, data, [0.0], 20, 10, safety)
    assert not run.u.any() and np.ptp(run.watched) < 1e-6
    assert set(run.statuses) == {"backup"}
    assert len(caplog.records) == caplog.text.count("waived") == 1


def test_the_slack_is_that_of_the_inequality_as_stated():
    model, data, safety = hand_inside_its_limit(delta=0.001, margin=0.005)
    for decision in closed_loop(model, data, [0.0], 2, 10, safety).decisions:
        assert decision.slack.min() == pytest.approx(0.1 * 0.002 - 0.001 - 0.005, abs=1e-6)


def test_a_waiver_keeps_the_finger_in_range_and_the_margin_of_the_arm():
    bounds = zocbf.barriers.joint_position(None, [-1, 0], [0.05, 0.8])
    model, data, safety = hand_inside_its_limit(bounds, margin=zocbf.Margin(0.005), gamma=0.5)
    plain, run = (
        closed_loop(model, data, [0.3], 60, 10, each, lambda d: d.qpos) for each in (None, safety)
    )
    assert plain.watched[:, 1].min() < 0 <= run.watched[:, 1].min()
    assert 0.04 < run.watched[:, 0].max() <= 0.045


@pytest.mark.parametrize(("resets", "waived_periods"), [(False, 15), (True, 0)])
def test_a_waiver_ends_once_it_is_not_needed(resets, waived_periods):
    model, data, safety = hand_inside_its_limit(delta=0.001)
    assert safety.filter(data, [0.0]).status == "backup"
    data.qpos[1], data.qfrc_applied[1] = 0.4, 0.05 * 0.398
    if resets:
        safety.reset()
    run = closed_loop(model, data, [0.0], 17, 10, safety)
    assert run.statuses == waived_periods * ["backup"] + (17 - waived_periods) * ["nominal"]


def test_a_box_that_can_only_be_pushed_further_keeps_its_margin():
    model = from_xml("""
    <mujoco><option gravity="0 0 0" integrator="implicitfast"/><worldbody>
      <body><joint name="ram" type="slide" axis="1 0 0"/><geom size="0.1" mass="1"/></body>
      <body pos="0.2 0 0"><joint type="slide" axis="1 0 0" damping="50"/>
        <geom size="0.1" mass="1"/></body></worldbody>
      <actuator><position joint="ram" kp="200" kv="30" ctrlrange="-1 1"/></actuator></mujoco>""")
    safety = zocbf.SafetyFilter(model, lambda x, u: 0.04 - x.qpos[:, 1], period=0.02, margin=0.005)
    plain, run = (
        closed_loop(model, data_at(model), [0.2], 30, 10, each) for each in (None, safety)
    )
    assert run.states[-1, 1] < 1e-3 and plain.states[-1, 1] > 0.04


def test_a_driven_joint_beyond_its_bound_is_brought_back():
    model, data, safety = hand(barriers=zocbf.barriers.joint_position("arm", low=0.2), delta=0.005)
    plain, run = (closed_loop(model, data, [0.0], 30, 10, each) for each in (None, safety))
    assert plain.watched[-1] < 0.2 < run.watched[-1]
    assert set(run.statuses) == {"corrected"}


@pytest.mark.parametrize("extra", ["", 'gear="2"', 'timeconst="0.05"'])
def test_rate_limits_do_not_pull_a_parked_servo_towards_zero(extra):
    model = from_xml(SERVO, extra=extra)
    robot, measured = settled(model, 1.0), data_at(model)
    parked = robot.qpos[0]
    safety = zocbf.SafetyFilter(model, RANGES, period=0.02, rate_limits=1.0)
    for _ in range(10):
        measured.qpos, measured.qvel, measured.act = robot.qpos, robot.qvel, robot.act
        robot.ctrl = safety.filter(measured, [1.0]).ctrl
        mujoco.mj_step(model, robot, 10)
        assert robot.qpos[0] == pytest.approx(parked, abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"delay": 1}, {"to_ctrl": np.copy, "limits": (-2, 2), "rate_limits": 1.0}]
)
def test_where_the_input_in_force_cannot_be_guessed_it_is_asked_for(options):
    model = from_xml(SERVO, extra="")
    measured = data_at(model, settled(model, 1.0).qpos)
    safety = zocbf.SafetyFilter(model, RANGES, period=0.02, **options)
    with pytest.warns(zocbf.ZocbfWarning, match=r"reset\(u_previous\)"):
        safety.filter(measured, [1.0])
    safety.reset([1.0])
    assert safety.filter(measured, [1.0]).u == 1
